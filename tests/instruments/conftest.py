import csv
import io
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest

from eisacq.commissioning.serving import serve


@pytest.fixture
def served(cli):
    """Serves a simulator in real time, and writes a bench.yaml that points at it."""
    with ExitStack() as stack:

        def start(driver, roles=("dc",), keys="", **options):
            server = stack.enter_context(serve(driver, 0, **options))
            addresses = ", ".join(f'{key}: "{address}"' for key, address in server.addresses.items())
            Path("bench.yaml").write_text(
                f"instruments:\n  unit: {{driver: {driver}, {addresses}, {keys}}}\n"
                f"stations:\n  A1: {{{', '.join(f'{role}: unit' for role in roles)}}}\n",
                encoding="utf-8",
            )
            return server

        yield start


@pytest.fixture
def plan(cli):
    def write(*steps, cell="molicel-p42a", simulation="{}"):
        text = f"name: test\ncell: {cell}\nsimulation: {simulation}\nsteps:\n"
        Path("plan.yaml").write_text(text + "".join(f"  - {step}\n" for step in steps), encoding="utf-8")
        return "plan.yaml"

    return write


@pytest.fixture
def spectrum(cli):
    def read(path):
        rows = csv.DictReader(io.StringIO(cli("export", path, "--format", "spectra").out))
        return np.array([complex(float(row["z_real_ohm"]), float(row["z_imag_ohm"])) for row in rows])

    return read
