"""The time series of a recording, which may be too long to hold in memory."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from eisacq.arrays import Table

BASE_COLUMNS = ("time_s", "current_a", "voltage_v", "charge_ah", "temperature_c", "step")
"""`charge_ah` is net since the start, `temperature_c` the hottest sensor, `step` an index or -1."""

OUTLINE_GROUP = 1024


def sample_dtype(n_blocks: int = 0, n_sensors: int = 0) -> np.dtype[np.void]:
    """Every column is a float64. A single temperature sensor needs no column of its own."""
    blocks = [f"block_{number}_v" for number in range(1, n_blocks + 1)]
    sensors = [f"sensor_{number}_c" for number in range(1, n_sensors + 1) if n_sensors > 1]
    return np.dtype([(name, "<f8") for name in (*BASE_COLUMNS, *blocks, *sensors)])


def keep_extremes(rows: Table, group: int) -> Table:
    """From each `group` rows, the first and those where current, voltage, temperature or any block peaks."""
    starts = np.arange(0, len(rows), group)
    chosen = [starts]
    columns = [rows[name] for name in ("current_a", "voltage_v", "temperature_c")]
    if blocks := [rows[name] for name in rows.dtype.names or () if name.startswith("block_")]:
        columns += [np.fmin.reduce(blocks), np.fmax.reduce(blocks)]
    for column in columns:
        padded = np.full(len(starts) * group, np.nan)
        padded[: len(rows)] = column
        groups = padded.reshape(-1, group)
        unknown = np.isnan(groups)
        chosen.append(starts + np.where(unknown, np.inf, groups).argmin(axis=1))
        chosen.append(starts + np.where(unknown, -np.inf, groups).argmax(axis=1))
    wanted = np.zeros(len(rows), dtype=bool)
    wanted[np.concatenate(chosen)] = True
    return rows[wanted]


class Samples(ABC):
    """Rows of `sample_dtype` in time order, read on demand. An unknown value is NaN."""

    dtype: np.dtype[np.void]

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def read(self, start: int = 0, stop: int | None = None) -> Table:
        """Rows `start` to `stop`; all of them by default."""

    def blocks(
        self, start: int = 0, stop: int | None = None, size: int = 64 * OUTLINE_GROUP
    ) -> Iterator[Table]:
        """The same rows as `read`, in pieces of bounded size."""
        stop = len(self) if stop is None else min(stop, len(self))
        for first in range(start, stop, size):
            yield self.read(first, min(first + size, stop))

    def outline(self) -> Table:
        """The peaks of each `OUTLINE_GROUP` rows: enough to draw a long run. Run files store it."""
        return np.concatenate(
            [self.read(0, 0), *(keep_extremes(rows, OUTLINE_GROUP) for rows in self.blocks())]
        )


class ArraySamples(Samples):
    """Samples held in memory."""

    def __init__(self, rows: Table | None = None) -> None:
        self._rows = np.empty(0, sample_dtype()) if rows is None else rows
        self.dtype = self._rows.dtype

    @classmethod
    def from_columns(cls, time_s: ArrayLike, **columns: ArrayLike) -> "ArraySamples":
        """Columns are named as in `sample_dtype`; those left out are unknown."""
        times = np.asarray(time_s, dtype=float)
        dtype = sample_dtype(
            *(sum(name.startswith(kind) for name in columns) for kind in ("block_", "sensor_"))
        )
        rows = np.full(len(times), np.nan, dtype)
        for name, values in {"time_s": times, "step": -1, **columns}.items():
            rows[name] = values
        return cls(rows)

    def __len__(self) -> int:
        return len(self._rows)

    def read(self, start: int = 0, stop: int | None = None) -> Table:
        return self._rows[start:stop]
