"""Finds the one slow step in a lab's record, which may also hold rests, holds and whole cycles."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.signal import find_peaks

from eisacq.arrays import FloatArray, IntArray
from eisacq.physics.curves import FEWEST_POINTS

# Shares of the record's voltage range: a turn between two steps, and one into a rest at either end.
TURN, END_TURN = 0.25, 0.02
STEADY_CURRENT = 0.05


class Leg(NamedTuple):
    """Rows over which the voltage goes one way, under one current if that is known."""

    rows: IntArray
    rising: bool
    length: float
    """Its duration, or a measure in proportion."""


def legs(voltage_v: FloatArray, current_a: FloatArray | None, time_s: FloatArray | None) -> list[Leg]:
    """Empty where the rows are few, or in no order of time. The current may be unsigned."""
    known = np.flatnonzero(np.isfinite(voltage_v))
    volts = voltage_v[known]
    if len(volts) < 2 * FEWEST_POINTS or np.median(np.abs(np.diff(volts))) >= np.ptp(volts) / 20:
        return []
    turns = np.concatenate([find_peaks(sign * volts, prominence=TURN * np.ptp(volts))[0] for sign in (1, -1)])
    steps_s = np.ones(len(voltage_v)) if time_s is None else elapsed_s(time_s)
    found = []
    for start, stop in pairwise([0, *np.sort(turns) + 1, len(volts)]):
        rows = known[start:stop]
        if current_a is not None and np.any(np.abs(current_a[rows]) > 0):
            rows = _steady(rows[np.isfinite(current_a[rows])], current_a, steps_s)
        else:
            rows = rows[_between_turns(volts[start:stop], END_TURN * np.ptp(volts))]
        if len(rows) >= FEWEST_POINTS:
            found.append(Leg(rows, voltage_v[rows[-1]] > voltage_v[rows[0]], steps_s[rows[1:]].sum()))
    return found


def longest(found: list[Leg], rising: bool, strictly: bool) -> Leg:
    """A leg that goes the wanted way wins over one of up to twice its length, or `strictly` over any."""
    return max(
        found, key=lambda leg: (strictly and leg.rising == rising, leg.length * (1 + (leg.rising == rising)))
    )


def elapsed_s(time_s: FloatArray) -> FloatArray:
    """Since the row before. A clock may start again with each step."""
    return np.nan_to_num(np.diff(time_s, prepend=time_s[0])).clip(0)


def unbroken(counter: FloatArray) -> FloatArray:
    """A leg's count of charge, carried on where it starts again from zero, and NaN in rests at its ends."""
    known = np.flatnonzero(np.isfinite(counter))
    values = counter[known]
    steps = np.diff(values)
    if not steps.any():
        return counter
    usual = np.median(steps[steps != 0])
    to_zero = (np.abs(values[1:]) < np.abs(values[:-1]) / 10) & (np.abs(steps) > 20 * abs(usual))
    restarts = to_zero & ((steps * usual < 0) | (np.abs(steps) > 0.4 * np.ptp(values)))
    moving = np.flatnonzero((steps != 0) & ~restarts)
    mended = np.full(len(counter), np.nan)
    if moving.size:
        first, stop = moving[0], moving[-1] + 1
        lost = np.r_[0, np.cumsum((steps * restarts)[first:stop])]
        mended[known[first : stop + 1]] = values[first : stop + 1] - lost
    return mended


def _steady(rows: IntArray, current_a: FloatArray, steps_s: FloatArray) -> IntArray:
    """Those under the current that moves most of the charge, which leaves out rests, holds and pulses."""
    amps = current_a[rows]
    weights = np.abs(amps) * (steps_s[rows] + 1e-9)
    usual, *others = np.quantile(amps, [0.5, 0.3, 0.7], weights=weights, method="inverted_cdf")
    scatter = np.abs(np.subtract(others, usual)).min()
    return np.compress(np.abs(amps - usual) <= max(STEADY_CURRENT * abs(usual), 10 * scatter), rows)


def _between_turns(volts: FloatArray, least_v: float) -> slice:
    first, last = sorted((int(volts.argmin()), int(volts.argmax())))
    return slice(
        first if np.ptp(volts[: first + 1]) > least_v else None,
        last + 1 if np.ptp(volts[last:]) > least_v else None,
    )
