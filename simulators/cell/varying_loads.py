"""Loads that change as they go: CCCV, power, resistance, tables and ramps.

Each is worked out, a stretch at a time, from the plain loads that every cell model takes.
"""

import math
from abc import ABC, abstractmethod
from typing import Literal, NamedTuple

import numpy as np

from eisacq.arrays import FloatArray

from .model import (
    OPEN_CIRCUIT,
    CellModel,
    Conditions,
    ConstantCurrent,
    ConstantVoltage,
    Load,
    SampledCurrent,
    SteadyLoad,
    Trace,
)
from .time_grid import KNOTS_PER_STRETCH, growing_offsets, longest_step_s

_SAME_TIME_S = 1e-7
_WRONG_WAY_SHARE = 1e-4
_EDGE_S = 1e-4
"""The current takes this long to change from one row of a table to the next."""
_ROWS_PER_STRETCH = 32
_KNOTS_IN_A_ROW_S = np.concatenate([0.01 * 2.0 ** np.arange(7), 1.15 ** np.arange(80)])
_CURRENT_TOLERANCE = 2e-4
_UNDAMPED_ROUNDS, _MOST_ROUNDS = 4, 30
_LEAST_RAMP_KNOTS, _RAMP_KNOTS_PER_STRETCH, _LARGEST_RAMP_STEP_V = 100, 25, 0.005


class Leg(NamedTuple):
    """One stretch: a plain load that has the same effect, the times since its start, and what the cell did."""

    load: Load
    offsets_s: FloatArray
    trace: Trace


class Trial:
    """Runs a model from one state as often as needed. The model stays where the last run left it."""

    def __init__(self, model: CellModel, conditions: Conditions) -> None:
        self.model, self.conditions = model, conditions
        self._snapshot = model.snapshot()

    def offsets_s(self, load: SteadyLoad, elapsed_s: float, current_a: float) -> FloatArray:
        """The times of a stretch from the state, `elapsed_s` after `load` began."""
        self.model.restore(self._snapshot)
        return growing_offsets(elapsed_s, longest_step_s(self.model.cell, current_a), self.model.grid(load))

    def run(self, load: Load, offsets_s: FloatArray) -> Leg:
        """What the cell does under `load`, at these times since the state."""
        self.model.restore(self._snapshot)
        return Leg(load, offsets_s, self.model.advance(load, offsets_s, self.conditions))


class VaryingLoad(ABC):
    """It serves one course only."""

    @abstractmethod
    def next_leg(self, trial: Trial, elapsed_s: float, current_a: float, voltage_v: float) -> Leg:
        """The stretch that begins `elapsed_s` after the start, where the cell has this current and voltage.

        Both are NaN at the start. The model must be left at the end of the stretch.
        """


