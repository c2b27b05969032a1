"""Turns an impedance into a time response, by way of a bank of RC pairs with fixed time constants.

Z(s) = sL + Σ R_k/(1 + sτ_k), with R_k fitted to Z by linear least squares. The state of pair k is
the current through its resistor, which does not depend on R_k. So one state serves a circuit whose
parameters move, and under a steady or ramped current it has a closed form.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple, TypeVar, cast

import numpy as np

from eisacq.arrays import ComplexArray, FloatArray

from .time_grid import MOST_KNOTS

T = TypeVar("T")
FREQUENCIES_HZ = np.logspace(-7, 6, 79)
# A decade beyond the frequencies at each end, where pairs stand in for plain resistors and capacitors.
TIME_CONSTANTS_S = np.logspace(-8, 8, 81)
RIDGE = 1e-6
# Beyond this, exp(-x) is lost in rounding, and further on it is slow to compute.
LONGEST_DECAY = 50.0


class Ramp(NamedTuple):
    """Over one interval of ramped current: new state = keep·state + start·I_start + end·I_end."""

    keep: FloatArray
    start: FloatArray
    end: FloatArray


def decay(times_s: FloatArray, time_constants_s: FloatArray = TIME_CONSTANTS_S) -> FloatArray:
    """What is left of each pair's state (columns) after each time (rows). The result is shared: do not change it."""
    return _remembered(_decay, times_s, time_constants_s)


def ramps(intervals_s: FloatArray, time_constants_s: FloatArray = TIME_CONSTANTS_S) -> Ramp:
    """A row for each interval. The result is shared: do not change it."""
    return _remembered(_ramps, intervals_s, time_constants_s)


def _decay(spans: FloatArray) -> FloatArray:
    left = np.exp(-np.minimum(spans, LONGEST_DECAY))
    left.flags.writeable = False
    return left


def _ramps(spans: FloatArray) -> Ramp:
    keep, mean_decay = _decay(spans), -np.expm1(-spans) / spans
    return Ramp(keep, mean_decay - keep, 1 - mean_decay)


def _remembered(work: Callable[[FloatArray], T], times_s: FloatArray, time_constants_s: FloatArray) -> T:
    """Every cycle of a test asks for the same few grids of time."""
    if len(times_s) > MOST_KNOTS:
        return work(times_s[:, None] / time_constants_s)
    return cast(T, _cached(work, np.asarray(times_s, float).tobytes(), time_constants_s.tobytes()))


@lru_cache(maxsize=16)
def _cached(work: Callable[[FloatArray], object], times_s: bytes, time_constants_s: bytes) -> object:
    return work(np.frombuffer(times_s)[:, None] / np.frombuffer(time_constants_s))


class PairFit:
    """Fits impedances that are given at `FREQUENCIES_HZ` and resemble `typical` in size."""

    def __init__(self, typical: ComplexArray) -> None:
        s = 2j * np.pi * FREQUENCIES_HZ[:, None]
        size = np.abs(typical)
        weights = 1 / np.maximum(size, max(size.max() * 1e-12, 1e-15))
        basis = np.hstack([1 / (1 + s * TIME_CONSTANTS_S), s]) * weights[:, None]
        design = np.vstack([basis.real, basis.imag])
        scale = np.linalg.norm(design, axis=0)
        design /= scale
        normal = design.T @ design + RIDGE**2 * np.eye(len(scale))
        self._projection = (np.linalg.solve(normal, design.T) * np.tile(weights, 2)).T / scale

    def __call__(self, z_ohm: ComplexArray) -> FloatArray:
        """For each row of impedances: the resistance of every pair, then the inductance."""
        fitted: FloatArray = np.hstack([z_ohm.real, z_ohm.imag]) @ self._projection
        return fitted
