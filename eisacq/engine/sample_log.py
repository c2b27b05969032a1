"""Turns readings into rows of the samples table, thinned to the plan's recording interval."""

import math

import numpy as np

from eisacq.arrays import FloatArray, Table
from eisacq.readings import Readings
from eisacq.samples import BASE_COLUMNS, sample_dtype

_FIRST_EXTRA = len(BASE_COLUMNS)
# Far below any instrument's resolution. It lets a replay reproduce the running sum exactly.
_CHARGE_DECIMALS = 12


class SampleLog:
    def __init__(self, n_blocks: int, n_sensors: int, last_time_s: float = -math.inf) -> None:
        self.dtype = sample_dtype(n_blocks, n_sensors)
        self.n_rows = 0
        self._n_blocks = n_blocks
        self._n_sensors = n_sensors if n_sensors > 1 else 0
        self._blocks: list[FloatArray] = []
        self._last_time_s = last_time_s
        self._every_s = 0.0
        self._start_s = 0.0
        self._last_slot = -1.0
        self._held_back: FloatArray | None = None

    def begin(self, start_s: float, every_s: float) -> None:
        """From now on keep one row in each `every_s`; all of them when that is zero."""
        self.end()
        self._start_s, self._every_s, self._last_slot = start_s, every_s, -1.0

    def add(self, readings: Readings, origin_s: float, charge_before_ah: float, step: int) -> None:
        rows = np.empty((len(readings), _FIRST_EXTRA + self._n_blocks + self._n_sensors))
        rows[:, 0] = readings.time_s - origin_s
        rows[:, 1] = readings.current_a
        rows[:, 2] = readings.voltage_v
        rows[:, 3] = readings.charge_ah + charge_before_ah
        rows[:, 5] = step
        rows[:, _FIRST_EXTRA:] = np.nan
        if (temperatures := readings.temperatures_c) is None:
            rows[:, 4] = np.nan
        else:
            rows[:, 4] = (
                temperatures[:, 0] if temperatures.shape[1] == 1 else np.fmax.reduce(temperatures, axis=1)
            )
            if self._n_sensors:
                rows[:, -self._n_sensors :] = temperatures
        if readings.blocks_v is not None:
            width = min(self._n_blocks, readings.blocks_v.shape[1])
            rows[:, _FIRST_EXTRA : _FIRST_EXTRA + width] = readings.blocks_v[:, :width]
        if rows[0, 0] < self._last_time_s:  # two instruments took turns, and one reported late
            np.maximum(rows[:, 0], self._last_time_s, out=rows[:, 0])
        self._last_time_s = rows[-1, 0]
        self._keep(self._thinned(rows) if self._every_s else rows)

    def end(self) -> None:
        """The last reading of an action is always kept."""
        if self._held_back is not None:
            self._keep(self._held_back)
            self._held_back = None

    def take(self) -> Table | None:
        if not self._blocks:
            return None
        rows, self._blocks, self.n_rows = np.concatenate(self._blocks), [], 0
        rows[:, 3] = rows[:, 3].round(_CHARGE_DECIMALS)
        return rows.view(self.dtype)[:, 0]

    def _keep(self, rows: FloatArray) -> None:
        if len(rows):
            self._blocks.append(rows)
            self.n_rows += len(rows)

    def _thinned(self, rows: FloatArray) -> FloatArray:
        slots = np.floor((rows[:, 0] - self._start_s) / self._every_s + 1e-6)
        fresh = slots > self._last_slot
        fresh[1:] = slots[1:] > slots[:-1]
        self._last_slot = slots[-1]
        self._held_back = None if fresh[-1] else rows[-1:].copy()
        return rows[fresh]
