"""One spell of an instrument's output being on, and the conditions that end it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from eisacq.arrays import FloatArray
from eisacq.instrument import EndReason
from eisacq.limits import Limits

from .course import CHARGE, CURRENT, TEMPERATURE, TIME, VOLTAGE, Course
from .model import ConstantCurrent

STOPPED = "stopped"
WATCHDOG = "watchdog"
LIMIT = "limit"
"""Followed by what was exceeded, as in `limit: voltage`."""


class Reading(NamedTuple):
    current_a: float
    voltage_v: float
    """NaN while the sense leads are open, as is each block."""
    temperature_c: float
    blocks_v: tuple[float, ...]
    """One for each block, so a single cell has one."""


@dataclass(frozen=True, kw_only=True)
class Stop:
    """The first of these switches the output off, at its exact time, whether or not anyone looks."""

    duration_s: float = math.inf
    until_voltage_v: float | None = None
    """A ceiling when charging, a floor when discharging."""
    until_charge_ah: float | None = None
    """Unsigned."""
    until_current_a: float | None = None
    """Unsigned; met when the current has fallen to it."""
    limits: Limits = field(default_factory=Limits)
    """Only those that the instrument itself enforces. Faults count; noise and a sine do not."""


class End(NamedTuple):
    time_s: float
    reason: str


def first_end(
    course: Course, stop: Stop, start_s: float, start_ah: float, since_s: float, blocks: int
) -> End | None:
    """The first condition met on the known part of the course, from `since_s` on."""
    later = course.knots[:, course.knots[TIME] > since_s]
    knots = np.column_stack([(since_s, *course.at(since_s)), later])
    knots[CHARGE] -= start_ah
    ends = []
    for reason, excess in _excesses(course, stop, knots, blocks):
        met = excess > 0 if reason.startswith(LIMIT) else excess >= 0
        if met[row := int(met.argmax())]:
            span = slice(max(row - 1, 0), row + 1)
            ends.append(End(max(float(np.interp(0, excess[span], knots[TIME, span])), start_s), reason))
    return min(ends, key=lambda end: end.time_s, default=None)


def _excesses(course: Course, stop: Stop, knots: FloatArray, blocks: int) -> Iterator[tuple[str, FloatArray]]:
    """For each condition, a quantity that rises through zero when it is met."""
    if stop.until_charge_ah is not None:
        yield EndReason.CAPACITY, np.abs(knots[CHARGE]) - stop.until_charge_ah
    if stop.until_voltage_v is not None:
        amps = course.load.current_a if isinstance(course.load, ConstantCurrent) else knots[CURRENT, 0]
        yield EndReason.VOLTAGE, (knots[VOLTAGE] - stop.until_voltage_v) * math.copysign(1, amps)
    if stop.until_current_a is not None:
        yield EndReason.CURRENT, stop.until_current_a - knots[CURRENT] * math.copysign(1, knots[CURRENT, 0])
    limits = stop.limits
    for name, values, (low, high) in (
        ("voltage", knots[VOLTAGE], limits.voltage_v),
        ("current", knots[CURRENT], (-limits.current_a, limits.current_a)),
        ("charge moved", knots[CHARGE], (-limits.charge_ah, limits.charge_ah)),
        ("temperature", knots[TEMPERATURE], limits.temperature_c),
        ("block voltage", knots[VOLTAGE] / blocks, limits.block_v),
    ):
        if math.isfinite(low) or math.isfinite(high):
            yield f"{LIMIT}: {name}", np.maximum(values - high, low - values)
