from functools import cache

import numpy as np
import pytest

import eisacq
from eisacq.circuit import Circuit
from eisacq.spectrum import Spectrum

P42A = {"L0": 2.8e-7, "R0": 0.0114, "R1": 0.0024, "C1": 0.12, "R2": 0.0032, "W1": 0.0019, "C2": 0.7}


@pytest.fixture
def p42a():
    """AR-ECM parameters close to those of a real cell."""
    return dict(P42A)


@pytest.fixture
def sweep():
    """Makes the spectrum of a circuit, from `high` down. `noise` is a fraction of |Z|."""
    random = np.random.default_rng(0)

    def sweep(circuit="ar-ecm", parameters=P42A, high=1e4, low=0.01, noise=0.0, **fields):
        frequency = np.geomspace(high, low, round(10 * np.log10(high / low)) + 1)
        z = Circuit.parse(circuit).impedance(frequency, parameters)
        scatter = noise * abs(z) * ([1, 1j] @ random.normal(size=(2, len(z))))
        return Spectrum(frequency, z + scatter, **fields)

    return sweep


@pytest.fixture(scope="session")
def dry_run(tmp_path_factory):
    """The run file of a built-in plan or of a plan's text, made once."""

    @cache
    def dry_run(plan, seed=1):
        folder = tmp_path_factory.mktemp("run")
        if "\n" in plan:
            (folder / "plan.yaml").write_text(plan, encoding="utf-8")
            plan = folder / "plan.yaml"
        eisacq.run(plan, folder / "run.h5", simulate=True, seed=seed)
        return folder / "run.h5"

    return dry_run
