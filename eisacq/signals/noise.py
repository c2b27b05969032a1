"""The noise under a tone, judged from the empty bins around it."""

import math

import numpy as np

from eisacq.arrays import FloatArray, IntArray

NOISE_BINS = 40
SLOPES = np.linspace(-0.5, 2.5, 13)
"""The power may fall as any of these powers of frequency. A slow tone has most of its neighbours above it."""


def nearest_bins(free_bins: IntArray, centre: float) -> IntArray:
    first = int(np.searchsorted(free_bins, centre)) - NOISE_BINS // 2
    return free_bins[max(0, min(first, len(free_bins) - NOISE_BINS)) :][:NOISE_BINS]


def noise_law(ratios: FloatArray, powers: FloatArray, shares: FloatArray) -> tuple[float, float]:
    """The power expected at the tone, and the slope of its fall, both averaged by Whittle's likelihood.

    `ratios` are the bins' frequencies over the tone's; `shares` are how much of their noise the fit left.
    """
    count = float(shares.sum())
    if count < 2:
        return math.nan, 0.0
    if not powers.any():
        return 0.0, 0.0
    logs = np.log(ratios)
    totals = np.exp(np.outer(SLOPES, logs)) @ powers
    likelihood = SLOPES * (shares @ logs) - count * np.log(totals)
    weights = np.exp(likelihood - likelihood.max())
    weights /= weights.sum()
    return float(weights @ totals) / (count - 1), float(weights @ SLOPES)
