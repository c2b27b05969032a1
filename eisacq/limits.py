"""The safe range of a cell, and the one test of readings against it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from eisacq.arrays import FloatArray
from eisacq.readings import Readings

UNLIMITED = (-math.inf, math.inf)


class Breach(NamedTuple):
    row: int
    quantity: str
    message: str


@dataclass(frozen=True, kw_only=True)
class Limits:
    """Each pair is (lowest, highest). A quantity with a limit must also be finite."""

    voltage_v: tuple[float, float] = UNLIMITED
    current_a: float = math.inf
    temperature_c: tuple[float, float] = UNLIMITED
    block_v: tuple[float, float] = UNLIMITED
    charge_ah: float = math.inf
    """The most that one action may move, either way."""

    def for_loose_leads(self) -> "Limits":
        """While someone handles a cell, its voltage means nothing."""
        return replace(self, voltage_v=UNLIMITED, block_v=UNLIMITED)

    def first_breach(self, readings: Readings) -> Breach | None:
        """The earliest reading beyond a limit."""
        breaches = []
        for quantity, unit, values, (low, high) in self._watched(readings):
            # Hardware is polled a row at a time, where plain floats are several times faster.
            if values.size == 1 and low <= values.item() <= high:
                continue
            if (low, high) == UNLIMITED or not values.size or (low <= values.min() and values.max() <= high):
                continue
            outside = ~((values >= low) & (values <= high))
            place = np.unravel_index(outside.argmax(), outside.shape)
            name = f"{quantity} {place[1] + 1}" if values.ndim == 2 and values.shape[1] > 1 else quantity
            breaches.append(
                Breach(int(place[0]), quantity, _describe(name, float(values[place]), unit, low, high))
            )
        return min(breaches, key=lambda breach: breach.row) if breaches else None

    def _watched(self, readings: Readings) -> Iterator[tuple[str, str, FloatArray, tuple[float, float]]]:
        yield "voltage", "V", readings.voltage_v, self.voltage_v
        yield "current", "A", readings.current_a, (-self.current_a, self.current_a)
        yield "charge moved", "Ah", readings.charge_ah, (-self.charge_ah, self.charge_ah)
        if readings.temperatures_c is not None:
            yield "temperature", "°C", readings.temperatures_c, self.temperature_c
        if readings.blocks_v is not None:
            yield "block voltage", "V", readings.blocks_v, self.block_v


def _describe(name: str, value: float, unit: str, low: float, high: float) -> str:
    if not math.isfinite(value):
        return f"{name} reads {value}: check the sensor and its leads"
    side, limit = ("above", high) if value > high else ("below", low)
    return f"{name} is {value:.6g} {unit}, {side} the limit of {limit:.6g} {unit}"
