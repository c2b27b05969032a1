"""Runs a plan on one cell. It is what the plan's steps see of the engine."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from eisacq.actions import Action, Rest
from eisacq.clock import real_sleep
from eisacq.engine.cell_run import CellRun
from eisacq.engine.cursor import Cursor, Planned
from eisacq.engine.recorder import Destination
from eisacq.engine.requests import StopRequested
from eisacq.engine.supervisor import Supervisor
from eisacq.engine.time_left import Timetable
from eisacq.engine.waits import Waits
from eisacq.errors import TripError
from eisacq.instrument import Poll
from eisacq.lab.lab import Lab
from eisacq.lab.station import Station
from eisacq.plan.plan import Plan
from eisacq.plan.tree import Block
from eisacq.records import Progress, Record
from eisacq.steps import Setting
from eisacq.steps.charge_ratings import rating_findings
from eisacq.steps.conditions import Ends
from eisacq.steps.context import Prompting
from eisacq.steps.review import review
from eisacq.steps.step import SKIPPED, Situation
from eisacq.steps.sweeping import collect_exports
from eisacq.steps.temperature import mention_drift, restore_temperature
from eisacq.store.checkpoint import Checkpoint, StepProgress

_EXPORT_CHECK_S = 600.0
_SCRIPT_POLL_S = 0.005


class PlanRun(CellRun):
    """A `StepContext`. `between_steps` may change its plan. `goes_on` is as for `Cursor`."""

    def __init__(
        self,
        plan: Plan,
        lab: Lab,
        station: Station,
        checkpoint: Checkpoint,
        to: Destination,
        timetable: Timetable | None = None,
        between_steps: Callable[["PlanRun"], None] | None = None,
        goes_on: Callable[[Block, int], bool] | None = None,
    ) -> None:
        super().__init__(lab, station, checkpoint, to, Supervisor(warn=self.warn_once))
        self.operator = lab.operator(station.name)
        self.cursor = Cursor(plan, checkpoint, station.equipment, self.warn_once, goes_on)
        self.timetable = timetable
        self.waits: Waits | None = None
        checkpoint.shares_potentiostat |= bool(
            station.potentiostat_lease and station.potentiostat_lease.is_shared
        )
        self._between_steps = between_steps
        self._was_away = checkpoint.n_steps > 0
        self._prompting: Prompting | None = None
        self._waiting_for: str | None = None
        self._exports_checked_s = -math.inf

    @property
    def plan(self) -> Plan:
        return self.cursor.plan

    def next_step(self) -> bool:
        if self._between_steps and self.checkpoint.step is None:
            self._between_steps(self)
        if (planned := self.next_planned()) is None:
            collect_exports(self)
            return self.checkpoint.cursor.finish is None and self._wait_for_more()
        self.loop.obey()
        if self._was_away and planned.step.chamber_c is None:
            restore_temperature(self)
        self._was_away = False
        self.perform(planned)
        mention_drift(self)
        return True

    def follow(self, plan: Plan, timetable: Timetable) -> None:
        """Between two steps. The steps of `plan` must have the IDs that the position names."""
        self.cursor.change_plan(plan)
        self.timetable = timetable
        self.control.is_at_end.clear()

    def _wait_for_more(self) -> bool:
        """At the plan's end, for a script. True once there is an amendment."""
        control = self.control

        def is_waiting() -> bool:
            return control.expects_more and control.amendment is None

        if is_waiting():
            self.station.give_back()
            self.recorder.save(wait=True)
            control.is_at_end.set()
        while is_waiting():
            self.loop.obey()
            if self.clock.speed is None:  # a clock with no pace stands still, so that the run repeats exactly
                real_sleep(_SCRIPT_POLL_S)
            else:
                self.drive(self.setting.rest(), lambda: self.setting.period_s if is_waiting() else 0.0)
        if control.stop_reason and control.is_at_end.is_set():
            raise StopRequested
        return control.amendment is not None and self._between_steps is not None

    def next_planned(self) -> Planned | None:
        state, most = self.checkpoint, self.checkpoint.max_steps
        if most is not None and state.step is None and state.n_steps >= most:
            if self.cursor.next(self.now()):
                state.cursor = state.cursor._replace(finish=f"the limit of {most:,} steps was reached")
            return None
        return self.cursor.next(self.now())

    def perform(self, planned: Planned) -> None:
        """Do what is left of a step."""
        step, state = planned.step, self.checkpoint
        action = self._checked_action(planned)
        if state.step is None:
            self.begin(planned, action)
        self.step.notes["drives"] = action.drives
        if action.role != "eis":
            self.station.give_back()
        state.routed = self.station.routed
        self.finish(planned, step.perform(self, action))

    def begin(self, planned: Planned, action: Action) -> None:
        step, state = planned.step, self.checkpoint
        self.cursor.count_cycle(step)
        labels = step.labels_at_start({**state.labels, **planned.labels})
        request = step.stored_request(action, self.setting)
        state.step = StepProgress(state.n_steps, step.kind, planned.leaf.step_id, self.now(), labels, request)
        state.step.results.update({"cycle": state.cycle}, **({"name": step.name} if step.name else {}))
        state.n_steps += 1
        self.recorder.update_step()

    def finish(self, planned: Planned, end_reason: str) -> None:
        if self.step.driven_s:
            self.step.results["on_s"] = self.step.driven_s
        recorded = self.recorder.update_step(end_reason)
        assert recorded is not None
        self.checkpoint.step = None
        self.cursor.finish(planned, recorded)

    def skip_step(self) -> None:
        if self.checkpoint.step is None or (planned := self.cursor.next(self.now())) is None:
            self.event("warning", "There was no step under way to skip.")
            return
        self.recorder.samples.end()
        self.event(SKIPPED, f"Step {self.step.number + 1} ({self.step.kind}) was skipped on request.")
        if planned.step.chamber_c is not None:
            self.checkpoint.soak_again = False
            if self.station.chamber_lease.withdraw(self.station.name):
                self.checkpoint.set_point = None
                self.event(
                    "warning",
                    f"The chamber was never set to {planned.step.chamber_c:g} °C for this cell. "
                    "The next steps run at whatever temperature other cells ask for.",
                )
        self.finish(planned, SKIPPED)
        self.recorder.save()

    def _checked_action(self, planned: Planned) -> Action:
        """`check` knows neither a computed set point nor a measured capacity, which moves every later C-rate."""
        step, setting = planned.step, self.setting
        if planned.is_computed and self.checkpoint.step is None:
            findings = review(step, setting, self.station.equipment)
            if not any(finding.is_error for finding in findings):
                findings = list(rating_findings(step, setting, Situation()))
            # A condition beyond the cell's window is never met, and harms nothing.
            if refusal := next((each for each in findings if each.is_error and each.key != "until"), None):
                place = planned.leaf.places.get(refusal.key, planned.leaf.place)
                raise TripError(f"{place}: a computed set point was not applied: {refusal.message}")
        action = step.action(setting)
        if (peak_a := action.peak_current_a) > action.limits.current_a * (1 + 1e-9):
            raise TripError(
                f"the step asks for {peak_a:.4g} A, above the limit of {action.limits.current_a:.4g} A"
            )
        return action

    def wait_while_paused(self) -> None:
        self.drive(self._rest_with_loose_leads(), lambda: math.inf if self.control.paused else 0.0)
        # The leads may have been off meanwhile.
        self.drive(self.setting.rest(self.setting.period_s))

    def after_lost_link(self) -> tuple[float, Rest]:
        self._was_away = True
        step = self.checkpoint.step
        leads_may_be_off = self.recorder.status == "paused" or (step and step.kind == "prompt")
        return (
            self.plan.on_link_loss.retry,
            self._rest_with_loose_leads() if leads_may_be_off else self.setting.rest(),
        )

    def when_idle(self) -> None:
        if self.checkpoint.awaited and self.now() - self._exports_checked_s > _EXPORT_CHECK_S:
            self._exports_checked_s = self.now()
            collect_exports(self)

    def time_left_s(self) -> float | None:
        own_s = self.timetable.time_left_s(self.checkpoint, self.now()) if self.timetable else None
        if self.waits is None or self.timetable is None or own_s is None:
            return own_s
        return self.waits.time_left_s(self.station, self.timetable, own_s)

    def progress(self) -> Progress:
        soc, (prompt, asks_for) = (
            self.checkpoint.soc(self.setting.capacity_ah),
            self._prompting or (None, None),
        )
        soc = None if soc is None else min(max(soc, 0.0), 1.0)
        return (
            super()
            .progress()
            ._replace(soc=soc, prompt=prompt, asks_for=asks_for, waiting_for=self._waiting_for)
        )

    def _rest_with_loose_leads(self) -> Rest:
        rest = self.setting.rest()
        return replace(rest, limits=rest.limits.for_loose_leads())

    # What steps use: see `StepContext`.

    @property
    def step(self) -> StepProgress:
        assert self.checkpoint.step is not None
        return self.checkpoint.step

    @property
    def setting(self) -> Setting:
        return self.cursor.setting

    def now(self) -> float:
        return self.recorder.now()

    def run_time(self, clock_s: float) -> float:
        return clock_s - self.recorder.origin_s

    def drive(
        self,
        action: Action,
        seconds_left: Callable[[], float] | None = None,
        watch: Callable[[Poll], None] | None = None,
        *,
        ends: Ends | None = None,
        on_borrowed: bool = False,
    ) -> Poll:
        setting = self.setting
        if ends and ends.uses("soc") and self.checkpoint.soc(setting.capacity_ah) is None:
            raise TripError("the step is to end on `soc`, and this cell's state of charge is not known")
        if ends and ends.uses("temperature") and not self.station.n_sensors:
            raise TripError("the step is to end on `temperature`, and this station has no temperature sensor")
        for name in (name for each in (ends.watched if ends else ()) for name in each.expression.names()):
            if "." in name and setting.values.get(name) is None:
                self.warn_once(
                    f"`{name}` has no value, so the condition of the {self.step.kind} that uses it is not met."
                )
        return self.loop.drive(action, setting, seconds_left, watch, ends, on_borrowed)

    def rest_until(self, end_s: float) -> None:
        if (left_s := end_s - self.now()) > 1e-6:
            self.drive(self.setting.rest(left_s))

    def wait(self, obstacle: Callable[[], str | None], every_s: float) -> None:
        def seconds_left() -> float:
            before, self._waiting_for = self._waiting_for, obstacle()
            if self._waiting_for and not before:
                self.event("waiting", f"Waiting for {self._waiting_for}.")
            return every_s if self._waiting_for else 0.0

        try:
            self.drive(self.setting.rest(), seconds_left)
        finally:
            self._waiting_for = None

    def ask(self, prompting: Prompting) -> str:
        self.checkpoint.n_answers += prompting.asks_for is not None
        answer = self.operator.ready_answer(prompting.asks_for, self.checkpoint.n_answers)
        is_rehearsed = answer is not None
        if answer is None:
            answer = self._wait_for_answer(prompting)
        self.event("confirmed", f"Confirmed: {prompting.text}", answer=answer, rehearsed=is_rehearsed)
        return answer

    def _wait_for_answer(self, prompting: Prompting) -> str:
        control = self.control
        control.answer, self._prompting = None, prompting
        try:
            self.event("prompt", prompting.text, asks_for=prompting.asks_for)
            self.recorder.save()
            with self.clock.waiting_for_a_person():
                self.drive(self._rest_with_loose_leads(), lambda: math.inf if control.answer is None else 0.0)
        finally:
            self._prompting = None
        return control.answer or ""

    def event(self, kind: str, message: str, **details: Any) -> None:
        self.recorder.event(kind, message, **details)

    def warn_once(self, message: str) -> None:
        if message not in self.checkpoint.warned:
            self.checkpoint.warned[message] = True
            self.event("warning", message)

    def emit(self, record: Record) -> None:
        self.recorder.emit(record)

    def save_before_acting(self) -> None:
        self.recorder.save_before_acting()
