"""The linear Kramers-Kronig test."""

from dataclasses import dataclass

import numpy as np

from eisacq.analysis.points import weighable_points
from eisacq.arrays import ComplexArray, FloatArray
from eisacq.spectrum import Spectrum

MIN_POINTS = 8


@dataclass(frozen=True, eq=False)
class Validity:
    valid: bool | None
    """None when there are too few points to tell."""
    noise: float | None
    """The scatter of Re Z, and equally of Im Z, as a fraction of |Z|."""
    frequency_hz: FloatArray
    residuals: ComplexArray
    """(Z − Z_KK)/|Z| at each of `frequency_hz`, which rise."""


def check_validity(spectrum: Spectrum) -> Validity:
    frequency, z = weighable_points(spectrum)
    if len(np.unique(frequency)) < MIN_POINTS:
        return Validity(None, None, frequency[:0], z[:0])
    count = min(round(4 * np.log10(frequency[-1] / frequency[0])) + 3, len(z) // 2)
    corners = np.geomspace(frequency[0] / 2, frequency[-1] * 2, count)
    s = 1j * frequency[:, None]
    basis = np.hstack([corners / (corners + s), s**0, s / frequency[-1], frequency[0] / s]) / abs(z)[:, None]
    design, target = (
        np.vstack([basis.real, basis.imag]),
        np.concatenate([z.real, z.imag]) / np.tile(abs(z), 2),
    )
    residuals = z / abs(z) - basis @ np.linalg.lstsq(design, target)[0]
    noise = float(np.sqrt(np.mean(abs(np.diff(residuals)) ** 2) / 4))
    return Validity(
        bool(np.sqrt(np.mean(abs(residuals) ** 2) / 2) < 0.002 + 1.5 * noise), noise, frequency, residuals
    )
