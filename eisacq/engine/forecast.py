"""Forecasts a plan by running it on a noise-free simulated cell, coarsely and mostly with no sweeps."""

import math
from collections import defaultdict
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from eisacq.actions import Sweep
from eisacq.arrays import FloatArray
from eisacq.cell import LimitSettings
from eisacq.clock import VirtualClock
from eisacq.documents.problems import Problems
from eisacq.engine.coarse_instrument import CoarseInstrument
from eisacq.engine.cursor import Planned
from eisacq.engine.extrapolation import Pass, estimate_the_rest, is_steady, longest_period
from eisacq.engine.observers import RunHandle
from eisacq.engine.plan_run import PlanRun
from eisacq.engine.recorder import Destination
from eisacq.engine.requests import Control
from eisacq.engine.sample_log import SampleLog
from eisacq.engine.time_left import Timetable, elapsed_s
from eisacq.errors import InputError, SafetyError
from eisacq.expressions import Comparison
from eisacq.lab.bench import Equipment
from eisacq.lab.rehearsal import RehearsalLab
from eisacq.lab.station import Station
from eisacq.limits import UNLIMITED
from eisacq.plan.plan import Plan
from eisacq.plan.tree import Block
from eisacq.store.checkpoint import Checkpoint, Frame
from eisacq.units import format_duration

# Beyond this many steps, the remaining passes of each loop are estimated from those already run.
_STEPS_SIMULATED = 1000
# The sweeps of those passes are spread over at most this many turns at the potentiostat.
_TURNS_ESTIMATED = 100
_NO_LIMITS = LimitSettings.model_construct(
    voltage=UNLIMITED, current=math.inf, temperature=UNLIMITED, block_voltage=UNLIMITED, charge=math.inf
)


@dataclass(frozen=True)
class Forecast:
    """Time spent waiting for an operator, a chamber or a shared potentiostat is not in it."""

    start: datetime
    duration_s: float
    duration_max_s: float
    """If every sweep with a `precision` runs to its cap on cycles."""
    charged_ah: float
    discharged_ah: float
    n_steps: int
    n_spectra: int
    extrapolated: bool
    """The plan is so long that later passes of its loops were not simulated."""
    timetable: Timetable = field(repr=False)
    sweeping_s: float = 0.0
    """The part of `duration_s` that needs the potentiostat."""

    @property
    def finish(self) -> datetime | None:
        """None if that is beyond the calendar."""
        try:
            return self.start + timedelta(seconds=self.duration_s)
        except OverflowError:
            return None

    def in_words(self) -> dict[str, str]:
        """Its figures for a person to read, by their titles."""
        duration = "about " * self.extrapolated + format_duration(self.duration_s)
        if self.duration_max_s > 1.001 * self.duration_s:
            duration += f" to {format_duration(self.duration_max_s)}, as the precision needs"
        return {
            "Duration": duration,
            "Charge": f"{self.charged_ah:.4g} Ah in, {self.discharged_ah:.4g} Ah out",
            "Steps": f"{self.n_steps:,}",
            "Spectra": f"{self.n_spectra:,}",
        }


