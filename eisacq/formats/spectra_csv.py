"""The `spectra` export: one row for each point, with all that is known of it."""

from collections.abc import Iterator, Sequence

import numpy as np

from eisacq.formats import csv_text
from eisacq.formats.csv_text import Values
from eisacq.spectrum import Spectrum

LABEL_PREFIX = "label_"


def spectra_csv(spectra: Sequence[Spectrum]) -> Iterator[str]:
    """The text in pieces: `sys.stdout.writelines(spectra_csv(spectra))`."""
    tables = [_columns(spectrum) for spectrum in spectra]
    titles = [title for title in _OPTIONAL if any(table[title] is not None for table in tables)]
    labels = list(dict.fromkeys(name for spectrum in spectra for name in spectrum.labels))
    yield csv_text.header([*_LEADING, *titles, *map(_label_title, labels)])
    for number, (spectrum, table) in enumerate(zip(spectra, tables, strict=True)):
        leading: list[Values] = [
            number,
            spectrum.frequency_hz,
            spectrum.z_ohm.real,
            spectrum.z_ohm.imag,
            np.arange(len(spectrum)),
        ]
        extras = [*(table[title] for title in titles), *map(spectrum.labels.get, labels)]
        yield csv_text.rows([*leading, *extras], len(spectrum))


def _columns(spectrum: Spectrum) -> dict[str, Values]:
    potentiostatic = spectrum.mode == "potentiostatic"
    return {
        "time_s": spectrum.time_s,
        "amplitude_rms_a": None if potentiostatic else spectrum.amplitude_rms,
        "amplitude_rms_v": spectrum.amplitude_rms if potentiostatic else None,
        "dc_current_a": spectrum.dc_current_a,
        "dc_voltage_v": spectrum.dc_voltage_v,
        "stderr_ohm": spectrum.stderr_ohm,
        "snr_db": spectrum.snr_db,
        "thd": spectrum.thd,
        "flags": spectrum.flags,
        "rest_s": spectrum.rest_s,
        "partial": spectrum.partial or None,
        "simulated": spectrum.simulated or None,
        "calibration": spectrum.calibration,
    }


_LEADING = ("spectrum", "frequency_hz", "z_real_ohm", "z_imag_ohm", "point")
_OPTIONAL = tuple(_columns(Spectrum(np.empty(0), np.empty(0, complex))))


def _label_title(name: str) -> str:
    taken = name.lower() in (*_LEADING, *_OPTIONAL) or name.startswith(LABEL_PREFIX)
    return LABEL_PREFIX + name if taken else name
