"""Checks every reading against the limits again, whatever the instrument was told."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from eisacq.errors import TripError
from eisacq.instrument import Action, HoldVoltage, Rest
from eisacq.limits import UNLIMITED, UNRATED, Limits
from eisacq.readings import Readings

_READINGS_KEPT = 10
_FRESH_S = 2.0
# A hold this close to the cell's own voltage drives next to no current.
_SAME_VOLTAGE_V = 0.002


class Supervisor:
    """`warn` is told once of each advised charge rating that the cell goes beyond."""

    def __init__(self, warn: Callable[[str], None] | None = None) -> None:
        self._warn = warn
        self._warned: set[str] = set()
        self._recent: deque[Readings] = deque(maxlen=_READINGS_KEPT)
        self._limits = Limits()
        self._charge_before_ah = 0.0
        self._max_silence_s = 0.0
        self._heard_s = 0.0

    def admit(self, action: Action, now_s: float, drive: Callable[[Rest], object]) -> None:
        """Trips before `action` starts, if it would charge the cell outside its charge ratings.

        `drive` is asked for a short supervised rest if there is no fresh reading to judge by.
        """
        limits, ratings = action.limits, action.limits.charge_ratings
        if not action.drives or ratings == UNRATED:
            return
        is_a_charge = limits.charging_above_a == -math.inf
        if is_a_charge and (
            highest_a := action.current_range_a()[1] - limits.ripple_a
        ) > ratings.current_a * (1 + 1e-9):
            raise TripError(
                f"the step asks for {highest_a:.4g} A, above the charge rating of {ratings.current_a:.4g} A",
                "charge current",
            )
        if ratings.temperature_c == UNLIMITED or not (is_a_charge or isinstance(action, HoldVoltage)):
            return
        if not self._recent or now_s - self._recent[-1].time_s[-1] > _FRESH_S:
            period_s = action.sample_period_s
            idle = replace(limits, charging_above_a=math.inf)
            drive(Rest(limits=idle, sample_period_s=period_s, duration_s=period_s))
        if not self._recent:
            return
        last = self._recent[-1][-1:]
        if isinstance(action, HoldVoltage) and action.voltage_v <= last.voltage_v[0] + _SAME_VOLTAGE_V:
            return
        if breach := replace(ratings, current_a=math.inf).first_breach(last, -math.inf):
            raise TripError(f"{breach.message}, so the charge was not started", breach.quantity)

    def begin(self, limits: Limits, max_silence_s: float, now_s: float, charge_before_ah: float) -> None:
        """`charge_before_ah` is what the step moved before this action, and counts towards its limit."""
        self._limits, self._charge_before_ah = limits, charge_before_ah
        self._max_silence_s, self._heard_s = max_silence_s, now_s

    def check(self, readings: Readings, sensors_only: bool = False) -> None:
        limits = (
            replace(self._limits, voltage_v=UNLIMITED, current_a=math.inf) if sensors_only else self._limits
        )
        watched = readings
        if self._charge_before_ah:
            watched = replace(readings, charge_ah=readings.charge_ah + self._charge_before_ah)
        breach = limits.first_breach(watched)
        if breach or len(readings) > _READINGS_KEPT:
            stop = breach.row + 1 if breach else len(readings)
            readings = readings[max(stop - _READINGS_KEPT, 0) : stop]
        self._recent.append(readings)
        if breach:
            raise TripError(breach.message, breach.quantity)
        self._advise(watched)

    def _advise(self, readings: Readings) -> None:
        if self._warn is None:
            return
        limits = self._limits
        ratings = limits.advised_charge_ratings
        if "charge current" in self._warned:
            ratings = replace(ratings, current_a=math.inf)
        if "charge temperature" in self._warned:
            ratings = replace(ratings, temperature_c=UNLIMITED)
        if breach := ratings.first_breach(readings, limits.charging_above_a, limits.ripple_a):
            self._warned.add(breach.quantity)
            self._warn(f"The {breach.message}. That rating of the cell is only advised, so the run goes on.")
            self._advise(readings)

    def check_fresh(self, readings: Readings | None, now_s: float) -> None:
        if readings is not None:
            self._heard_s = max(self._heard_s, readings.time_s.item(-1))
        if now_s - self._heard_s > self._max_silence_s:
            raise TripError(
                f"the readings are stale: none has come for {now_s - self._heard_s:.3g} s", "stale"
            )

    def recent(self, origin_s: float) -> list[dict[str, Any]]:
        """The last readings, up to the one that broke a limit."""
        rows = [
            {
                "time_s": float(readings.time_s[row] - origin_s),
                "current_a": float(readings.current_a[row]),
                "voltage_v": float(readings.voltage_v[row]),
                "temperatures_c": []
                if readings.temperatures_c is None
                else readings.temperatures_c[row].tolist(),
                "blocks_v": [] if readings.blocks_v is None else readings.blocks_v[row].tolist(),
            }
            for readings in self._recent
            for row in range(len(readings))
        ]
        return rows[-_READINGS_KEPT:]
