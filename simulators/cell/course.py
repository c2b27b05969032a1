"""What a cell does under one load, as a function of time.

The model is run ahead in stretches, on a grid that depends on the load alone, and every reading is
interpolated on that grid. So a reading is cheap, and the same however often the cell is read.
"""

import math
from bisect import bisect_right
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any, NamedTuple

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
    Trail,
)
from .time_grid import KNOTS_PER_STRETCH, MOST_KNOTS, growing_offsets, longest_step_s
from .varying_loads import Leg, Trial, VaryingLoad

TIME, CURRENT, VOLTAGE, CHARGE, TEMPERATURE = range(5)


class _Stretch(NamedTuple):
    start_s: float
    snapshot: Mapping[str, Any]
    conditions: Conditions
    offsets_s: FloatArray
    load: Load


class Course:
    def __init__(
        self, model: CellModel, load: SteadyLoad | VaryingLoad, start_s: float, conditions: Conditions
    ) -> None:
        """Begins at the model's present state, and has the use of the model from then on."""
        self.load = load
        self.start_s = start_s
        self.conditions = conditions
        self._room = np.empty((5, MOST_KNOTS + 1))
        self._knots = self._room[:, :0]
        self._model = model
        self._stretches: list[_Stretch] = []
        self._next_snapshot = model.snapshot()
        self._changed_s = start_s
        self._span = (0.0, 0.0, [0.0] * 5, [0.0] * 5)
        self._trail: tuple[_Stretch | None, Trail | None] = (None, None)

    @property
    def knots(self) -> FloatArray:
        """Rows `TIME` to `TEMPERATURE`, as far as they are known. Charge counts from `start_s`."""
        if not self._stretches:  # the rest between two steps is mostly never looked at
            self.extend()
        return self._knots

    @property
    def known_until_s(self) -> float:
        return float(self.knots[TIME, -1])

    def extend(self) -> None:
        """Run the model one stretch further."""
        begun = bool(self._stretches)
        start_s = self.known_until_s if begun else self.start_s
        self._model.restore(self._next_snapshot)
        load, offsets, trace = self._next_leg(start_s)
        self._stretches.append(_Stretch(start_s, self._next_snapshot, self.conditions, offsets, load))
        self._trail = self._stretches[-1], self._model.trail()
        fresh = np.array([start_s + offsets, *trace])
        self._next_snapshot = self._model.snapshot()
        if not begun:
            self._put(0, fresh[:, :1])
            self.knots[[TIME, CHARGE], 0] = start_s, 0.0
        fresh[CHARGE] += self.knots[CHARGE, -1]
        self._put(self.knots.shape[1], fresh)

    def at(self, time_s: float) -> tuple[float, float, float, float]:
        """Current, voltage, charge and temperature."""
        start, end, left, slope = self._span
        if not start <= time_s < end:
            start, end, left, slope = self._span = self._span_around(time_s)
        since = time_s - start
        return (
            left[1] + slope[1] * since,
            left[2] + slope[2] * since,
            left[3] + slope[3] * since,
            left[4] + slope[4] * since,
        )

    def sample(self, quantity: int, times_s: FloatArray) -> FloatArray:
        """At rising times."""
        self._cover(times_s[-1])
        values: FloatArray = np.interp(times_s, self.knots[TIME], self.knots[quantity])
        return values

    def sample_all(self, times_s: FloatArray) -> list[FloatArray]:
        """Current, voltage, charge and temperature, at rising times."""
        self._cover(times_s[-1])
        knots_s, *rows = self.knots
        if isinstance(self.load, ConstantCurrent):
            amps = self.load.current_a
            charge_ah = (times_s - self.start_s) * (amps / 3600)
            volts, celsius = (np.interp(times_s, knots_s, self.knots[row]) for row in (VOLTAGE, TEMPERATURE))
            return [np.full(len(times_s), float(amps)), volts, charge_ah, celsius]
        return [np.interp(times_s, knots_s, row) for row in rows]

    def sample_smoothly(self, quantity: int, times_s: FloatArray) -> FloatArray:
        """By cubics through four knots, since an estimator would take the corners of `sample` for signal."""
        self._cover(times_s[-1])
        self._cover(self.knots[TIME, self.knots[TIME].searchsorted(times_s[-1], "right")])
        knots_s, values = self.knots[TIME], self.knots[quantity]
        first = np.maximum(knots_s.searchsorted(times_s, "right") - 2, 0)
        near = slice(first[0], first[-1] + 4)
        knots_s, differences, first = knots_s[near], [values[near]], first - first[0]
        for order in (1, 2, 3):
            differences.append(np.diff(differences[-1]) / (knots_s[order:] - knots_s[:-order]))
        smooth: FloatArray = differences[3][first]
        for order in (2, 1, 0):
            smooth = smooth * (times_s - knots_s[first + order]) + differences[order][first]
        return smooth

    def model_at(self, time_s: float) -> CellModel:
        """The model, put in its state at that time until the course is next used."""
        stretch = self._stretch_at(time_s)
        if passed := self._passed_through(stretch, time_s):
            self._model.restore(passed)
        else:
            _replay(self._model, stretch, time_s)
        return self._model

    def change(self, conditions: Conditions, time_s: float) -> None:
        """Forget what was foreseen after `time_s`, and go on under other conditions."""
        knot = np.array([time_s, *self.at(time_s)])
        self._next_snapshot = self.model_at(time_s).snapshot()
        self._stretches = [stretch for stretch in self._stretches if stretch.start_s <= time_s]
        self._put(int(self.knots[TIME].searchsorted(time_s)), knot[:, None])
        self._span = (0.0, 0.0, *self._span[2:])
        # The air acts slowly, so the grid need not start again from its finest.
        self._changed_s = max(self._changed_s, time_s - 30)
        self.conditions = conditions
        self.extend()

    def save(self, time_s: float) -> dict[str, Any]:
        """JSON values for `restore_saved`, had without running a slow model."""
        stretch = self._stretch_at(time_s)
        passed = self._passed_through(stretch, time_s)
        for_s = 0.0 if passed else time_s - stretch.start_s
        saved = {"model": passed or stretch.snapshot, "conditions": list(stretch.conditions), "for_s": for_s}
        if not isinstance(stretch.load, SampledCurrent):
            return {**saved, "load": asdict(stretch.load)}
        used = slice(int(stretch.offsets_s.searchsorted(for_s)) + 1)
        return {**saved, "sampled": [stretch.offsets_s[used].tolist(), stretch.load.current_a[used].tolist()]}

    def _cover(self, time_s: float) -> None:
        while self.knots[TIME, -1] <= time_s:
            self.extend()

    def _passed_through(self, stretch: _Stretch, time_s: float) -> Mapping[str, Any] | None:
        """The snapshot at that time, if the model has kept the states of a steady stretch."""
        offsets_s, for_s = stretch.offsets_s, time_s - stretch.start_s
        after, is_steady = int(offsets_s.searchsorted(for_s)), not isinstance(stretch.load, SampledCurrent)
        if not (0 < after < len(offsets_s) and is_steady and (trail := self._trail_of(stretch))):
            return None
        before_s, after_s = offsets_s[after - 1 : after + 1].tolist()
        return trail(after - 1, (for_s - before_s) / (after_s - before_s))

    def _trail_of(self, stretch: _Stretch) -> Trail | None:
        """Only one is kept. Another is worked out again, so that no state depends on how far anyone has looked."""
        kept, trail = self._trail
        if trail and kept is not stretch:
            self._model.restore(stretch.snapshot)
            self._model.advance(stretch.load, stretch.offsets_s, stretch.conditions)
            self._trail = stretch, self._model.trail()
        return self._trail[1]

    def _stretch_at(self, time_s: float) -> _Stretch:
        if not self._stretches and time_s <= self.start_s and self.load == OPEN_CIRCUIT:
            return _Stretch(self.start_s, self._next_snapshot, self.conditions, np.empty(0), OPEN_CIRCUIT)
        self._cover(time_s)
        return self._stretches[max(bisect_right(self._stretches, time_s, key=lambda s: s.start_s) - 1, 0)]

    def _span_around(self, time_s: float) -> tuple[float, float, list[float], list[float]]:
        self._cover(time_s)
        right = max(int(self.knots[TIME].searchsorted(time_s, "right")), 1)
        before, after = self.knots[:, right - 1 : right + 1].T.tolist()
        width = after[TIME] - before[TIME]
        return (
            before[TIME],
            after[TIME],
            before,
            [(b - a) / width for a, b in zip(before, after, strict=True)],
        )

    def _put(self, first: int, knots: FloatArray) -> None:
        """Replace the knots from `first` on. Room doubles, so that a long table is not copied over and over."""
        end = first + knots.shape[1]
        if end > self._room.shape[1]:
            self._room = np.empty((5, 2 * end))
            self._room[:, :first] = self._knots[:, :first]
        self._room[:, first:end] = knots
        self._knots = self._room[:, :end]

    def _next_leg(self, start_s: float) -> Leg:
        load, begun = self.load, bool(self._stretches)
        amps, volts = self.knots[CURRENT : VOLTAGE + 1, -1].tolist() if begun else (math.nan, math.nan)
        if isinstance(load, VaryingLoad):
            return load.next_leg(Trial(self._model, self.conditions), start_s - self.start_s, amps, volts)
        if isinstance(load, ConstantCurrent):
            amps = load.current_a
        elif not begun:
            amps = load.max_current_a
        elapsed_s, longest_s = round(start_s - self._changed_s, 6), longest_step_s(self._model.cell, amps)
        offsets = growing_offsets(elapsed_s, longest_s, self._model.grid(load))
        return Leg(load, offsets, self._model.advance(load, offsets, self.conditions))


def restore_saved(model: CellModel, saved: Mapping[str, Any]) -> None:
    """Put `model` in the state that `Course.save` gave as `saved`."""
    load: Load
    if "sampled" in saved:
        offsets, amps = np.array(saved["sampled"])
        load = SampledCurrent(amps)
    else:
        load = (ConstantCurrent if "current_a" in saved["load"] else ConstantVoltage)(**saved["load"])
        offsets = saved["for_s"] * np.geomspace(1e-4, 1, KNOTS_PER_STRETCH)
    _replay(
        model, _Stretch(0.0, saved["model"], Conditions(*saved["conditions"]), offsets, load), saved["for_s"]
    )


def _replay(model: CellModel, stretch: _Stretch, time_s: float) -> None:
    model.restore(stretch.snapshot)
    if (offset := time_s - stretch.start_s) > 0:
        load, offsets = stretch.load, np.append(stretch.offsets_s[stretch.offsets_s < offset], offset)
        if isinstance(load, SampledCurrent):
            load = SampledCurrent(np.interp(offsets, stretch.offsets_s, load.current_a))
        model.skip(load, offsets, stretch.conditions)
