"""A few simple filters whose sums stand for any cell's impedance, and so predict one channel from the other."""

import math

import numpy as np

from eisacq.arrays import ComplexArray, FloatArray
from eisacq.signals.regression import Model


def gains(model: Model, cycles: FloatArray) -> ComplexArray:
    """One row each for a resistance, an inductance, and RC pairs across all that the record resolves."""
    n_samples = len(model.times)
    corners = np.geomspace(model.cycles.min() / 2, n_samples / 2, int(2 * math.log10(n_samples)) + 2)
    return np.vstack(
        [np.ones(len(cycles)), 1j * cycles / n_samples, 1 / (1 + 1j * cycles / corners[:, None])]
    )


def filtered(model: Model, spectrum: ComplexArray) -> FloatArray:
    """The signal with this FFT, through each filter."""
    return np.fft.irfft(gains(model, np.arange(len(spectrum), dtype=np.float64)) * spectrum, len(model.times))
