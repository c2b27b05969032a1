"""Checks every reading against the limits again, whatever the instrument was told."""

import math
from collections import deque
from dataclasses import replace
from typing import Any

from eisacq.errors import SafetyError
from eisacq.limits import UNLIMITED, Limits
from eisacq.readings import Readings

_READINGS_KEPT = 10


class TripError(SafetyError):
    def __init__(self, message: str, quantity: str = "") -> None:
        super().__init__(message)
        self.quantity = quantity


class Supervisor:
    def __init__(self) -> None:
        self._recent: deque[Readings] = deque(maxlen=_READINGS_KEPT)
        self._limits = Limits()
        self._charge_before_ah = 0.0
        self._max_silence_s = 0.0
        self._heard_s = 0.0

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

    def check_fresh(self, readings: Readings | None, now_s: float) -> None:
        if readings is not None:
            self._heard_s = max(self._heard_s, readings.time_s[-1])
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