class CurrentThenVoltage(VaryingLoad):
    """CCCV. The current never changes its direction, even if the cell starts beyond the voltage."""

    def __init__(self, current_a: float, voltage_v: float) -> None:
        self._current_a, self._voltage_v = current_a, voltage_v
        self._sign = math.copysign(1, current_a)
        self._held_from_s = math.inf

    def next_leg(self, trial: Trial, elapsed_s: float, current_a: float, voltage_v: float) -> Leg:
        if elapsed_s < self._held_from_s - _SAME_TIME_S and (leg := self._rise(trial, elapsed_s, voltage_v)):
            return leg
        hold = ConstantVoltage(self._voltage_v, abs(self._current_a))
        held_s = round(elapsed_s - self._held_from_s, 6)
        offsets_s = trial.offsets_s(hold, held_s, current_a if elapsed_s else self._current_a)
        leg = trial.run(hold, offsets_s)
        wrong_way = leg.trace.current_a / self._current_a < -_WRONG_WAY_SHARE
        if wrong_way[0]:
            return trial.run(OPEN_CIRCUIT, offsets_s[: len(offsets_s) // 5])
        return trial.run(leg.load, offsets_s[: wrong_way.argmax()]) if wrong_way.any() else leg

    def _rise(self, trial: Trial, elapsed_s: float, voltage_v: float) -> Leg | None:
        """Constant current, up to the moment of reaching the voltage. None if that moment is now."""
        steady = ConstantCurrent(self._current_a)
        leg = trial.run(steady, offsets_s := trial.offsets_s(steady, elapsed_s, self._current_a))
        excess_v = self._sign * (np.append(voltage_v, leg.trace.voltage_v) - self._voltage_v)
        if not (reached := excess_v[1:] >= 0).any():
            self._held_from_s = math.inf
            return leg
        row, reached_s = int(reached.argmax()), 0.0
        if excess_v[row] < 0:
            reached_s = float(np.interp(0, excess_v[row : row + 2], np.append(0, offsets_s)[row : row + 2]))
        self._held_from_s = elapsed_s + reached_s
        if reached_s < _SAME_TIME_S:
            return None
        return trial.run(leg.load, np.append(offsets_s[offsets_s < reached_s - _SAME_TIME_S], reached_s))


class Demand(VaryingLoad):
    """A current, power or conductance for each of `times_s`, which rise from zero. The last holds for ever.

    With `is_ramp`, the values are joined by straight lines. No more than `max_current_a` flows.
    """

    def __init__(
        self,
        quantity: Literal["current", "power", "conductance"],
        times_s: FloatArray,
        values: FloatArray,
        max_current_a: float,
        is_ramp: bool = False,
    ) -> None:
        changes = np.append(True, is_ramp | (values[1:] != values[:-1]))
        self._times_s, self._values = times_s[changes], values[changes]
        self._quantity, self._max_current_a, self._is_ramp = quantity, max_current_a, is_ramp
        self._edge_s = min(_EDGE_S, float(np.diff(self._times_s).min(initial=math.inf)) / 10)

    def next_leg(self, trial: Trial, elapsed_s: float, current_a: float, voltage_v: float) -> Leg:
        longest_s = longest_step_s(trial.model.cell, self._max_current_a)
        if self._is_ramp and elapsed_s < self._times_s[-1]:  # its charge is a curve, and is interpolated too
            longest_s = min(longest_s, self._times_s[-1] / _LEAST_RAMP_KNOTS)
        times_s = self._knots_s(elapsed_s, longest_s)
        offsets_s = times_s - elapsed_s
        if self._is_ramp:
            values = np.interp(times_s, self._times_s, self._values)
        else:
            values = self._values[self._times_s.searchsorted(times_s, "right") - 1]
        if self._quantity == "current":
            return self._run(trial, self._current_a(values, 1.0), offsets_s, values)
        if math.isnan(voltage_v):
            voltage_v = float(trial.run(OPEN_CIRCUIT, offsets_s[:1]).trace.voltage_v[0])
        return self._settle(trial, self._current_a(values, voltage_v), offsets_s, values)

    def _settle(self, trial: Trial, amps: FloatArray, offsets_s: FloatArray, values: FloatArray) -> Leg:
        """The current follows the voltage, which follows the current. They settle from the front of the stretch."""
        for number in range(1, _MOST_ROUNDS + 1):
            leg = self._run(trial, amps, offsets_s, values)
            wanted_a = self._current_a(values, leg.trace.voltage_v)
            unsettled = np.abs(wanted_a - amps) > _CURRENT_TOLERANCE * np.abs(wanted_a)
            if not unsettled.any():
                return leg
            n_settled = max(int(unsettled.argmax()), 1)
            if number >= _UNDAMPED_ROUNDS and n_settled > len(amps) / 3:
                break
            share = 1 / max(number - _UNDAMPED_ROUNDS + 1, 1)
            if self._quantity == "power":  # a geometric mean is exact for a plain resistor
                amps = np.sign(values) * np.abs(amps) ** (1 - share) * np.abs(wanted_a) ** share
            else:
                amps = amps + share * (wanted_a - amps)
        return self._run(trial, amps[:n_settled], offsets_s[:n_settled], values[:n_settled])

    def _run(self, trial: Trial, amps: FloatArray, offsets_s: FloatArray, values: FloatArray) -> Leg:
        leg = trial.run(SampledCurrent(amps), offsets_s)
        if not self._is_ramp and len(edges := np.flatnonzero(values[1:] != values[:-1])):
            # A cycler's readings do not show the inductive spike of an edge, so its neighbours stand in.
            volts = leg.trace.voltage_v
            volts[edges] = volts[np.maximum(edges - 1, 0)]
            volts[edges + 1] = volts[np.minimum(edges + 2, len(volts) - 1)]
        return leg

    def _current_a(self, values: FloatArray, voltage_v: float | FloatArray) -> FloatArray:
        if self._quantity != "current":
            volts = np.maximum(voltage_v, 1e-9)
            values = values / volts if self._quantity == "power" else values * volts
        return np.clip(values, -self._max_current_a, self._max_current_a)

    def _knots_s(self, elapsed_s: float, longest_s: float) -> FloatArray:
        """Times since the start. They are close after each row begins, and two stand on each side of an edge."""
        edge_s = self._edge_s
        first = int(self._times_s.searchsorted(elapsed_s + 3 * edge_s, "right")) - 1
        bounds_s = np.append(self._times_s[first : first + _ROWS_PER_STRETCH + 1], math.inf)
        bounds_s = bounds_s[: _ROWS_PER_STRETCH + 1]
        regular_s = elapsed_s + longest_s * np.arange(1, KNOTS_PER_STRETCH + 1)
        starts_s = bounds_s[:-1][bounds_s[:-1] <= regular_s[-1]]
        ends_s = bounds_s[1 : len(starts_s) + 1]
        early_s = starts_s[:, None] + _KNOTS_IN_A_ROW_S
        inner_s = np.append(early_s[early_s < np.minimum(ends_s, regular_s[-1])[:, None]], regular_s)
        inner_s = np.unique(inner_s[(inner_s < ends_s[-1]) & (inner_s > starts_s[0])])
        rows = starts_s.searchsorted(inner_s, "right") - 1
        is_clear = (inner_s > starts_s[rows] + 2 * edge_s) & (inner_s < ends_s[rows] - 3 * edge_s)
        is_clear &= np.diff(inner_s, prepend=-math.inf) > edge_s
        edges_s = (starts_s[:, None] + edge_s * np.arange(-2, 2)).ravel()
        last_s = ends_s[-1:][ends_s[-1:] <= regular_s[-1] + 3 * edge_s] - 2 * edge_s
        knots_s = np.sort(np.concatenate([inner_s[is_clear], edges_s, last_s]))
        return knots_s[knots_s > elapsed_s + min(_SAME_TIME_S, edge_s / 2)]


class VoltageRamp(VaryingLoad):
    """A straight line from one voltage to another over `duration_s`, drawing at most `max_current_a`."""

    def __init__(self, from_v: float, to_v: float, duration_s: float, max_current_a: float) -> None:
        self._max_current_a = max_current_a
        self._step_s = duration_s / max(abs(to_v - from_v) / _LARGEST_RAMP_STEP_V, _LEAST_RAMP_KNOTS)
        # The line runs one step further, so that no reading is interpolated across its corner.
        end_s = duration_s + self._step_s
        self._line = (0.0, end_s), (from_v, from_v + (to_v - from_v) * end_s / duration_s)

    def next_leg(self, trial: Trial, elapsed_s: float, current_a: float, voltage_v: float) -> Leg:
        model = trial.model
        longest_s = min(self._step_s, 4 * longest_step_s(model.cell, current_a if elapsed_s else 0.0))
        steps_s = max(elapsed_s / 2, min(1e-3, longest_s)) * 1.5 ** np.arange(_RAMP_KNOTS_PER_STRETCH)
        offsets_s = np.cumsum(steps_s := np.minimum(steps_s, longest_s))
        targets_v = np.interp(elapsed_s + offsets_s, *self._line).tolist()
        parts = [
            model.advance(ConstantVoltage(volts, self._max_current_a), step_s, trial.conditions)
            for volts, step_s in zip(targets_v, steps_s[:, None], strict=True)
        ]
        amps, volts, charge_ah, celsius = np.hstack(parts)
        return Leg(SampledCurrent(amps), offsets_s, Trace(amps, volts, np.cumsum(charge_ah), celsius))
