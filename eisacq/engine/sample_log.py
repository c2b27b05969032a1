"""Turns readings into rows of the samples table, thinned as the step's `record` says."""

import math
from itertools import filterfalse

import numpy as np

from eisacq.arrays import BoolArray, FloatArray, Table
from eisacq.readings import Readings
from eisacq.samples import BASE_COLUMNS, sample_dtype
from eisacq.steps.fields import Logging
from eisacq.steps.setting import SUPERVISION_PERIOD_S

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
        self._logging: Logging | None = None
        self._last_kept: tuple[float, float, float] | None = None
        self._start_s = 0.0
        self._last_slot = -1.0
        self._held_back: FloatArray | None = None

    def begin(self, start_s: float, logging: Logging | None) -> None:
        """From now on keep the rows that `logging` asks for; with None, all of them."""
        self.end()
        self._start_s, self._last_slot, self._last_kept = start_s, -1.0, None
        self._logging = logging if logging and logging.interval_s > SUPERVISION_PERIOD_S else None

    def add(self, readings: Readings, origin_s: float, charge_before_ah: float, step: int) -> None:
        if len(readings.time_s) == 1:
            self._add_one(readings, origin_s, charge_before_ah, step)
            return
        time_s = readings.time_s - origin_s
        if time_s[0] < self._last_time_s:  # two instruments took turns, and one reported late
            time_s = np.maximum(time_s, self._last_time_s)
        self._last_time_s = time_s[-1]
        is_last_kept = True
        if self._logging is not None:
            wanted = self._wanted(self._logging, time_s, readings)
            is_last_kept, wanted[-1] = bool(wanted[-1]), True
            readings, time_s = readings[wanted], time_s[wanted]
        rows = np.empty((len(readings), _FIRST_EXTRA + self._n_blocks + self._n_sensors))
        rows[:, 0] = time_s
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
        self._keep(rows if is_last_kept else rows[:-1])
        self._held_back = None if is_last_kept else rows[-1:]

    def _add_one(self, readings: Readings, origin_s: float, charge_before_ah: float, step: int) -> None:
        """Hardware is polled a row at a time, where plain floats are several times faster."""
        self._last_time_s = time_s = max(readings.time_s.item() - origin_s, self._last_time_s)
        sensors = [] if readings.temperatures_c is None else readings.temperatures_c[0].tolist()
        blocks = [] if readings.blocks_v is None else readings.blocks_v[0, : self._n_blocks].tolist()
        hottest = max(filterfalse(math.isnan, sensors), default=math.nan)
        row = [time_s, readings.current_a.item(), readings.voltage_v.item()]
        row += [readings.charge_ah.item() + charge_before_ah, hottest, step, *blocks]
        row += [math.nan] * (self._n_blocks - len(blocks))
        if self._n_sensors:
            row += sensors or [math.nan] * self._n_sensors
        rows = np.array([row])
        if self._logging is None or self._wanted(self._logging, rows[:, 0], readings)[0]:
            self._keep(rows)
            self._held_back = None
        else:
            self._held_back = rows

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

    def _wanted(self, logging: Logging, time_s: FloatArray, readings: Readings) -> BoolArray:
        if logging.voltage or logging.current:
            return self._changed(logging, time_s, readings)
        if len(time_s) == 1:
            slot = math.floor((time_s.item() - self._start_s) / logging.every + 1e-6)
            is_fresh, self._last_slot = slot > self._last_slot, slot
            return np.array([is_fresh])
        slots = np.floor((time_s - self._start_s) / logging.every + 1e-6)
        fresh = slots > self._last_slot
        fresh[1:] = slots[1:] > slots[:-1]
        self._last_slot = slots[-1]
        return fresh

    def _changed(self, logging: Logging, time_s: FloatArray, readings: Readings) -> BoolArray:
        """Each is measured from the last row that was kept."""
        every_s, step_a, step_v = (
            logging.interval_s - 1e-6,
            logging.current or math.inf,
            logging.voltage or math.inf,
        )
        wanted = np.zeros(len(time_s), dtype=bool)
        kept_s, kept_a, kept_v = self._last_kept or (-math.inf, 0.0, 0.0)
        rows = zip(time_s.tolist(), readings.current_a.tolist(), readings.voltage_v.tolist(), strict=True)
        for row, (now_s, amps, volts) in enumerate(rows):
            if now_s - kept_s >= every_s or abs(amps - kept_a) >= step_a or abs(volts - kept_v) >= step_v:
                wanted[row], kept_s, kept_a, kept_v = True, now_s, amps, volts
        self._last_kept = kept_s, kept_a, kept_v
        return wanted
