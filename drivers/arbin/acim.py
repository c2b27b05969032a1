"""Sweeps that MITS runs itself: matching a plan to the declared steps, and finding their exports."""

import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from eisacq.errors import InputError
from eisacq.instrument import ImpedancePoint, Sweep
from eisacq.spectrum import Spectrum
from eisacq.units import format_si

from .settings import AcimStep, unit_of

SETTING_TOLERANCE = 0.01
FREQUENCY_TOLERANCE = 0.05
"""An analyser sets only frequencies near those it is asked for."""


class Ticket(NamedTuple):
    """Each sweep runs as a MITS test of its own, so the test's name alone identifies its export."""

    test: str
    frequencies_hz: Sequence[float]
    ended_s: float

    def __str__(self) -> str:
        return json.dumps(self._asdict())


def differences(declared: AcimStep, sweep: Sweep) -> list[str]:
    """How a step of the schedule departs from what the plan asks for."""
    if declared.mode != sweep.mode:
        return [f"is {declared.mode}"]
    found, unit, frequencies = [], unit_of(declared.amplitude), declared.frequencies_hz
    if len(frequencies) != len(sweep.frequencies_hz) or not np.allclose(
        frequencies, sweep.frequencies_hz, rtol=SETTING_TOLERANCE, atol=0
    ):
        found.append(f"has {_describe(frequencies)}, not {_describe(sweep.frequencies_hz)}")
    for what, has, wanted in (
        ("an RMS amplitude", declared.amplitude.value, sweep.rms),
        ("a bias", declared.bias.value if declared.bias else 0.0, sweep.bias),
    ):
        if not math.isclose(has, wanted, rel_tol=SETTING_TOLERANCE):
            found.append(f"has {what} of {format_si(has, unit)}, not {format_si(wanted, unit)}")
    if declared.cycles not in (None, sweep.cycles):
        found.append(f"has {declared.cycles} cycles, not {sweep.cycles}")
    return found


def nearest(steps: Sequence[AcimStep], sweep: Sweep) -> AcimStep:
    return min(steps, key=lambda step: (step.mode != sweep.mode, len(differences(step, sweep))))


def collect(folder: Path, ticket_text: str) -> list[ImpedancePoint] | None:
    """The points of a sweep, once MITS has written the whole of its export."""
    try:
        ticket = Ticket(**json.loads(ticket_text))
        paths = [*folder.glob(f"{ticket.test}*"), *folder.glob(f"{ticket.test}*/*")]
    except (OSError, TypeError, ValueError):
        return None
    for path in sorted(paths):
        spectra = _read_whole(path)
        if len(spectra) == 1 and _covers(spectra[0], ticket.frequencies_hz):
            return _points(spectra[0], ticket.ended_s)
    return None


def _read_whole(path: Path) -> Sequence[Spectrum]:
    """Nothing from a file that is still being written, locked, or no ACIM export."""
    from eisacq.formats import read_file

    try:
        before = path.read_bytes()
        # A workbook that is cut short cannot be opened, but text can, with half a number at its end.
        if not before.startswith(b"PK") and not before.rstrip(b"\0").endswith(b"\n"):
            return ()
        spectra = read_file(path).spectra
        return spectra if path.read_bytes() == before else ()
    except (OSError, InputError):
        return ()


def _covers(spectrum: Spectrum, frequencies_hz: Sequence[float]) -> bool:
    """An analyser may add one point, so as to reach the last frequency."""
    count = len(frequencies_hz)
    if len(spectrum) not in (count, count + 1):
        return False
    ends = [0, -1]
    return np.allclose(spectrum.frequency_hz[ends], np.array(frequencies_hz)[ends], FREQUENCY_TOLERANCE, 0)


def _points(spectrum: Spectrum, ended_s: float) -> list[ImpedancePoint]:
    unknown = np.full(len(spectrum), np.nan)
    times_s = unknown if spectrum.time_s is None else spectrum.time_s
    columns = (spectrum.amplitude_rms, spectrum.dc_current_a, spectrum.dc_voltage_v)
    rows = zip(
        (ended_s - np.nan_to_num(times_s[-1] - times_s)).tolist(),
        spectrum.frequency_hz.tolist(),
        spectrum.z_ohm.tolist(),
        *((unknown if column is None else column).tolist() for column in columns),
        strict=True,
    )
    return [ImpedancePoint(*row) for row in rows]


def _describe(frequencies_hz: Sequence[float]) -> str:
    first, last = format_si(frequencies_hz[0], "Hz"), format_si(frequencies_hz[-1], "Hz")
    return f"{len(frequencies_hz)} points from {first} to {last}"
