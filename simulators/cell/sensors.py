"""From a cell's true state to what its sensors show: block voltages, noise and rehearsed faults."""

import math
from typing import NamedTuple, TypeVar

import numpy as np

from eisacq.arrays import FloatArray
from eisacq.cell import Cell
from eisacq.errors import InputError
from eisacq.limits import Limits
from eisacq.readings import Readings
from eisacq.simulation_settings import FaultKind, SimulationSettings

from .randomness import ReadingNoise

BLOCK_NOISE_V = 15e-6
BLOCK_IMBALANCE_V = 2e-3
CURRENT_NOISE = 5e-5
"""Of the reading, so that an open circuit reads zero."""
TEMPERATURE_NOISE_K = 0.02
OVERHEATED_BY_K = 150.0
OVERCHARGED_BY_V = 0.6

_Values = TypeVar("_Values", float, FloatArray)


class Reading(NamedTuple):
    current_a: float
    voltage_v: float
    """NaN while the sense leads are open, as is each block."""
    temperature_c: float
    blocks_v: tuple[float, ...]
    """One for each block, so a single cell has one."""


class Sensors:
    def __init__(
        self, cell: Cell, settings: SimulationSettings, origin_s: float, rng: np.random.Generator
    ) -> None:
        self._faults = sorted((origin_s + f.at, origin_s + f.until, f.kind) for f in settings.faults)
        self._origin_s = origin_s
        self._blocks = cell.blocks
        self._overcharged_v = cell.voltage[1] / cell.blocks + OVERCHARGED_BY_V
        self._voltage_noise_v = BLOCK_NOISE_V * math.sqrt(cell.blocks)
        self._noise = ReadingNoise(rng) if settings.noise else None
        imbalance = rng.uniform(-1, 1, cell.blocks) * (BLOCK_IMBALANCE_V if settings.noise else 0.0)
        self._imbalance_v: list[float] = (imbalance - imbalance.mean()).tolist()
        self._weak, self._full_v = settings.weak_block, cell.voltage[1] / cell.blocks
        self._weak_shares = [0.0] * cell.blocks
        if weak := self._weak:
            if cell.blocks < max(weak.block, 2):
                has = f"has {cell.blocks} blocks" if cell.blocks > 1 else "is a single cell"
                raise InputError(
                    f"`weak_block` names block {weak.block} of a module, but `{cell.name}` {has}."
                )
            # The blocks still add up to the module's voltage.
            self._weak_shares = [(n == weak.block) - 1 / cell.blocks for n in range(1, cell.blocks + 1)]

    def _weakness_v(self, mean_v: _Values, current_a: _Values) -> _Values:
        """How far the weak block stands above the others. All are balanced when full, and it falls faster."""
        capacity, ohm = (self._weak.capacity, self._weak.resistance) if self._weak else (1.0, 0.0)
        return (mean_v - self._full_v) * (1 / capacity - 1) + current_a * ohm

    def fault_during(self, kind: FaultKind, start_s: float, end_s: float) -> float | None:
        """The first clock time from `start_s` to `end_s` at which this fault is present."""
        for onset_s, over_s, its_kind in self._faults:
            if its_kind == kind and onset_s <= end_s and start_s < over_s:
                return max(onset_s, start_s)
        return None

    def first_trip(self, limits: Limits, since_s: float) -> tuple[float, str] | None:
        """When a fault first takes a reading beyond `limits`, and which reading."""
        watched: list[tuple[FaultKind, str, bool]] = [
            ("overtemperature", "temperature", math.isfinite(limits.temperature_c[1])),
            ("block-overvoltage", "voltage", self._blocks == 1 and limits.voltage_v[1] < self._overcharged_v),
            ("block-overvoltage", "block voltage", limits.block_v[1] < self._overcharged_v),
            ("sense-open", "voltage", any(map(math.isfinite, limits.voltage_v))),
        ]
        trips = [(self.fault_during(kind, since_s, math.inf), name) for kind, name, seen in watched if seen]
        return min(((time_s, name) for time_s, name in trips if time_s is not None), default=None)

    def read(self, time_s: float, current_a: float, voltage_v: float, celsius: float) -> Reading:
        if noise := self._noise:
            elapsed_s = time_s - self._origin_s
            current_a *= 1 + CURRENT_NOISE * noise.at(elapsed_s, 0)
            voltage_v += self._voltage_noise_v * noise.at(elapsed_s, 1)
            celsius += TEMPERATURE_NOISE_K * noise.at(elapsed_s, 2)
        mean_v = voltage_v / self._blocks
        blocks = [mean_v + offset for offset in self._imbalance_v]
        if self._weak:
            weakness_v = self._weakness_v(mean_v, current_a)
            blocks = [
                each + share * weakness_v for each, share in zip(blocks, self._weak_shares, strict=True)
            ]
        for onset_s, over_s, kind in self._faults:
            if not onset_s <= time_s < over_s:
                continue
            if kind == "overtemperature":
                celsius += OVERHEATED_BY_K
            elif kind == "block-overvoltage":
                blocks[0] = self._overcharged_v
                voltage_v = voltage_v if self._blocks > 1 else self._overcharged_v
            elif kind == "sense-open":
                voltage_v, blocks = math.nan, [math.nan] * self._blocks
        return Reading(current_a, voltage_v, celsius, tuple(blocks))

    def readings(
        self,
        times_s: FloatArray,
        current_a: FloatArray,
        voltage_v: FloatArray,
        charge_ah: FloatArray,
        celsius: FloatArray,
    ) -> Readings:
        """`read` for many times at once. A single cell has no block voltages here."""
        if self._noise:
            noise = self._noise.sample(times_s - self._origin_s)
            current_a = current_a * (1 + CURRENT_NOISE * noise[0])
            voltage_v = voltage_v + self._voltage_noise_v * noise[1]
            celsius = celsius + TEMPERATURE_NOISE_K * noise[2]
        blocks = voltage_v[:, None] / self._blocks + self._imbalance_v if self._blocks > 1 else None
        if self._weak and blocks is not None:
            blocks += np.outer(self._weakness_v(voltage_v / self._blocks, current_a), self._weak_shares)
        for onset_s, over_s, kind in self._faults:
            rows = slice(*times_s.searchsorted((onset_s, over_s)))
            if kind == "overtemperature":
                celsius[rows] += OVERHEATED_BY_K
            elif kind == "block-overvoltage":
                (voltage_v if blocks is None else blocks[:, 0])[rows] = self._overcharged_v
            elif kind == "sense-open":
                voltage_v[rows] = math.nan
                if blocks is not None:
                    blocks[rows] = math.nan
        return Readings(times_s, current_a, voltage_v, charge_ah, celsius[:, None], blocks)
