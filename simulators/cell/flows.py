"""The current, the charge and the level of each RC pair at given times, under one load and through a given circuit."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from eisacq.arrays import FloatArray

from .holding import HoldSolver
from .model import ConstantCurrent, ConstantVoltage, Load, SampledCurrent
from .networks import Pairs
from .relaxation import decay, ramps
from .time_grid import intervals


@dataclass(frozen=True, eq=False)
class SteppedCurrent:
    current_a: FloatArray
    """Each flows steadily up to its time."""


class Flow(NamedTuple):
    """A row for each time."""

    current_a: FloatArray
    charge_ah: FloatArray
    levels: FloatArray


class Start(NamedTuple):
    """The cell at time zero."""

    levels: FloatArray
    current_a: float
    soc: float
    capacity_ah: float


class Flows:
    def __init__(self, time_constants_s: FloatArray, hold: HoldSolver) -> None:
        self._time_constants_s, self._hold = time_constants_s, hold

    def through(self, circuit: Pairs, load: Load | SteppedCurrent, times_s: FloatArray, start: Start) -> Flow:
        if isinstance(load, ConstantCurrent):
            return self._steady(circuit, float(load.current_a), times_s, start)
        if isinstance(load, SteppedCurrent):
            return self._stepped(circuit, load.current_a, intervals(times_s), start)
        return self._ramped(circuit, load, intervals(times_s), start)

    def _steady(self, circuit: Pairs, amps: float, times_s: FloatArray, start: Start) -> Flow:
        current_a = np.full(len(times_s), amps)
        steady: float | FloatArray = amps
        if circuit.gains is not None and amps:
            if len(circuit.gains) > 1:
                return self._stepped(circuit, current_a, intervals(times_s), start)
            steady = amps * circuit.gains
        levels = decay(times_s, self._time_constants_s) * (start.levels - steady)
        levels += steady
        return Flow(current_a, current_a * times_s / 3600, levels)

    def _stepped(self, circuit: Pairs, current_a: FloatArray, intervals_s: FloatArray, start: Start) -> Flow:
        keep = decay(intervals_s, self._time_constants_s)
        levels, state = (1 - keep) * current_a[:, None], start.levels
        if circuit.gains is not None:
            levels *= circuit.gains
        for row, kept in zip(levels, keep, strict=True):
            row += kept * state
            state = row
        return Flow(current_a, np.cumsum(current_a * intervals_s) / 3600, levels)

    def _ramped(
        self, circuit: Pairs, load: ConstantVoltage | SampledCurrent, intervals_s: FloatArray, start: Start
    ) -> Flow:
        """The current runs in a straight line from each time to the next."""
        keep, by_first, by_last = ramps(intervals_s, self._time_constants_s)
        if circuit.gains is not None:
            by_first, by_last = by_first * circuit.gains, by_last * circuit.gains
        weights = np.broadcast_to(circuit.weights, keep.shape)
        if transfer := circuit.transfer:
            instant_transfer_ohm = (by_last @ transfer.weights).tolist()
            tafel_v = np.broadcast_to(transfer.tafel_v, len(keep)).tolist()
        # A row of `before` leaves out what the current at the end of its interval does, which is still unknown.
        before, carried = np.empty_like(keep), by_first.copy()
        carried[1:] += keep[1:] * by_last[:-1]
        instant_ohm = np.vecdot(weights, by_last).tolist()
        state, amps, soc, capacity_ah = start
        moved_ah, currents, charges = 0.0, [], []
        rows = zip(before, keep, carried, weights, (intervals_s / 7200).tolist(), strict=True)
        for row, (levels, kept, gains, row_weights, half_hours) in enumerate(rows):
            state = np.add(kept * state, gains * amps, levels)
            moved_ah += amps * half_hours
            if isinstance(load, SampledCurrent):
                amps = float(load.current_a[row])
            else:
                target_v = load.voltage_v - float(row_weights.dot(state))
                place = soc + moved_ah / capacity_ah, half_hours / capacity_ah
                if transfer:
                    kinetics = float(transfer.weights.dot(state)), instant_transfer_ohm[row], tafel_v[row]
                    amps = self._hold.kinetic_current(target_v, instant_ohm[row], *place, *kinetics)
                else:
                    amps = self._hold.current(target_v, instant_ohm[row], *place)
                if abs(amps) > load.max_current_a:
                    amps = math.copysign(load.max_current_a, amps)
            moved_ah += amps * half_hours
            currents.append(amps)
            charges.append(moved_ah)
        current_a = np.array(currents)
        return Flow(current_a, np.array(charges), before + by_last * current_a[:, None])
