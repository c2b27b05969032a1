"""A record of any length that can be read again and again. It is kept on disk once it is long."""

import math
import tempfile
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import IO, NamedTuple

import numpy as np

from eisacq.arrays import FloatArray
from eisacq.signals.stream import DECIMATION, LONGEST_SEGMENT, SEGMENT

_ROW_BYTES = 3 * 8


class Block(NamedTuple):
    """Consecutive samples, with finite values and rising times."""

    time_s: FloatArray
    current_a: FloatArray
    voltage_v: FloatArray


@dataclass(frozen=True)
class Spool:
    """A stretch of a record. What is read has the rows current, voltage and time from the record's start."""

    file: IO[bytes]
    rows: range

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def span_s(self) -> tuple[float, float]:
        return self._time_s(self.rows[0]), self._time_s(self.rows[-1])

    @property
    def period_s(self) -> float:
        return (self.span_s[1] - self.span_s[0]) / (len(self) - 1)

    @property
    def duration_s(self) -> float:
        return self.period_s * len(self)

    @property
    def deepest_level(self) -> int:
        """The first of the cascade's rates at which it is one segment."""
        return math.ceil(math.log(math.ceil(len(self) / LONGEST_SEGMENT), DECIMATION))

    def between(self, start_s: float, end_s: float) -> "Spool":
        first = bisect_left(self.rows, start_s, key=self._time_s)
        return replace(self, rows=self.rows[first : bisect_right(self.rows, end_s, key=self._time_s)])

    def blocks(self, length: int = SEGMENT) -> Iterator[FloatArray]:
        for start in range(0, len(self), length):
            yield self._read(self.rows[start : start + length])

    def scattered(self, most: int = LONGEST_SEGMENT) -> FloatArray:
        """Untouched samples from all over, at uneven steps so that nothing aliases."""
        if (stride := math.ceil(len(self) / most)) <= 1:
            return self._read(self.rows)
        rng, picks = np.random.default_rng(0), []
        for block in self.blocks(stride * max(SEGMENT // stride, 1)):
            starts = np.arange(0, block.shape[1], stride)
            chosen = np.minimum(starts + rng.integers(stride, size=len(starts)), block.shape[1] - 1)
            picks.append(block[:, chosen])
        return np.hstack(picks)

    def _time_s(self, row: int) -> float:
        return float(self._read(range(row, row + 1))[2, 0])

    def _read(self, rows: range) -> FloatArray:
        self.file.seek(rows.start * _ROW_BYTES)
        return np.frombuffer(self.file.read(len(rows) * _ROW_BYTES)).reshape(-1, 3).T


@contextmanager
def spooled(blocks: Iterable[Block]) -> Iterator[Spool]:
    with tempfile.SpooledTemporaryFile(max_size=1 << 22) as file:
        origin_s = None
        for block in blocks:
            if len(block.time_s):
                origin_s = block.time_s[0] if origin_s is None else origin_s
                rows = np.column_stack([block.current_a, block.voltage_v, block.time_s - origin_s])
                file.write(rows.astype(float).tobytes())
        yield Spool(file, range(file.tell() // _ROW_BYTES))
