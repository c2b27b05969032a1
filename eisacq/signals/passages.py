"""Cuts a record into passages of steady excitation, leaving out rests and constant currents.

The current swings from each turning point to the next. A run of evenly timed, equal swings is one waveform.
"""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from eisacq.arrays import FloatArray, IntArray
from eisacq.signals.estimator import MIN_SAMPLES
from eisacq.signals.outliers import MAD_TO_SIGMA
from eisacq.signals.spool import Spool

OVERVIEW_SAMPLES = 1 << 18
FEWEST_SAMPLES = 2 * MIN_SAMPLES
LEAST_SWING = 0.01
"""Of the current's span."""
NOISE_SWING = 9.0
"""Noise alone does not swing by so many of its standard deviations."""
TIMING_TOLERANCE = 0.05
HEIGHT_TOLERANCE = 0.2
SHAPE_TOLERANCE = 0.02
"""Of a swing's height: how far one cycle may differ from the next, beyond noise."""
MARGIN = 0.06
"""Of a cycle. What follows a passage may resemble it for this long."""
FEWEST_BINARY_SWINGS = 9
FEWEST_OTHER_SWINGS = 8
"""So many between two runs are an excitation of another kind, such as a multisine."""


class _Swings(NamedTuple):
    middle_s: FloatArray
    """When each is half done."""
    height_a: FloatArray
    sample_period_s: FloatArray
    noise_a: float


def passages(record: Spool) -> list[Spool]:
    """In order. What is no series of single waveforms, such as a multisine, is one passage."""
    current_a, _, time_s = record.scattered(OVERVIEW_SAMPLES)
    swings = _swings(time_s, current_a)
    # A random binary sequence holds short regular runs by chance.
    runs = _runs(swings, FEWEST_BINARY_SWINGS if _has_two_levels(current_a) else 3)
    steady = [part for run in runs if (part := _steady_part(record, swings, run))]

    def count(part: Spool) -> int:
        return int(np.ptp(swings.middle_s.searchsorted(part.span_s)))

    by_swings = sum(map(count, steady)) / max(len(swings.middle_s), 1)
    if max(by_swings, sum(part.duration_s for part in steady) / record.duration_s) < 0.5:
        return [without_rests(record)]
    ends_s = [-math.inf, *(end for part in steady for end in part.span_s), math.inf]
    gaps = [record.between(*span) for span in zip(ends_s[::2], ends_s[1::2], strict=True)]
    busy = [gap for gap in gaps if len(gap) >= FEWEST_SAMPLES and count(gap) >= FEWEST_OTHER_SWINGS]
    others = [part for gap in busy if gap.duration_s for part in passages(gap)]
    return sorted([*steady, *others], key=lambda part: part.rows.start)


def is_one_step(record: Spool) -> bool:
    """The current moves from one level to another, and that is all."""
    current_a, _, time_s = record.scattered()
    return _has_two_levels(current_a) and len(_swings(time_s, current_a).middle_s) == 1


def _has_two_levels(current_a: FloatArray) -> bool:
    low, high = np.quantile(current_a, [0.01, 0.99])
    distances_a = np.minimum(np.abs(current_a - low), np.abs(current_a - high))
    return bool(np.mean(distances_a < 0.1 * (high - low)) > 0.85)


def _noise_a(current_a: FloatArray) -> float:
    noise_a = MAD_TO_SIGMA * float(np.median(np.abs(np.diff(current_a, 4)))) / math.sqrt(70)
    levels = np.unique(current_a)
    # A few levels are those of a square wave, not the counts of a converter.
    return max(noise_a, float(np.diff(levels).min()) / math.sqrt(12)) if len(levels) > 16 else noise_a


def _swings(time_s: FloatArray, current_a: FloatArray) -> _Swings:
    noise_a = _noise_a(current_a)
    turns = _turning_points(current_a, max(NOISE_SWING * noise_a, LEAST_SWING * float(np.ptp(current_a))))
    if len(turns) < 2:
        return _Swings(np.empty(0), np.empty(0), np.empty(0), noise_a)
    rises, lengths = np.diff(current_a[turns]), np.diff(turns)
    middles = current_a[turns[:-1]] + rises / 2
    short = (current_a[turns[0] : turns[-1]] - middles.repeat(lengths)) * rises.repeat(lengths) < 0
    after = turns[:-1] + np.add.reduceat(short, turns[:-1] - turns[0], dtype=int)
    steps_a, steps_s = current_a[after] - current_a[after - 1], time_s[after] - time_s[after - 1]
    late = np.clip((current_a[after] - middles) / np.where(steps_a, steps_a, np.inf), 0, 1)
    return _Swings(time_s[after] - late * steps_s, np.abs(rises), steps_s, noise_a)


