"""The two ways in which the unit records current and voltage while an arbitrary waveform plays."""

import math
from abc import ABC, abstractmethod

import numpy as np

from eisacq.arrays import FloatArray
from eisacq.signals.planner import Excitation

from ..scpi import OVERLOAD
from .unit import CAPTURE_ACTIVE, CAPTURE_ARMED, TICK_S, Status, Unit

FLOAT32 = np.dtype(">f4")
SHORTEST_LOG_INTERVAL_S = 10 * TICK_S
FASTEST_LOGGED_HZ = 600.0
LONGEST_UNSEEN_S = 1.0
MOST_LOG_ROWS = 16384


def is_logged(excitation: Excitation) -> bool:
    """The digitiser shows nothing until its record ends, so a long one is streamed where it can be."""
    return excitation.duration_s > LONGEST_UNSEEN_S and max(excitation.frequencies_hz) <= FASTEST_LOGGED_HZ


class Record(ABC):
    """Armed when made. It starts on the trigger that starts the waveform."""

    armed_bits = 0

    def __init__(self, unit: Unit, interval_s: float, duration_s: float) -> None:
        self._unit = unit
        self.interval_s = interval_s
        self.count = round(duration_s / interval_s)
        self.samples: FloatArray = np.empty((2, self.count))
        """A row of currents and a row of voltages."""
        self._filled = 0

    @property
    def duration_s(self) -> float:
        return self.count * self.interval_s

    @property
    def complete(self) -> bool:
        return self._filled == self.count

    @abstractmethod
    def collect(self, status: Status) -> tuple[float, float] | None:
        """Fetch what there is. Returns a current and a voltage for the supervisor, if any came."""

    def _fetch(self, query: str, most_rows: int, columns: int = 1) -> FloatArray:
        row_bytes = columns * FLOAT32.itemsize
        payload = self._unit.link.block(query, most_rows * row_bytes, row_bytes)
        values = np.frombuffer(payload, FLOAT32)
        return np.where(np.abs(values) < OVERLOAD, values, np.nan).astype(float)


class Capture(Record):
    """One sweep of the digitiser."""

    armed_bits = CAPTURE_ARMED

    def __init__(self, unit: Unit, dwell_s: float, duration_s: float) -> None:
        # Above one tick the digitiser has whole ticks only, where the source has halves.
        wanted_s = min(dwell_s, max(1, math.floor(dwell_s / TICK_S + 1e-3)) * TICK_S)
        super().__init__(unit, unit.set_interval(unit.words.capture_interval, wanted_s), duration_s)
        unit.set(unit.words.capture_points, self.count)
        unit.link.send(unit.words.capture_arm)

    def collect(self, status: Status) -> tuple[float, float] | None:
        if status.operation & CAPTURE_ACTIVE:
            return None
        words, count = self._unit.words, self.count
        for row, word in zip(self.samples, (words.capture_current, words.capture_voltage), strict=True):
            values = self._fetch(f"{word}?", count)
            if len(values) != count:
                raise self._unit.link.fault(f"`{word}?` gave {len(values)} samples in place of {count}.")
            row[:] = values
        self._filled = count
        current_a, voltage_v = self.samples.mean(axis=1)
        return current_a, voltage_v


class Log(Record):
    """The external data log: averages that stream out of a buffer of about 20 s."""

    def __init__(self, unit: Unit, dwell_s: float, duration_s: float) -> None:
        wanted_s = max(dwell_s, SHORTEST_LOG_INTERVAL_S)
        super().__init__(unit, unit.set_interval(unit.words.log_interval, wanted_s), duration_s)
        unit.link.send(unit.words.log_arm)

    def collect(self, status: Status) -> tuple[float, float] | None:
        latest = None
        while not self.complete:
            asked = min(self.count - self._filled, MOST_LOG_ROWS)
            rows = self._fetch(f"{self._unit.words.log_fetch}? {asked}", asked, 2).reshape(-1, 2)
            self.samples[:, self._filled : self._filled + len(rows)] = rows.T
            self._filled += len(rows)
            latest = (rows[-1, 0], rows[-1, 1]) if len(rows) else latest
            if len(rows) < asked:
                return latest
        self._unit.link.send(self._unit.words.log_abort)
        return latest
