"""Impedance from a lab's own record, of which nothing need be known but its samples."""

import math
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from typing import IO, NamedTuple

import numpy as np

from eisacq.arrays import FloatArray
from eisacq.errors import InputError
from eisacq.signals import stream
from eisacq.signals.detection import FEWEST_CYCLES, WEAKEST_TONE, find_tones
from eisacq.signals.estimator import MIN_SAMPLES, Tone, estimate
from eisacq.spectrum import PointFlag
from eisacq.units import format_duration, format_si

FAINTEST_GIVEN_TONE = 0.002
"""As a share of the strongest. Anything fainter is leakage or noise."""


class Block(NamedTuple):
    """Consecutive samples, with finite values and rising times."""

    time_s: FloatArray
    current_a: FloatArray
    voltage_v: FloatArray


def extract_tones(blocks: Iterable[Block], frequencies_hz: Sequence[float] = ()) -> list[Tone]:
    """The impedance at each given frequency, or else at each tone in the current. Strongest first."""
    with tempfile.SpooledTemporaryFile(max_size=1 << 22) as file:
        record = _Spool(file, blocks)
        found = _detect(record)
        if not found and not frequencies_hz:
            raise InputError("the current holds no periodic signal. If it is faint, give --frequency.")
        wanted = [_as_played(frequency, found, record) for frequency in frequencies_hz] or found
        wanted = list(dict.fromkeys(wanted))
        others = [f for f in found if min(record.cycles_apart(f, each) for each in wanted) > 0.5]
        tones = _estimate(record, [*wanted, *others], _is_sinusoidal(found))
    strongest = max(tone.amplitude_rms for tone in tones)
    for tone in tones[: len(wanted)]:
        if not tone.amplitude_rms > FAINTEST_GIVEN_TONE * strongest + 1e-15:
            held = ", ".join(format_si(f, "Hz") for f in found[:8]) or "none"
            missing = format_si(tone.frequency_hz, "Hz")
            raise InputError(f"the current holds no tone at {missing}. Its strongest tones: {held}.")
    return sorted(tones[: len(wanted)], key=lambda tone: -tone.amplitude_rms)


