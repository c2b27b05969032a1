"""Takes one action from start to end: poll, supervise, record, and listen for a stop or a pause."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from eisacq.actions import Action, EndReason, Rest
from eisacq.engine.end_watch import EndWatch
from eisacq.engine.gaps import GapWatch
from eisacq.engine.meter import Meter
from eisacq.engine.recorder import Recorder
from eisacq.engine.requests import Control, PauseRequested, SkipRequested, StopRequested
from eisacq.engine.supervisor import Supervisor
from eisacq.engine.unseen import account_for_unseen, note_off
from eisacq.errors import LinkError, TripError
from eisacq.instrument import Poll
from eisacq.lab.lab import Lab
from eisacq.lab.station import Report, Station
from eisacq.readings import Readings
from eisacq.steps import Setting
from eisacq.steps.conditions import Ends
from eisacq.store.checkpoint import Checkpoint
from eisacq.units import format_duration

_BLOCK_SAMPLES = 1 << 14
_RESPONSE_S = 0.1
_NO_TIME_S = 1e-5
# If switching off ends this long after the last reading, the instrument is asked what it moved meanwhile.
_SLOW_SWITCH_OFF_S = 0.25


class ActionLoop:
    """`when_idle` is called at each poll while no current flows."""

    def __init__(
        self,
        station: Station,
        checkpoint: Checkpoint,
        recorder: Recorder,
        lab: Lab,
        control: Control,
        supervisor: Supervisor,
        when_idle: Callable[[], None],
    ) -> None:
        self.supervisor = supervisor
        self.gaps = GapWatch(recorder, lab.clock.now(), is_resumed=checkpoint.last is not None)
        self.outage_began_s: float | None = None
        """Set from a lost link until the step has had a reading again."""
        self._station = station
        self._state = checkpoint
        self._recorder = recorder
        self._lab = lab
        self._clock = lab.clock
        self._control = control
        self._when_idle = when_idle
        self._meter = Meter(checkpoint, recorder.origin_s, 0.0)
        self._n_stalls = len(lab.stalls())
        self._recorded_s = 0.0

    def drive(
        self,
        action: Action,
        setting: Setting | None = None,
        seconds_left: Callable[[], float] | None = None,
        watch: Callable[[Poll], None] | None = None,
        ends: Ends | None = None,
        on_borrowed: bool = False,
    ) -> Poll:
        """As `StepContext.drive`. If it raises, the caller must switch the outputs off."""
        self.obey()
        if seconds_left and seconds_left() <= _NO_TIME_S:
            return Poll(end_reason=EndReason.COMPLETED)
        self.supervisor.admit(action, self._clock.now(), lambda rest: self.drive(rest, setting))
        self._meter = Meter(self._state, self._recorder.origin_s, self._clock.now())
        end_watch = (
            EndWatch(ends, setting, self._state, self._meter) if ends and ends.watched and setting else None
        )
        self._start(
            replace(action, first_end=end_watch.first_row) if end_watch else action, setting, on_borrowed
        )
        while True:
            wait_s = self._longest_wait_s(action.sample_period_s)
            if seconds_left and (wait_s := min(wait_s, seconds_left())) <= _NO_TIME_S:
                poll = Poll(end_reason=EndReason.COMPLETED)
                break
            report = self._station.poll(wait_s)
            poll = report.poll
            if watch:
                watch(poll)
            own_reason = self._reason_to_end(action, end_watch, poll)
            self._absorb(report, action)
            if poll.readings is not None or poll.end_reason:
                self.outage_began_s = None
            if poll.end_reason:
                self.gaps.end(action, poll.readings is not None, self._clock.now())
            elif own_reason:
                self.switch_off()
            if poll.end_reason or own_reason:
                poll = replace(poll, end_reason=own_reason) if own_reason else poll
                break
            self.obey()
            if not self._state.driving:
                self._when_idle()
            self._recorder.save_if_due()
        self._recorder.samples.end()
        if self._state.driving and self._station.active:
            self._station.active.switch_off()
            note_off(self._state, self._recorder.now())
        return poll

    def read_once(self, rest: Rest) -> float:
        """Take one supervised reading from every instrument, with outputs off. Returns its clock time."""
        self._meter = Meter(self._state, self._recorder.origin_s, self._clock.now())
        self._start(rest, None, on_borrowed=False)
        self.gaps.excuse_next()
        while True:
            report = self._station.poll(rest.sample_period_s)
            self._absorb(report, rest)
            if report.poll.readings is not None or self._station.resident is None:
                self._recorder.samples.end()
                self.gaps.heard_s = self._clock.now()
                return self.gaps.heard_s

    def switch_off(self) -> None:
        """End an action that its instrument has not ended. Raises `LinkError` unless every output is confirmed off."""
        if failures := self._station.switch_off():
            raise LinkError(" ".join(failures.values()))
        self.count_the_rest()

    def count_the_rest(self, must_ask: bool = False) -> None:
        """With outputs confirmed off: count what has moved since the last reading, if that can matter."""
        state, station, off_s = self._state, self._station, self._recorder.now()
        is_slow = (
            self._clock.now() - self._recorded_s > _SLOW_SWITCH_OFF_S and station.active is station.resident
        )
        if state.driving and (must_ask or (is_slow and state.step and state.step.request.get("bias") != 0)):
            if errors := station.reopen(station.instruments):
                raise next(iter(errors.values()))
            account_for_unseen(state, station, self._recorder, off_s)
        note_off(state, self._recorder.now())

    def stalled_s(self) -> float:
        """How long this process has stood still since this was last asked."""
        if len(stalls := self._lab.stalls()) == self._n_stalls:
            return 0.0
        stalled_s, self._n_stalls = sum(stalls[self._n_stalls :]), len(stalls)
        self._lab.settle_after_stall()
        return stalled_s

    def obey(self) -> None:
        control = self._control
        if control.stop_reason:
            raise StopRequested
        if control.skipping:
            raise SkipRequested
        if control.paused and self._recorder.status != "paused":
            raise PauseRequested

    def _longest_wait_s(self, period_s: float) -> float:
        return min(_BLOCK_SAMPLES * period_s, max(period_s, _RESPONSE_S * (self._clock.speed or math.inf)))

    def _start(self, action: Action, setting: Setting | None, on_borrowed: bool) -> None:
        state, recorder = self._state, self._recorder
        if action.drives:
            instrument = self._station.equipment.instrument_for(action)
            unattended_s = instrument.unattended_s(action) if instrument else None
            state.driving, state.on_since_s, state.most_current_a = (
                True,
                recorder.now(),
                action.peak_current_a,
            )
            state.unattended_s = None if unattended_s == math.inf else unattended_s
            if instrument and state.step and instrument.is_regulated_by_host(action):
                state.step.results["regulated_by"] = "host"
            self._save_bookmark(wait=True)
        max_silence_s = self._station.start(action, on_borrowed)
        if state.driving:  # some instruments read their counter only as they start
            self._save_bookmark(wait=False)
        self._meter.began_s = self._recorded_s = self._clock.now()
        self.gaps.begin(action, max_silence_s)
        self.supervisor.begin(action.limits, max_silence_s, self._recorded_s, self._meter.moved_before_ah)
        # A pulse is sampled faster than the plan records, and all of it is wanted.
        is_thinned = setting is not None and action.sample_period_s >= setting.period_s
        recorder.samples.begin(recorder.now(), setting.logging if setting and is_thinned else None)

    def _save_bookmark(self, wait: bool) -> None:
        resident = self._station.resident
        self._state.bookmark = resident.bookmark() if resident else {}
        self._recorder.save_before_acting(wait)

    def _reason_to_end(self, action: Action, end_watch: EndWatch | None, poll: Poll) -> str | None:
        """The engine's own. The instrument's stands where both come with the same reading."""
        readings = poll.readings
        if readings is None:
            return None
        if (
            end_watch
            and (met := end_watch.take(readings))
            and not (poll.end_reason and met[0] == len(readings) - 1)
        ):
            assert self._state.step is not None
            self._state.step.results["condition"] = met[1].number
            return met[1].reason
        return EndReason.VOLTAGE if not poll.end_reason and action.has_reached_its_voltage(readings) else None

    def _absorb(self, report: Report, action: Action) -> None:
        poll, aside, sensors_only = report
        for warning in poll.warnings:
            self._recorder.event("warning", warning)
        if poll.readings is not None:
            self._log(poll.readings)
            self._recorded_s = poll.readings.time_s.item(-1)
            self._meter.count(poll.readings, is_last=poll.end_reason is not None)
            if self._state.driving and self._station.resident and math.isfinite(poll.readings.charge_ah[-1]):
                self._state.bookmark = self._station.resident.bookmark()
            self.supervisor.check(poll.readings)
        if aside is not None:
            self._absorb_aside(aside, action, sensors_only)
        # A watchdog or the guard may have acted, which is no fault of the cell.
        if stalled_s := self.stalled_s():
            self.gaps.note_stall()
            raise LinkError(f"This computer stood still for {format_duration(stalled_s)}.")
        if poll.protection:
            raise TripError(poll.protection, "protection")
        self.supervisor.check_fresh(poll.readings, self._clock.now())

    def _absorb_aside(self, aside: Readings, action: Action, sensors_only: bool) -> None:
        """It is recorded only where the active instrument is silent, or when it trips the run."""
        worth_keeping = (
            not sensors_only and aside.time_s[-1] - self._recorded_s > 1.5 * action.sample_period_s
        )
        try:
            self.supervisor.check(aside, sensors_only)
        except TripError:
            worth_keeping = True
            raise
        finally:
            if worth_keeping:
                self._log(
                    replace(
                        aside, charge_ah=np.full(len(aside), self._state.net_ah - self._meter.net_before_ah)
                    )
                )

    def _log(self, readings: Readings) -> None:
        step = self._state.step
        self.gaps.hear(readings.time_s)
        self._recorder.samples.add(
            readings, self._recorder.origin_s, self._meter.net_before_ah, step.number if step else -1
        )
