"""Finds spikes, and puts the model's values in their place."""

import numpy as np

from eisacq.arrays import FloatArray
from eisacq.signals.regression import Fit, Model

OUTLIER_SIGMAS = 10.0
"""Cyclers have heavy-tailed noise. Up to here it is left in, and counts towards the uncertainty."""
OUTLIER_PASSES = 12
MOST_OUTLIERS = 0.08
"""Any more are no spikes, but a signal that the model does not describe."""
MAD_TO_SIGMA = 1.4826


def fit_without_outliers(model: Model, signal: FloatArray) -> tuple[Fit, bool]:
    """The fit once spikes are replaced, and whether there were any."""
    fit = plain = model.fit(signal)
    outliers = np.zeros(len(signal), dtype=bool)
    for _ in range(OUTLIER_PASSES):
        size = np.abs(fit.residual)
        sigma = MAD_TO_SIGMA * np.median(size[:: len(size) // 2048 | 1])
        # A coarse or noiseless signal has a tiny median error, which must not condemn the rest.
        limit = max(OUTLIER_SIGMAS * sigma, 0.02 * np.abs(fit.amplitudes).max())
        if size.max() <= limit and not (outliers.any() and size[outliers].max() > 0.1 * sigma):
            break
        outliers |= size > max(limit, size.max() / 4)
        if np.count_nonzero(outliers) > MOST_OUTLIERS * len(signal):
            return plain, False
        signal = signal - fit.residual * outliers
        fit = model.fit(signal)
    return fit, bool(outliers.any())
