"""Finds spikes, and puts the model's values in their place."""

import numpy as np

from eisacq.arrays import BoolArray, FloatArray
from eisacq.signals.regression import Fit, Model

OUTLIER_SIGMAS = 10.0
"""Cyclers have heavy-tailed noise. Up to here it is left in, and counts towards the uncertainty."""
OUTLIER_PASSES = 12
MOST_OUTLIERS = 0.08
"""Any more are no spikes, but a signal that the model does not describe."""
MAD_TO_SIGMA = 1.4826
EDGE = 0.1
"""Of the excitation's span. A larger move from one sample to the next is an edge."""


def spikiness(signal: FloatArray, excitation: FloatArray) -> FloatArray:
    """How far each sample stands out of its neighbours. Zero at an edge, where inductance makes true spikes."""
    level = _running_median(excitation)
    edges: BoolArray = np.abs(np.diff(level, prepend=level[0])) > EDGE * np.ptp(level)
    return np.where(np.convolve(edges, np.ones(7), "same"), 0.0, np.abs(signal - _running_median(signal)))


def _running_median(signal: FloatArray) -> FloatArray:
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(signal, 2, "reflect"), 5)
    return np.sort(windows)[:, 2]


def fit_without_outliers(
    model: Model, signal: FloatArray, shape: FloatArray | None = None
) -> tuple[Fit, bool]:
    """The fit once spikes are replaced, and whether there were any.

    `shape` is the excitation, where that may have edges. No model follows those, yet they are no spikes.
    """
    fit = plain = model.fit(signal)
    outliers = np.zeros(len(signal), dtype=bool)
    for _ in range(OUTLIER_PASSES):
        size = np.abs(fit.residual)
        sigma = MAD_TO_SIGMA * np.median(size[:: len(size) // 2048 | 1])
        # A coarse or noiseless signal has a tiny median error, which must not condemn the rest.
        limit = max(OUTLIER_SIGMAS * sigma, 0.02 * np.abs(fit.amplitudes).max())
        if shape is not None and size.max() > limit:
            size = np.where(outliers, size, np.minimum(size, 2 * spikiness(signal, shape)))
        if size.max() <= limit and not (outliers.any() and size[outliers].max() > 0.1 * sigma):
            break
        new = (size > max(limit, size.max() / 4)) & ~outliers
        outliers |= new
        if np.count_nonzero(outliers) > MOST_OUTLIERS * len(signal):
            return plain, False
        # The model is still bent by a new spike, so its neighbours give the better first guess.
        mended = signal - fit.residual * outliers
        signal = np.where(new, _running_median(signal), mended) if new.any() else mended
        fit = model.fit(signal)
    return fit, bool(outliers.any())
