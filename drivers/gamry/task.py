"""What the actions share. Each is a generator that runs on the owning thread, a poll at a time."""

import math
from collections.abc import Generator, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from eisacq.arrays import FloatArray
from eisacq.clock import Clock
from eisacq.errors import SafetyError
from eisacq.instrument import EndReason, ImpedancePoint, Poll
from eisacq.limits import Limits
from eisacq.readings import Readings
from eisacq.recording import Waveform
from eisacq.spectrum import Mode

from .potentiostat import Potentiostat

Task: TypeAlias = Generator[float, None, EndReason]
"""Yields the latest time at which it needs the next poll. Raises `SafetyError` to trip the run."""

SHORTEST_PERIOD_S = 1e-4
MOST_SAMPLES = 262_142
OVERDUE_POLL_S = 0.05
VOLTAGE, CURRENT, OVERLOAD = 1, 3, 7
OVERLOADS = {0b10: "electrometer", 0b100: "control amplifier", 0b10000: "current"}


class Block(NamedTuple):
    time_s: FloatArray
    current_a: FloatArray
    voltage_v: FloatArray


class Report:
    """Gathers one action's results between polls, and counts its charge."""

    def __init__(self, clock: Clock) -> None:
        self.clock = clock
        self.points: list[ImpedancePoint] = []
        self.waveforms: list[Waveform] = []
        self.charge_ah = 0.0
        self._rows: list[tuple[float, float, float, float]] = []
        self._counted_s = clock.now()

    def count(self, current_a: float, until_s: float) -> None:
        """This mean current flowed since the last count."""
        if until_s > self._counted_s:
            self.charge_ah += current_a * (until_s - self._counted_s) / 3600
            self._counted_s = until_s

    def read(self, current_a: float, voltage_v: float) -> None:
        """A reading at the time of the last count."""
        self._rows.append((self._counted_s, current_a, voltage_v, self.charge_ah))

    def add(self, block: Block) -> None:
        for time_s, current_a, voltage_v in zip(*(column.tolist() for column in block), strict=True):
            self.count(current_a, time_s)
            self.read(current_a, voltage_v)

    def take(self, end_reason: str | None = None, protection: str | None = None) -> Poll:
        readings = Readings(*np.array(self._rows).T) if self._rows else None
        poll = Poll(readings, self.points, self.waveforms, end_reason, protection)
        self._rows, self.points, self.waveforms = [], [], []
        return poll

    def due(self, time_s: float) -> float:
        """When to poll for something that is expected at `time_s`, or that is already late."""
        now_s = self.clock.now()
        return time_s if time_s > now_s else now_s + OVERDUE_POLL_S


class Playback:
    """An array signal under way."""

    def __init__(
        self,
        pstat: Potentiostat,
        report: Report,
        mode: Mode,
        levels: Sequence[float],
        period_s: float,
        stops: dict[str, float],
    ) -> None:
        self._pstat = pstat
        self._report = report
        self._period_s = period_s
        pstat.play(mode, levels, period_s, stops)
        self.started_s = report.clock.now()
        self.received = 0

    def time_of(self, n_samples: int) -> float:
        return self.started_s + n_samples * self._period_s

    def blocks(self, most: int) -> Iterator[Block]:
        """Any new samples among the first `most`. Once they are dealt with, raises if they show a fault."""
        data = self._pstat.cook(OVERLOAD + 1)[:, : most - self.received]
        first, self.received = self.received, self.received + data.shape[1]
        if self.received > first:
            times_s = self.started_s + np.arange(first + 1, self.received + 1) * self._period_s
            yield Block(np.minimum(times_s, self._report.clock.now()), data[CURRENT], data[VOLTAGE])
        if data[OVERLOAD].any():
            bits = int(np.bitwise_or.reduce(np.nan_to_num(data[OVERLOAD]).astype(int)))
            if parts := [part for bit, part in OVERLOADS.items() if bits & bit]:
                raise SafetyError(f"{' and '.join(parts)} overload: check the cell's leads")
        if self._pstat.events.done and self.received < most:
            raise SafetyError("its own stop test ended the signal, at a limit of the cell")


def stop_tests(quantity: str, lowest: float, highest: float) -> dict[str, float]:
    limits = {f"{quantity}Min": lowest, f"{quantity}Max": highest}
    return {test: value for test, value in limits.items() if math.isfinite(value)}


def open_circuit_v(pstat: Potentiostat, report: Report, limits: Limits) -> float:
    """Switch off and read the cell. A potentiostat set from a false reading would short it."""
    pstat.cell_off()
    pstat.widest_voltage_range()
    voltage_v = float(pstat.com.MeasureV())
    if not limits.voltage_v[0] <= voltage_v <= limits.voltage_v[1]:
        report.count(0.0, report.clock.now())
        report.read(0.0, voltage_v)
        raise SafetyError(f"the cell reads {voltage_v:.4g} V, outside its limits: check the sense leads")
    return voltage_v