class _Spool:
    """A record that can be read again, kept on disk once it is long. Rows: current, voltage, time."""

    def __init__(self, file: IO[bytes], blocks: Iterable[Block]) -> None:
        self._file, self._first, self.n_samples = file, 0, 0
        origin_s = None
        for block in blocks:
            if len(block.time_s):
                origin_s = block.time_s[0] if origin_s is None else origin_s
                rows = np.column_stack([block.current_a, block.voltage_v, block.time_s - origin_s])
                file.write(rows.astype(float).tobytes())
                self.n_samples += len(rows)
        if self.n_samples < 2 * MIN_SAMPLES:
            raise InputError(f"a record of {self.n_samples} samples is too short. Record for longer.")
        stride = math.ceil(self.n_samples / stream.LONGEST_SEGMENT)
        first, stop = _active_part(self.scattered()[0])
        self._first, self.n_samples = first * stride, min(stop * stride, self.n_samples) - first * stride
        span_s = float(self._read(self.n_samples - 1, 1)[2, 0] - self._read(0, 1)[2, 0])
        if not span_s > 0:
            raise InputError("the time never advances. Check which column is the time.")
        self.period_s = span_s / (self.n_samples - 1)
        self.duration_s = self.period_s * self.n_samples
        self.deepest_level = math.ceil(math.log(stride, stream.DECIMATION))

    def blocks(self, length: int = stream.SEGMENT) -> Iterator[FloatArray]:
        for start in range(0, self.n_samples, length):
            yield self._read(start, min(length, self.n_samples - start))

    def scattered(self) -> FloatArray:
        """A segment's worth of untouched samples from all over, at uneven steps so that none aliases."""
        stride, rng = math.ceil(self.n_samples / stream.LONGEST_SEGMENT), np.random.default_rng(0)
        picks = []
        for block in self.blocks(stride * max(stream.SEGMENT // stride, 1)):
            starts = np.arange(0, block.shape[1], stride)
            picks.append(
                block[:, np.minimum(starts + rng.integers(stride, size=len(starts)), block.shape[1] - 1)]
            )
        return np.hstack(picks)

    def cycles_apart(self, one_hz: float, other_hz: float) -> float:
        """Over the record, once both are folded below the Nyquist frequency."""
        one, other = (abs((f * self.period_s + 0.5) % 1 - 0.5) for f in (one_hz, other_hz))
        return abs(one - other) * self.n_samples

    def _read(self, start: int, count: int) -> FloatArray:
        self._file.seek((self._first + start) * 24)
        return np.frombuffer(self._file.read(count * 24)).reshape(-1, 3).T


def _active_part(current_a: FloatArray) -> tuple[int, int]:
    """Leaves out a rest before and after: a level spell far longer than any within the excitation."""
    tolerance = 0.1 * float(np.ptp(np.quantile(current_a, [0.005, 0.995])))
    rests = []
    for signal in (current_a, current_a[::-1]):
        moved = np.flatnonzero(np.abs(signal - np.median(signal[:5])) > tolerance)
        inner = np.diff(moved).max(initial=0)
        rests.append(int(moved[0]) if len(moved) and moved[0] > 1.5 * inner + 4 and inner > 1 else 0)
        if len(moved) and inner <= 1 and moved[0] > 4:  # The excitation rides on a bias, or is a mere step.
            rests[-1] = int(moved[0]) if np.ptp(signal[: moved[0]]) < tolerance / 2 else 0
    first, stop = rests[0], len(current_a) - rests[1]
    return (first, stop) if stop - first >= 2 * MIN_SAMPLES else (0, len(current_a))


def _detect(record: _Spool) -> list[float]:
    """Looks for each rate's own tones in its liveliest segment. Strongest first."""
    liveliest: dict[int, FloatArray] = {}

    def keep(level: int, segment: FloatArray) -> None:
        if level not in liveliest or segment[0].std() > 1.1 * liveliest[level][0].std():
            liveliest[level] = segment

    cascade = stream.Cascade(record.deepest_level + 1, keep)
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
            if min(low, record.deepest_level) <= level <= high and not known:
                amplitudes[frequency] = amplitude / stream.filter_gain(frequency, record.period_s, level)
    weakest = WEAKEST_TONE * max(amplitudes.values(), default=0)
    return [f for f in sorted(amplitudes, key=lambda f: -amplitudes[f]) if amplitudes[f] >= weakest]


def _as_played(frequency_hz: float, found: Sequence[float], record: _Spool) -> float:
    """The given frequency, unless the record shows that the source's clock ran a little fast or slow."""
    if frequency_hz * record.duration_s < FEWEST_CYCLES:
        raise InputError(
            f"the record lasts {format_duration(record.duration_s)}, which is less than one cycle at "
            f"{format_si(frequency_hz, 'Hz')}. Check the frequency and the unit of time."
        )
    nearest = min(found, key=lambda f: abs(f - frequency_hz), default=frequency_hz)
    miss_hz = abs(nearest - frequency_hz)
    return nearest if 0.1 / record.duration_s < miss_hz < 0.02 * frequency_hz else frequency_hz


def _is_sinusoidal(found: Sequence[float]) -> bool:
    """False where the tones are harmonics of the strongest, as in a square wave."""
    orders = np.array(found) / found[0] if found else np.ones(1)
    return not (len(orders) > 1 and np.abs(orders - np.rint(orders)).max() < 0.01 and orders.min() > 0.99)


def _estimate(record: _Spool, frequencies_hz: Sequence[float], sinusoidal: bool) -> list[Tone]:
    current_a, voltage_v, time_s = record.scattered()
    glance = estimate(current_a, voltage_v, stream.timing_of(time_s), frequencies_hz, sinusoidal=sinusoidal)
    # Filters would blur the rails of a clipped record, and so prevent its repair.
    if len(time_s) == record.n_samples or glance[0].doubts & PointFlag.CLIPPED:
        return glance
    whole = stream.Stream(
        frequencies_hz, record.period_s, sinusoidal=sinusoidal, deepest_level=record.deepest_level
    )
    for block in record.blocks():
        whole.feed(*block)
    return whole.finish()
