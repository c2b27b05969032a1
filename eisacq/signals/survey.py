"""Finds out what a record holds: its passages of steady excitation, and the tones in each."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from eisacq.arrays import FloatArray
from eisacq.signals import stream
from eisacq.signals.detection import WEAKEST_TONE, find_tones
from eisacq.signals.passages import passages, without_rests
from eisacq.signals.regression import LeastSquares
from eisacq.signals.spool import Spool

SAME_FREQUENCY = 0.02
JUDGED_SAMPLES = 1 << 13
JOINED_MISFIT = 1.15
"""Passages are one if one set of tones fits them all nearly as well as each one's own waveform fits it."""


class Passage(NamedTuple):
    record: Spool
    found: dict[float, float]
    """The peak current at each frequency, strongest first."""

    @property
    def main_hz(self) -> float:
        return next(iter(self.found))

    def periodic_share(self) -> float:
        """Of the current's variance."""
        return float(sum(peak**2 / 2 for peak in self.found.values()) / self.record.scattered()[0].var())


def survey(record: Spool) -> list[Passage]:
    """In order. Where there is no tone at all, one passage that holds none."""
    detected = [_detect(part) for part in passages(record)]
    parts = [part for part in detected if part.found]
    # A multisine with Schroeder's phases glides through its tones, and can look like many passages.
    if len(parts) > 1 and _is_one(whole := _detect(without_rests(record)), parts):
        return [whole]
    return list(_rejoined(parts)) or detected[:1]


def same_frequency(one_hz: float, other_hz: float) -> bool:
    return abs(one_hz / other_hz - 1) < SAME_FREQUENCY


def _rejoined(parts: Sequence[Passage]) -> Iterator[Passage]:
    """Noise, a spike or lost rows can break a passage in two."""
    groups: list[list[Passage]] = []
    for part in parts:
        if groups and same_frequency(groups[-1][0].main_hz, part.main_hz):
            groups[-1].append(part)
        else:
            groups.append([part])
    for group in groups:
        first, last = group[0].record, group[-1].record
        whole = _detect(replace(first, rows=range(first.rows.start, last.rows.stop))) if group[1:] else None
        yield from [whole] if whole and _is_one(whole, group) else group


def _is_one(whole: Passage, parts: Sequence[Passage]) -> bool:
    if not whole.found:
        return False
    apart = [_misfit(part.record, [f for f in part.found if _is_harmonic(f, part.main_hz)]) for part in parts]
    typical = np.average(apart, weights=[len(part.record) for part in parts])
    # Faint tones go unfound, and a few spikes in a record should not count against it.
    slack = (WEAKEST_TONE * min(part.found[part.main_hz] for part in parts)) ** 2 / 20
    return bool(_misfit(whole.record, list(whole.found)) < JOINED_MISFIT * typical + slack)


def _is_harmonic(frequency_hz: float, of_hz: float) -> bool:
    return abs(frequency_hz / of_hz - round(frequency_hz / of_hz)) < 0.02


def _misfit(record: Spool, frequencies_hz: Sequence[float]) -> float:
    """The variance of what these tones leave of the current, but for its largest few values."""
    current_a, _, time_s = record.scattered(JUDGED_SAMPLES)
    lines = LeastSquares(np.array(frequencies_hz) * record.duration_s, time_s / record.duration_s)
    squares = (current_a - lines.synthesise(lines.analyse(current_a))) ** 2
    freedom = max(len(squares) - 3 * len(frequencies_hz) - 1, 1)
    return float(np.minimum(squares, np.quantile(squares, 0.999)).sum() / freedom)


def _detect(record: Spool) -> Passage:
    """Looks for each rate's own tones in its liveliest segment."""
    liveliest: dict[int, FloatArray] = {}

    def keep(level: int, segment: FloatArray) -> None:
        if level not in liveliest or segment[0].std() > 1.1 * liveliest[level][0].std():
            liveliest[level] = segment

    deepest = record.deepest_level
    cascade = stream.Cascade(deepest + 1, keep)
    for block in record.blocks():
        cascade.feed(block)
    cascade.finish()
    amplitudes: dict[float, float] = {}
    for level, (current_a, _, time_s) in sorted(liveliest.items(), reverse=True):
        slower, resolution_hz = list(amplitudes), 1 / (time_s[-1] - time_s[0])
        for frequency, amplitude in find_tones(time_s, current_a):
            # Levels overlap a little, so that no tone falls between two.
            low, high = (stream.level_of(frequency * margin, record.period_s) for margin in (1.02, 0.98))
            known = any(abs(frequency - each) < resolution_hz for each in slower)
            if min(low, deepest) <= level <= high and not known:
                amplitudes[frequency] = amplitude / stream.filter_gain(frequency, record.period_s, level)
    weakest = WEAKEST_TONE * max(amplitudes.values(), default=0)
    strongest_first = sorted(amplitudes.items(), key=lambda item: -item[1])
    return Passage(record, {frequency: peak for frequency, peak in strongest_first if peak >= weakest})
