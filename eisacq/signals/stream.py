"""Feeds a record of any length to the estimator, in bounded memory.

The record passes down a cascade of ever lower sample rates, each cut into segments. A tone is estimated at
the lowest rate that still samples it well. Both channels share each filter, so the filters cancel in Z.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import pairwise

import numpy as np

from eisacq.arrays import FloatArray
from eisacq.signals.estimator import Tone, combine, estimate

SEGMENT = 1 << 15
LONGEST_SEGMENT = SEGMENT * 3 // 2
DECIMATION = 16
SAMPLES_PER_CYCLE = 16
"""A tone moves down to a lower rate as long as it keeps this many."""

_TAPS = 4
_KERNEL = np.blackman(_TAPS * DECIMATION + 2)[1:-1] / np.blackman(_TAPS * DECIMATION + 2).sum()


class Cascade:
    """Calls `take(level, segment)` with consecutive segments at each of `n_levels` rates.

    Blocks have the rows current, voltage and, unless sampling is even, time.
    """

    def __init__(self, n_levels: int, take: Callable[[int, FloatArray], None]) -> None:
        self._take = take
        self._waiting: list[list[FloatArray]] = [[] for _ in range(n_levels)]
        self._unfiltered: dict[int, FloatArray] = {}

    def feed(self, block: FloatArray, level: int = 0) -> None:
        waiting = self._waiting[level]
        waiting.append(block)
        while sum(part.shape[1] for part in waiting) > LONGEST_SEGMENT:
            if waiting[0].shape[1] != SEGMENT:
                count = int(np.cumsum([part.shape[1] for part in waiting]).searchsorted(SEGMENT)) + 1
                parts = np.hsplit(np.hstack(waiting[:count]), [SEGMENT])
                waiting[:count] = [part for part in parts if part.size]
            self._pass_on(level, waiting.pop(0))

    def finish(self) -> None:
        for level, waiting in enumerate(self._waiting):
            if waiting:
                self._pass_on(level, np.hstack(waiting))
                waiting.clear()

    def _pass_on(self, level: int, segment: FloatArray) -> None:
        self._take(level, segment)
        if level + 1 == len(self._waiting):
            return
        joined = np.hstack([self._unfiltered.get(level, segment[:, :0]), segment])
        n_frames = joined.shape[1] // DECIMATION
        if (n_out := n_frames - _TAPS + 1) < 1:
            return
        frames = joined[:, : n_frames * DECIMATION].reshape(len(joined), n_frames, DECIMATION)
        partial = frames @ _KERNEL.reshape(_TAPS, DECIMATION).T
        self._unfiltered[level] = joined[:, n_out * DECIMATION :]
        self.feed(np.sum([partial[:, tap : tap + n_out, tap] for tap in range(_TAPS)], axis=0), level + 1)


def level_of(frequency_hz: float, sample_period_s: float) -> int:
    return max(0, math.floor(-math.log(frequency_hz * sample_period_s * SAMPLES_PER_CYCLE, DECIMATION)))


@lru_cache(maxsize=256)
def filter_gain(frequency_hz: float, sample_period_s: float, level: int) -> float:
    """How much of a tone's amplitude is left at `level`."""
    turns = np.outer(frequency_hz * sample_period_s * DECIMATION ** np.arange(level), np.arange(len(_KERNEL)))
    return float(np.abs(np.exp(2j * np.pi * turns) @ _KERNEL).prod())


def timing_of(time_s: FloatArray) -> float | FloatArray:
    """The sample period, where the times are even but for their rounding; otherwise the times."""
    period_s = float(time_s[-1] - time_s[0]) / (len(time_s) - 1)
    straying_s = np.abs(time_s - time_s[0] - period_s * np.arange(len(time_s))).max()
    return float(f"{period_s:.10g}") if straying_s < 0.02 * period_s else time_s


class Stream:
    """The impedance at known frequencies, from blocks of samples as they arrive."""

    def __init__(
        self,
        frequencies_hz: Sequence[float],
        sample_period_s: float,
        *,
        sinusoidal: bool = True,
        deepest_level: int = 16,
    ) -> None:
        """`sample_period_s` need only be the mean one if blocks come with their times."""
        self._frequencies_hz, self._period_s, self._sinusoidal = frequencies_hz, sample_period_s, sinusoidal
        self._levels = {f: min(level_of(f, sample_period_s), deepest_level) for f in frequencies_hz}
        self._n_fed = 0
        self._so_far: dict[float, tuple[Tone, int]] = {}
        self._cascade = Cascade(max(self._levels.values()) + 1, self._estimate)

    def feed(self, current_a: FloatArray, voltage_v: FloatArray, time_s: FloatArray | None = None) -> None:
        rows = (current_a, voltage_v) if time_s is None else (current_a, voltage_v, time_s)
        # Cut where segments end, so that the cascade need not copy the samples again.
        cuts = [0, *range(SEGMENT - self._n_fed % SEGMENT, len(current_a), SEGMENT), len(current_a)]
        self._n_fed += len(current_a)
        for start, stop in pairwise(cuts):
            self._cascade.feed(np.array([row[start:stop] for row in rows], dtype=float))

    def finish(self) -> list[Tone]:
        """One `Tone` for each frequency, leaving out any that is too slow for the record."""
        self._cascade.finish()
        return [self._so_far[f][0] for f in self._frequencies_hz if f in self._so_far]

    def _estimate(self, level: int, segment: FloatArray) -> None:
        if not (own := [f for f, its_level in self._levels.items() if its_level == level]):
            return
        period_s, length = self._period_s * DECIMATION**level, segment.shape[1]
        others = self._bystanders(own, period_s, length)
        timing_s = timing_of(segment[2]) if len(segment) > 2 else period_s
        sinusoidal = self._sinusoidal or min(own + others) > min(self._levels)
        settled = own[0] in self._so_far
        tones = estimate(
            segment[0], segment[1], timing_s, own, sinusoidal=sinusoidal, settled=settled, others_hz=others
        )
        for frequency, tone in zip(own, tones, strict=True):
            gain = filter_gain(frequency, self._period_s, level)
            tone = tone._replace(amplitude_rms=tone.amplitude_rms / gain)
            earlier, count = self._so_far.get(frequency, (tone, 0))
            self._so_far[frequency] = combine([earlier, tone], [count, length]), count + length

    def _bystanders(self, own: Sequence[float], period_s: float, length: int) -> list[float]:
        """The tones of other levels that would leak into this one's, as far as a segment tells them apart."""
        resolution_hz, chosen = 1 / (period_s * length), [0.0, *own]
        for frequency in sorted(self._levels):
            if frequency * period_s < 0.45 and min(abs(frequency - f) for f in chosen) > resolution_hz:
                chosen.append(frequency)
        return chosen[len(own) + 1 :]
