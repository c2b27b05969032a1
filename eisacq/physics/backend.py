"""The one place that imports PyBaMM."""

import os
from importlib import import_module
from typing import Any

from eisacq.errors import EisacqError

HOW_TO_INSTALL = 'Install the `physics` extra: in the eisacq checkout, run pip install ".[physics]"'


class SolverError(EisacqError):
    """The model could not be solved. The message names the condition."""


def load_pybamm() -> Any:
    # PyBaMM reads this on import, where it would otherwise ask a question on the terminal.
    os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"
    try:
        return import_module("pybamm")
    except ImportError as error:
        raise EisacqError(f"The electrochemical model needs PyBaMM ({error}). {HOW_TO_INSTALL}") from error
