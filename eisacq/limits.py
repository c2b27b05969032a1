"""The safe range of a cell, and the one test of readings against it."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from eisacq.arrays import FloatArray
from eisacq.readings import Readings

UNLIMITED = (-math.inf, math.inf)
# A charge at exactly the rated current must not trip on the ripple of its regulation.
_CHARGE_CURRENT_TOLERANCE = 0.02


class Breach(NamedTuple):
    row: int
    quantity: str
    message: str


@dataclass(frozen=True, kw_only=True)
class ChargeRatings:
    """The limits that apply only while a cell is being charged."""

    current_a: float = math.inf
    temperature_c: tuple[float, float] = UNLIMITED

    def first_breach(
        self, readings: Readings, charging_above_a: float, ripple_a: float = 0.0
    ) -> Breach | None:
        """The earliest reading that charges beyond a rating. The arguments are as in `Limits`."""
        current_a, temperatures = readings.current_a, readings.temperatures_c
        if charging_above_a == math.inf or (len(current_a) == 1 and current_a.item() <= charging_above_a):
            return None
        if self == UNRATED:
            return None
        breaches = []
        too_fast = current_a > max(
            self.current_a * (1 + _CHARGE_CURRENT_TOLERANCE) + ripple_a, charging_above_a
        )
        if too_fast.any():
            row = int(too_fast.argmax())
            message = _describe("charge current", float(current_a[row]), "A", -math.inf, self.current_a)
            breaches.append(Breach(row, "charge current", message))
        if temperatures is not None:
            low, high = self.temperature_c
            outside = (temperatures < low) | (temperatures > high)
            if charging_above_a > -math.inf:
                outside &= (current_a > charging_above_a)[:, np.newaxis]
            if outside.any():
                row, sensor = divmod(int(outside.argmax()), outside.shape[1])
                name = f"temperature {sensor + 1}" if outside.shape[1] > 1 else "temperature"
                message = _describe(name, float(temperatures[row, sensor]), "°C", low, high)
                breaches.append(Breach(row, "charge temperature", f"{message} for charging"))
        return min(breaches, default=None)


UNRATED = ChargeRatings()


@dataclass(frozen=True, kw_only=True)
class Limits:
    """Each pair is (lowest, highest). A quantity with a limit must also be finite."""

    voltage_v: tuple[float, float] = UNLIMITED
    current_a: float = math.inf
    temperature_c: tuple[float, float] = UNLIMITED
    block_v: tuple[float, float] = UNLIMITED
    charge_ah: float = math.inf
    """The most that one action may move, either way."""
    charge_ratings: ChargeRatings = UNRATED
    advised_charge_ratings: ChargeRatings = UNRATED
    """Breaking these draws a warning, and is no breach."""
    charging_above_a: float = math.inf
    """A reading above this current counts as charging. Each action sets it: -inf if its purpose is to charge."""
    ripple_a: float = 0.0
    """The peak of an excitation, by which a reading may exceed the rated charge current."""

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
        if breach := self.charge_ratings.first_breach(readings, self.charging_above_a, self.ripple_a):
            breaches.append(breach)
        return min(breaches, key=lambda breach: breach.row) if breaches else None

    def _watched(self, readings: Readings) -> list[tuple[str, str, FloatArray, tuple[float, float]]]:
        watched = [
            ("voltage", "V", readings.voltage_v, self.voltage_v),
            ("current", "A", readings.current_a, (-self.current_a, self.current_a)),
            ("charge moved", "Ah", readings.charge_ah, (-self.charge_ah, self.charge_ah)),
        ]
        if readings.temperatures_c is not None:
            watched.append(("temperature", "°C", readings.temperatures_c, self.temperature_c))
        if readings.blocks_v is not None:
            watched.append(("block voltage", "V", readings.blocks_v, self.block_v))
        return watched


def _describe(name: str, value: float, unit: str, low: float, high: float) -> str:
    if not math.isfinite(value):
        return f"{name} reads {value}: check the sensor and its leads"
    side, limit = ("above", high) if value > high else ("below", low)
    return f"{name} is {value:.6g} {unit}, {side} the limit of {limit:.6g} {unit}"
