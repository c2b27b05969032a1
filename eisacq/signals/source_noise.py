"""Noise and ripple of the source pass through the cell. They are no error, unless they are taken for drift."""

import numpy as np

from eisacq.arrays import ComplexArray, FloatArray
from eisacq.signals.filter_bank import filtered
from eisacq.signals.regression import Model

BAND_BINS = 16
LEAST_COHERENCE = 0.5
PRIOR = 100.0


def is_present(residuals: ComplexArray) -> bool:
    """Whether most of what is left of the two channels is one signal. `residuals` holds their FFTs."""
    n_bands = residuals.shape[1] // BAND_BINS
    if n_bands < 2:
        return False
    one, other = residuals[:, : n_bands * BAND_BINS].astype(complex).reshape(2, n_bands, BAND_BINS)
    powers = np.sum(np.abs(one) ** 2, axis=1) * np.sum(np.abs(other) ** 2, axis=1)
    shared = np.abs(np.sum(one * other.conj(), axis=1)) ** 2
    return bool(np.mean(shared / np.maximum(powers, 1e-300)) > LEAST_COHERENCE)


def without_source_noise(model: Model, current_a: FloatArray, voltage_v: FloatArray) -> FloatArray:
    """The current's lines alone, and the voltage less what the rest of the current drives."""

    def off_lines(signals: FloatArray) -> FloatArray:
        return signals - model.lines.synthesise(model.lines.analyse(signals))

    noise_a = off_lines(current_a)
    driven = off_lines(filtered(model, np.fft.rfft(noise_a)))
    rows = np.vstack([driven, off_lines(model.baseline)])
    sizes = np.maximum(np.linalg.norm(rows, axis=1), 1e-300)
    rows, target = rows / sizes[:, None], off_lines(voltage_v)
    gram, overlap, ridge = rows @ rows.T, rows @ target, 1e-10
    # Slow filters and drift resemble each other, so the second pass keeps both as small as the noise allows.
    for _ in range(2):
        weights = np.linalg.solve(gram + ridge * np.eye(len(rows)), overlap)
        ridge += PRIOR * float(np.var(target - weights @ rows)) / max(float(target @ target), 1e-300)
    weights /= sizes
    return np.array([current_a - noise_a, voltage_v - weights[: len(driven)] @ driven])
