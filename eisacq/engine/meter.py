"""Counts the charge, energy and time of one action into the checkpoint."""

import math

import numpy as np

from eisacq.arrays import FloatArray
from eisacq.readings import Readings
from eisacq.store.checkpoint import Checkpoint, LastReading

# The reading with which an action ends is of the cell at rest if its current has fallen below this share.
_ALREADY_OFF = 0.2


class Meter:
    def __init__(self, checkpoint: Checkpoint, origin_s: float, began_s: float) -> None:
        step = checkpoint.step
        self.began_s = began_s
        self.net_before_ah = checkpoint.net_ah
        self.moved_before_ah = step.moved_ah if step else 0.0
        self._driven_before_s = step.driven_s if step else 0.0
        self._state = checkpoint
        self._origin_s = origin_s
        self._charge_ah = 0.0
        self._voltage_v = math.nan

    def durations_s(self, readings: Readings) -> FloatArray:
        """The step's duration at each reading. Under current, only the time with the output on counts."""
        if self._state.driving or self._state.step is None:
            return self._driven_before_s + np.maximum(readings.time_s - self.began_s, 0.0)
        return readings.time_s - self._origin_s - self._state.step.start_s

    def energies_wh(self, readings: Readings) -> FloatArray:
        """The step's signed energy at each of the next readings, from the charge that was measured between them."""
        volts, step = readings.voltage_v, self._state.step
        terms = np.empty(len(readings) + 1)
        first_v = volts[0] if math.isnan(self._voltage_v) else self._voltage_v
        terms[0] = step.energy_wh if step else 0.0
        terms[1] = (readings.charge_ah[0] - self._charge_ah) * (volts[0] + first_v) / 2
        terms[2:] = np.diff(readings.charge_ah) * (volts[1:] + volts[:-1]) / 2
        # Summed in order, so that the total does not depend on how the readings were batched.
        energies: FloatArray = terms.cumsum()[1:]
        return energies

    def count(self, readings: Readings, is_last: bool) -> None:
        state, step, temperatures = self._state, self._state.step, readings.temperatures_c
        hottest = (
            None
            if temperatures is None
            else max(filter(math.isfinite, temperatures[-1].tolist()), default=None)
        )
        time_s, current_a = readings.time_s.item(-1), readings.current_a.item(-1)
        voltage_v = readings.voltage_v.item(-1)
        state.last = LastReading(time_s - self._origin_s, current_a, voltage_v, hottest)
        if step and math.isfinite(voltage_v + current_a):
            before_a = abs(step.results.get("end_current_a", 0.0))
            if not (
                is_last and state.driving and len(readings) == 1 and abs(current_a) < _ALREADY_OFF * before_a
            ):
                step.results.update(
                    end_voltage_v=voltage_v, end_current_a=current_a, end_temperature_c=hottest
                )
        if not (state.driving and math.isfinite(charge_ah := readings.charge_ah.item(-1))):
            return
        state.net_ah = self.net_before_ah + charge_ah
        if step:
            self._count_energy(readings, charge_ah, voltage_v)
            step.moved_ah = self.moved_before_ah + charge_ah
            step.driven_s = self._driven_before_s + max(time_s - self.began_s, 0.0)

    def _count_energy(self, readings: Readings, charge_ah: float, voltage_v: float) -> None:
        """A reading with no voltage leaves its charge to be counted with the next that has one."""
        step = self._state.step
        assert step is not None
        if len(readings) == 1:
            first_v = voltage_v if math.isnan(self._voltage_v) else self._voltage_v
            energy_wh = step.energy_wh + (charge_ah - self._charge_ah) * (voltage_v + first_v) / 2
        else:
            energy_wh = float(self.energies_wh(readings)[-1])
            is_known = np.isfinite(readings.voltage_v + readings.charge_ah)
            if is_known.any() and not is_known.all():
                known = readings[is_known]
                self._count_energy(known, float(known.charge_ah[-1]), float(known.voltage_v[-1]))
        if math.isfinite(energy_wh):
            step.energy_wh, self._charge_ah, self._voltage_v = energy_wh, charge_ah, voltage_v
