"""Seeded noise on readings, and the Gaussian model of how cells, days and trials differ."""

import hashlib
import math
from functools import lru_cache
from typing import Any

import numpy as np

from eisacq.arrays import FloatArray
from eisacq.simulation_settings import Deviations, Variability

# Prime lengths, so that the sum of the two tables repeats only after millions of readings.
TABLE_LENGTHS = (2039, 2053)
N_CHANNELS, CHANNEL_STRIDE = 3, 104_729
NEW_DAY_AFTER_S = 22.5 * 3600


def generator(*keys: object) -> np.random.Generator:
    """The same numbers for the same keys, in every process."""
    return np.random.default_rng(int.from_bytes(hashlib.sha256(repr(keys).encode()).digest()[:16]))


@lru_cache(maxsize=64)
def _standard_normals(*keys: object) -> list[float]:
    draws: list[float] = generator(*keys).standard_normal(2).tolist()
    return draws


class ReadingNoise:
    """Standard normal noise that is a function of time, so it does not matter who reads it or when."""

    def __init__(self, rng: np.random.Generator) -> None:
        tables = [rng.standard_normal(n) / math.sqrt(2) for n in TABLE_LENGTHS]
        self._first_list: list[float] = tables[0].tolist()
        self._second_list: list[float] = tables[1].tolist()
        self._first, self._second = (
            np.array([np.roll(table, -channel * CHANNEL_STRIDE) for channel in range(N_CHANNELS)])
            for table in tables
        )

    def at(self, time_s: float, channel: int) -> float:
        key = round(time_s * 1000) + channel * CHANNEL_STRIDE
        return self._first_list[key % TABLE_LENGTHS[0]] + self._second_list[key % TABLE_LENGTHS[1]]

    def sample(self, times_s: FloatArray) -> FloatArray:
        """A row for each channel."""
        keys = np.rint(times_s * 1000).astype(np.int64)
        first, second = (keys - keys // length * length for length in TABLE_LENGTHS)
        noise: FloatArray = self._first.take(first, axis=1) + self._second.take(second, axis=1)
        return noise


class Wander:
    """How far RΩ and R_d are from nominal. A trial is a sweep; a day begins with its first sweep."""

    def __init__(self, variability: Variability, *keys: object) -> None:
        self._variability = variability
        self._keys = keys
        self._varies = variability != Variability()
        self.day = self.trial = 0
        self.day_began_s: float | None = None
        self.extra_ohm = (0.0, 0.0)
        self._add_up()

    def begin_trial(self, time_s: float) -> None:
        self.trial += 1
        if self.day_began_s is None:
            self.day_began_s = time_s
        elif (gap_s := time_s - self.day_began_s) >= NEW_DAY_AFTER_S:
            self.day += round(gap_s / 86400)
            self.day_began_s = time_s
        self._add_up()

    def save(self) -> list[Any]:
        return [self.day, self.trial, self.day_began_s]

    def restore(self, saved: list[Any]) -> None:
        self.day, self.trial, self.day_began_s = saved
        self._add_up()

    def _add_up(self) -> None:
        if not self._varies:
            return
        given, drift = self._variability, self._variability.drift
        days = self.day if drift.days is None else min(self.day, drift.days)
        total = days * np.array([drift.r_ohmic, drift.r_d]) + self._draw(given.cell, "cell")
        total += self._draw(given.day, "day", self.day) + self._draw(given.trial, "trial", self.trial)
        self.extra_ohm = float(total[0]), float(total[1])

    def _draw(self, level: Deviations, *which: object) -> FloatArray:
        pair = (level.r_ohmic, level.r_d)
        draws = _standard_normals(*self._keys, *which)
        return np.array([each.bias + each.spread * draw for each, draw in zip(pair, draws, strict=True)])