def _turning_points(signal: FloatArray, least: float) -> IntArray:
    """Peaks and troughs in turn, each more than `least` from the one before."""
    turns: list[int] = []
    direction, top, bottom = 0, 0, 0
    values = signal.tolist()
    for index, value in enumerate(values):
        if value > values[top]:
            top = index
        if value < values[bottom]:
            bottom = index
        if direction >= 0 and value < values[top] - least:
            turns.append(top)
            direction, bottom = -1, index
        elif direction <= 0 and value > values[bottom] + least:
            turns.append(bottom)
            direction, top = 1, index
    return np.array([*turns, top if direction > 0 else bottom])


def _runs(swings: _Swings, fewest: int) -> Iterator[slice]:
    """Each swing of a run follows the one before as it did a cycle earlier. Runs may share an end."""
    gaps_s, heights = np.diff(swings.middle_s).tolist(), swings.height_a.tolist()
    slack_s = np.minimum(swings.sample_period_s[:-1], swings.sample_period_s[1:]).tolist()

    def alike(one: int, other: int) -> bool:
        allowed_s = TIMING_TOLERANCE * gaps_s[one] + min(1.01 * slack_s[one], 0.25 * gaps_s[one])
        return bool(abs(gaps_s[other] - gaps_s[one]) <= allowed_s)

    def fits(first: int, swing: int) -> bool:
        timed = swing - first < 3 or alike(first + (swing - first - 1) % 2, swing - 1)
        return timed and abs(heights[swing] / heights[first] - 1) < HEIGHT_TOLERANCE

    first = 0
    while first + 2 < len(heights):
        stop = next(
            (swing for swing in range(first + 1, len(heights)) if not fits(first, swing)), len(heights)
        )
        clear = heights[first] > 2 * NOISE_SWING * swings.noise_a
        if clear and stop - first >= fewest and (stop - first >= 5 or alike(first, first + 1)):
            yield slice(first, stop)
            first = stop - 2
        first += 1


def _steady_part(record: Spool, swings: _Swings, run: slice) -> Spool | None:
    """The run, and as much on either side as goes on repeating it. None unless its own cycles repeat."""
    middles_s, height_a = swings.middle_s[run], float(np.median(swings.height_a[run]))
    period_s = float(np.mean(middles_s[2:] - middles_s[:-2]))
    if not period_s > 0:
        return None
    coarseness = (math.pi * float(np.median(swings.sample_period_s[run])) / period_s) ** 2 / 4
    tolerance_a = 6 * swings.noise_a + (SHAPE_TOLERANCE + coarseness) * height_a
    ends_s = []
    for end_s, inwards in ((middles_s[0], 1), (middles_s[-1], -1)):
        near = record.between(end_s - 2.5 * period_s, end_s + 2.5 * period_s)
        current_a, _, time_s = near.scattered()[:, ::inwards]
        depths = (time_s - end_s) * inwards / period_s
        differs = np.abs(current_a - np.interp(depths + 1, depths, current_a)) > tolerance_a
        outside = (depths < 0) & (depths > -1)
        reach = depths[outside & (depths > depths[outside & differs].max(initial=-1))].min(initial=0)
        compared = differs[(depths >= reach) & (depths <= min(1.5, (len(middles_s) - 3) / 2))]
        if len(compared) < 2 or compared.mean() > 0.2:
            return None
        margin = MARGIN if np.count_nonzero(depths < reach) > 2 else -1e-9
        ends_s.append(end_s + inwards * (reach + margin) * period_s)
    part = record.between(*ends_s)
    return part if len(part) >= FEWEST_SAMPLES else None


def without_rests(record: Spool) -> Spool:
    """A rest is a level spell at either end, far longer than any within the excitation."""
    current_a, _, time_s = record.scattered(OVERVIEW_SAMPLES)
    noise_a, brief = _noise_a(current_a), min(0.005, 10 / len(current_a))
    tolerance_a = max(0.1 * float(np.ptp(np.quantile(current_a, [brief, 1 - brief]))), 5 * noise_a)
    ends_s: list[float] = []
    for signal, times in ((current_a, time_s), (current_a[::-1], time_s[::-1])):
        moved = np.flatnonzero(np.abs(signal - np.median(signal[:9])) > tolerance_a)
        longest_within = max((later - earlier for earlier, later in pairwise(moved.tolist())), default=0)
        rests = len(moved) >= FEWEST_SAMPLES and moved[0] > 1.5 * longest_within + 4
        if rests and longest_within == 1:  # The excitation rides on a bias, or the current merely drifts.
            rests = np.ptp(signal[: moved[0]]) < max(tolerance_a / 2, NOISE_SWING * noise_a)
        ends_s.append(times[moved[0]] if rests else record.span_s[len(ends_s)])
    part = record.between(*ends_s)
    return part if len(part) >= FEWEST_SAMPLES and part.duration_s else record
