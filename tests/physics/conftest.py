from importlib.util import find_spec

import numpy as np
import pytest

from eisacq.physics.backend import SolverError
from eisacq.physics.dfn import Dfn


@pytest.fixture(scope="session")
def pybamm():
    """Imported the way that the product does it, with telemetry off."""
    if find_spec("pybamm") is None:
        pytest.skip("PyBaMM, the `physics` extra, is not installed")
    from eisacq.physics.backend import load_pybamm

    return load_pybamm()


@pytest.fixture(scope="session")
def dfn(pybamm):
    return Dfn()


@pytest.fixture
def write_csv(tmp_path):
    def write(columns, name="table.csv", header=True):
        rows = np.column_stack(list(columns.values()))
        np.savetxt(tmp_path / name, rows, delimiter=",", header=",".join(columns) * header, comments="")
        return tmp_path / name

    return write


@pytest.fixture
def fail_spectra(monkeypatch):
    """Makes the spectrum fail to solve wherever `when(condition)` holds."""
    impedance = Dfn.impedance

    def arrange(when):
        def failing(self, frequency_hz, condition, state=None):
            if when(condition):
                raise SolverError(f"The model failed to solve the spectrum at {condition}.")
            return impedance(self, frequency_hz, condition, state)

        monkeypatch.setattr(Dfn, "impedance", failing)

    return arrange
