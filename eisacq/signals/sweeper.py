"""Carries a sweep through on any instrument that plays a table and captures current and voltage."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from eisacq.arrays import FloatArray
from eisacq.errors import InputError
from eisacq.instrument import ImpedancePoint, Sweep
from eisacq.recording import Waveform
from eisacq.signals.estimator import RADIUS_95, Tone, combine, estimate
from eisacq.signals.planner import Constraints, Excitation, plan_records
from eisacq.spectrum import PointFlag

MOST_RECORDS = 6
"""For one point or band. The last takes all the cycles that it still seems to need."""


class Measured(NamedTuple):
    points: Sequence[ImpedancePoint] = ()
    waveforms: Sequence[Waveform] = ()


class _Record(NamedTuple):
    current_a: FloatArray
    voltage_v: FloatArray
    sample_period_s: float

    @property
    def duration_s(self) -> float:
        return len(self.current_a) * self.sample_period_s


class Sweeper:
    """Play `excitation`, hand the capture to `accept`, and go on until `excitation` is None."""

    def __init__(self, sweep: Sweep, limits: Constraints) -> None:
        self._sweep, self._limits = sweep, limits
        self._planned = deque(plan_records(sweep, limits))
        self.excitation: Excitation | None = None
        self._next_point()

    def accept(
        self,
        current_a: FloatArray,
        voltage_v: FloatArray,
        time_s: float,
        *,
        sample_period_s: float | None = None,
        frequencies_hz: Sequence[float] | None = None,
        flags: PointFlag = PointFlag.NONE,
    ) -> Measured:
        """Take the record that ended at `time_s`. Returns nothing while its points need more cycles.

        Give the sample period and the frequencies where the hardware's differ from the excitation's.
        A sample that the digitiser lost is NaN.
        """
        played, sweep = self.excitation, self._sweep
        if played is None:
            raise ValueError("the sweep is already complete")
        frequencies = tuple(map(float, played.frequencies_hz if frequencies_hz is None else frequencies_hz))
        period_s = float(sample_period_s or played.sample_period_s)
        record = _Record(np.asarray(current_a, dtype=float), np.asarray(voltage_v, dtype=float), period_s)
        self._tones.append(estimate(*record, frequencies, sinusoidal=sweep.shape == "sine", mode=sweep.mode))
        self._records.append(record)
        self._repeats += played.repeats
        self._flags |= flags
        tones = _combined(self._tones, self._records)
        if repeats := self._repeats_wanted(played, tones):
            self.excitation = replace(played, repeats=repeats)
            return Measured()
        points = _points(tones, time_s, _precision(sweep), self._flags)
        waveforms = [self._waveform(time_s, frequencies)] if sweep.keep_waveforms else []
        self._next_point()
        return Measured(points, waveforms)

    def _next_point(self) -> None:
        self.excitation = self._planned.popleft() if self._planned else None
        self._records: list[_Record] = []
        self._tones: list[list[Tone]] = []
        self._repeats = 0
        self._flags = PointFlag.NONE

    def _repeats_wanted(self, played: Excitation, tones: Sequence[Tone]) -> int:
        precision = _precision(self._sweep)
        if precision is None or len(self._records) >= MOST_RECORDS:
            return 0
        shortfall = max(_shortfall(tone, precision) for tone in tones)
        fewest = math.ceil(2 / min(played.bins))
        allowed = min(_repeat_cap(self._sweep, played) - self._repeats, played.most_repeats(self._limits))
        if shortfall <= 1 or allowed < fewest:
            return 0
        # The first figures for the noise are rough, so aim short of the goal, and later beyond it.
        caution = (0.7, 1.0, 1.05, 1.1, 1.5)[len(self._records) - 1]
        return max(fewest, math.ceil(min(self._repeats * (caution * shortfall**2 - 1), allowed)))

    def _waveform(self, time_s: float, frequencies_hz: tuple[float, ...]) -> Waveform:
        """All the records of a point, end to end."""
        currents, voltages, periods = zip(*self._records, strict=True)
        settings = {
            "shape": self._sweep.shape,
            "mode": self._sweep.mode,
            "precision": _precision(self._sweep),
            "flags": int(self._flags),
            "records": [[len(record.current_a), record.sample_period_s] for record in self._records],
        }
        current, voltage = np.concatenate(currents), np.concatenate(voltages)
        return Waveform(time_s, periods[0], frequencies_hz, current, voltage, settings)


def extract_points(waveform: Waveform) -> list[ImpedancePoint]:
    """The points of a kept waveform, exactly as the sweep gave them."""
    settings, start, records = waveform.settings, 0, []
    for length, period_s in settings.get("records", [(len(waveform.current_a), waveform.sample_period_s)]):
        rows = slice(start, start := start + length)
        records.append(_Record(waveform.current_a[rows], waveform.voltage_v[rows], period_s))
    sinusoidal, mode = settings.get("shape", "sine") == "sine", settings.get("mode", "galvanostatic")
    tones = [
        estimate(*record, waveform.frequencies_hz, sinusoidal=sinusoidal, mode=mode) for record in records
    ]
    flags = PointFlag(settings.get("flags", 0))
    return _points(_combined(tones, records), waveform.time_s, settings.get("precision"), flags)


def sweep_duration_s(sweep: Sweep, limits: Constraints) -> tuple[float, float]:
    """The shortest and longest time that a `Sweeper` takes."""
    shortest = longest = 0.0
    for first in plan_records(sweep, limits):
        shortest += first.duration_s + limits.overhead_s
        spare = max(_repeat_cap(sweep, first) - first.repeats, 0) if _precision(sweep) else 0
        spare = min(spare, (MOST_RECORDS - 1) * first.most_repeats(limits))
        longest += spare * first.period_s + min(spare, MOST_RECORDS - 1) * limits.overhead_s
    return shortest, shortest + longest


def objections(sweep: Sweep, limits: Constraints) -> list[str]:
    """Why the sweep cannot be played, for `ImpedanceInstrument.objections`."""
    try:
        plan_records(sweep, limits)
    except InputError as error:
        return [str(error)]
    return []


def _precision(sweep: Sweep) -> float | None:
    return sweep.precision if sweep.burst_s is None else None


def _repeat_cap(sweep: Sweep, excitation: Excitation) -> int:
    return sweep.max_cycles // min(excitation.bins)


def _shortfall(tone: Tone, precision: float) -> float:
    """The radius of the point's 95 % region over the radius asked for."""
    ratio = RADIUS_95 * tone.stderr_ohm / max(precision * abs(tone.z_ohm), 1e-300)
    return ratio if math.isfinite(ratio) else 1e6


def _combined(tones: Sequence[Sequence[Tone]], records: Sequence[_Record]) -> list[Tone]:
    durations_s = [record.duration_s for record in records]
    return [combine(repeated, durations_s) for repeated in zip(*tones, strict=True)]


def _points(
    tones: Sequence[Tone], time_s: float, precision: float | None, flags: PointFlag
) -> list[ImpedancePoint]:
    def point(tone: Tone) -> ImpedancePoint:
        missed = precision is not None and _shortfall(tone, precision) > 1
        doubts = tone.flags | flags | (PointFlag.PRECISION_MISSED if missed else PointFlag.NONE)
        levels = (tone.amplitude_rms, tone.dc_current_a, tone.dc_voltage_v)
        quality = (tone.stderr_ohm, tone.snr_db, tone.thd)
        return ImpedancePoint(time_s, tone.frequency_hz, tone.z_ohm, *levels, *quality, doubts)

    return [point(tone) for tone in tones]