class _Forecaster:
    def __init__(
        self, plan: Plan, equipment: Equipment, start: datetime, state: Checkpoint, problems: Problems
    ) -> None:
        lab = RehearsalLab(None, [""], VirtualClock(start_s=state.time_s, utc=start), 0)
        quiet = {"noise": False, "faults": (), "model": "ecm", "parameter_set": None}
        lab.place_cell("", plan.cells[state.cell], plan.simulation.model_copy(update=quiet))
        self._instrument = CoarseInstrument(lab.simulation.instrument(""), equipment)
        station = Station(
            "", Equipment(self._instrument, self._instrument), lab.clock, plan.cells[state.cell].blocks
        )
        to = Destination(RunHandle("", Path(), True, Control()), SampleLog(0, 0), 0.0)
        self._run = PlanRun(plan, lab, station, state, to, goes_on=self._goes_on)
        self._state = state
        self._problems = problems
        self._skipped = np.zeros(7)
        self._charged_ah = self._discharged_ah = 0.0
        self._passes: dict[tuple[Frame, ...], list[Pass]] = defaultdict(list)
        self._first_step = state.n_steps
        self._has_lost_its_limits = False
        self.extrapolated = False
        self.timetable = Timetable()
        self.timetable.mark(
            state.n_steps - (state.step is not None), state.time_s - elapsed_s(state, state.time_s)
        )

    def totals(self) -> FloatArray:
        """Duration, slack, time in sweeps, charged, discharged, steps and spectra."""
        times_s = (self._run.now(), self._instrument.slack_s, self._instrument.sweeping_s)
        counts = (self._charged_ah, self._discharged_ah, self._state.n_steps, self._state.n_spectra)
        return self._skipped + np.array([*times_s, *counts], np.float64)

    def walk(self) -> None:
        try:
            while planned := self._run.next_planned():
                self._step(planned)
        except InputError as error:
            self._problems.warn(
                self._run.plan.keys.place,
                f"on the simulated cell the run fails, and the forecast ends there: {error}",
            )

    def _mark(self) -> None:
        self.timetable.mark(self._state.n_steps + self._skipped[5], self._run.now() + self._skipped[0])

    def _goes_on(self, block: Block, number: int) -> bool:
        """Called before each pass of a loop but its first."""
        frames, run = self._state.cursor.frames, self._run
        passes = self._passes[*frames[:-1], Frame(block.node_id, 0)]
        margin = math.nan
        if isinstance(block.until, Comparison):
            sides = [side.value(run.setting.scope) for side in block.until.parts()]
            margin = math.nan if any(isinstance(side, str) for side in sides) else float(sides[0] - sides[1])
        passes.append(Pass(self.totals(), margin))
        if self._state.max_steps is not None and self._state.max_steps <= 20 * _STEPS_SIMULATED:
            return True
        # The passes of a `for_each` differ, so they are the last to be left out. An inner loop runs on, since
        # the cell does not age in a pass that is left out, and the outer loop's trend would show that.
        n_done = self._state.n_steps - self._first_step + len(passes)
        budget = _STEPS_SIMULATED * (6 if block.axes else 1.5 if len(frames) > 1 else 1)
        has_seen_all = len(passes) > longest_period(block) or (
            len(passes) > 1 and n_done > 20 * _STEPS_SIMULATED
        )
        ends_the_plan = len(frames) == 1 and block is run.plan.nodes[-1]
        if not has_seen_all or not (n_done > budget or (ends_the_plan and is_steady(block, passes))):
            return True
        rest, began_s = estimate_the_rest(block, passes, block.count - number), self.timetable.times_s[-1]
        self._skipped += rest
        self.extrapolated = True
        self._mark()
        n_turns = min(math.ceil(rest[6]), _TURNS_ESTIMATED) if math.isfinite(rest[6]) else 0
        for end_s in np.linspace(began_s, began_s + rest[0], n_turns + 1)[1:].tolist():
            self.timetable.add_sweep(end_s - rest[2] / n_turns, end_s)
        return False

    def _step(self, planned: Planned) -> None:
        run, state, step = self._run, self._state, planned.step
        net_ah, began_s = state.net_ah, run.now()
        self._instrument.measures = bool(step.name)
        if not self._pass_over(planned):
            self._perform_through_trips(planned)
        if warning := step.forecast_warning(state, run.now() - began_s):
            self._problems.warn(planned.leaf.place, warning)
        self._charged_ah += max(state.net_ah - net_ah, 0.0)
        self._discharged_ah += max(net_ah - state.net_ah, 0.0)
        self._skipped[0] += self._instrument.take_unspent_s()
        self._mark()
        start_s, end_s = self.timetable.times_s[-2:]
        if step.measures_impedance:
            self.timetable.add_sweep(start_s, end_s)
        elif step.chamber_c is not None:
            self.timetable.set_points.append((start_s, step.chamber_c))

    def _pass_over(self, planned: Planned) -> bool:
        """A step that only leaves the cell alone, and whose results nobody uses, need not be performed."""
        run, state, step = self._run, self._state, planned.step
        # The first step shows whether the cell starts within its limits.
        if step.name or planned.is_computed or state.step or state.n_steps == self._first_step:
            return False
        action = step.action(run.setting)
        is_idle_sweep = isinstance(action, Sweep) and not action.bias
        idle_s = (
            self._instrument.time_sweep(action)
            if isinstance(action, Sweep) and is_idle_sweep
            else step.idle_s(action)
        )
        if idle_s is None:
            return False
        run.clock.sleep(idle_s)
        state.n_steps += 1
        state.n_spectra += step.n_spectra
        state.cursor = state.cursor._replace(is_done=True)
        return True

    def _perform_through_trips(self, planned: Planned) -> None:
        """A real cell may not trip where the simulated one does, so the forecast goes on with no limits."""
        run = self._run
        while True:
            try:
                run.perform(planned)
                return
            except SafetyError as error:
                if self._has_lost_its_limits:
                    run.station.switch_off()
                    self._state.driving = False
                    if self._state.step is None:
                        run.begin(planned, planned.step.action(run.setting))
                    run.finish(planned, "tripped")
                    return
                cause = str(error).removeprefix(f"{planned.leaf.place}: ").rstrip(".")
                self._problems.warn(
                    planned.leaf.place, f"on the simulated cell this step trips the run: {cause}."
                )
                self._has_lost_its_limits = True
                run.cursor.change_plan(replace(run.plan, limit_settings=_NO_LIMITS))
                run.cursor.next(run.now())


def forecast(
    plan: Plan,
    equipment: Equipment,
    start: datetime,
    problems: Problems,
    checkpoint: Checkpoint | None = None,
) -> Forecast:
    """From the plan's start, or from `checkpoint`. `equipment` is asked only how long its sweeps take.

    What would go wrong is added to `problems`.
    """
    state = checkpoint.copy() if checkpoint else Checkpoint()
    cell = plan.cells[state.cell]
    known = {}
    if (soc := state.soc(state.measured_capacity_ah or cell.capacity)) is not None:
        known["soc"] = min(max(soc, 0.0), 1.0)
    elif cell.capacity:
        state.soc_at_zero, state.net_ah = plan.simulation.soc, 0.0
    if state.set_point:
        known["temperature"] = state.set_point.celsius
    state.driving, state.set_point, state.awaited = False, None, {}
    forecaster = _Forecaster(
        replace(plan, simulation=plan.simulation.model_copy(update=known)), equipment, start, state, problems
    )
    before = forecaster.totals()
    forecaster.walk()
    duration_s, slack_s, sweeping_s, charged_ah, discharged_ah, n_steps, n_spectra = (
        forecaster.totals() - before
    ).tolist()
    return Forecast(
        start,
        duration_s,
        duration_s + slack_s,
        charged_ah,
        discharged_ah,
        round(n_steps),
        round(n_spectra),
        forecaster.extrapolated,
        forecaster.timetable,
        sweeping_s,
    )
