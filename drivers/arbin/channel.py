"""One channel of an Arbin cycler as an `ImpedanceInstrument`."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from eisacq.clock import Clock
from eisacq.errors import InstrumentError
from eisacq.instrument import (
    Action,
    Capabilities,
    HoldCurrent,
    HoldVoltage,
    Identity,
    ImpedanceInstrument,
    ImpedancePoint,
    Poll,
    Rest,
    Sweep,
)
from eisacq.readings import Readings

from . import acim, schedule
from .control import SETTLING_S, Control
from .cti import Record
from .cycler import Cycler
from .progress import Progress
from .schedule import Step, Variable
from .settings import ArbinOptions, ArbinSettings

GLANCE_S = 5.0
"""A shorter rest on an idle channel starts no test, so that a look at the cell leaves nothing in MITS."""
SWEEP_GRACE_S = 600.0
COUNTER_HEADROOM = 256
"""The counters are float32: up to this many times a step's charge, they resolve it to 0.003 %."""


class ArbinChannel(ImpedanceInstrument):
    def __init__(
        self,
        name: str,
        cycler: Cycler,
        channel: int,
        settings: ArbinSettings,
        options: ArbinOptions,
        clock: Clock,
    ) -> None:
        self.name = name
        self.capabilities = _capabilities(settings, options)
        self._cycler = cycler
        self._channel = channel
        self._settings = settings
        self._options = options
        self._clock = clock
        self._control = Control(cycler, channel, settings.schedule, clock)
        self._sensors: Sequence[int] = ()
        self._found: Record | None = None
        self._latest: Record | None = None
        self._progress: Progress | None = None

    def open(self) -> Identity:
        self._progress = None
        identity = self._cycler.join(self._channel)
        found = self._found = self._latest = self._control.park(self._control.look())
        declared = self._options.temperatures
        self._sensors = range(1, len(found.aux_temperatures_c) + 1) if declared is None else declared
        self._require(self._sensors, found.aux_temperatures_c, "temperature")
        self._require(self._options.blocks, found.aux_voltages_v, "voltage")
        self.capabilities = replace(self.capabilities, n_sensors=len(self._sensors))
        return identity

    def start(self, action: Action) -> None:
        if objections := self.objections(action):
            raise InstrumentError(objections[0])
        self._progress = None
        before = self._latest = self._control.park(self._control.look())
        if isinstance(action, HoldCurrent | HoldVoltage):
            self._progress = self._start_hold(action, before)
        elif isinstance(action, Sweep):
            self._progress = self._start_sweep(action, before)
        elif isinstance(action, Rest):
            self._progress = self._follow(action, Step.READY, before, action.duration_s)

    def poll(self, wait_s: float) -> Poll:
        progress = self._progress
        if progress is None or progress.outcome:
            self._clock.sleep(min(wait_s, 1.0))
            return progress.outcome if progress and progress.outcome else Poll()
        now = self._clock.now()
        if (due_s := progress.next_reading_s(now, wait_s)) > now:
            self._clock.sleep_until(due_s)
        time_s, record = self._cycler.read(self._channel, not_before_s=due_s)
        readings = self._readings(progress, record, time_s) if progress.is_news(record, time_s) else None
        if record.running and record.test == progress.before.test:
            self._control.check_label(record)
        progress.update(record, time_s)
        self._latest = record
        if progress.outcome is None:
            self._keep_alive(progress, record, time_s)
            return Poll(readings)
        if progress.outcome.ticket:
            # MITS exports a test when it stops.
            self._latest = self._control.end_test()
        return replace(progress.outcome, readings=readings)

    def switch_off(self) -> None:
        self._progress = None
        try:
            self._park()
        except InstrumentError:
            self._cycler.join(self._channel)
            self._park()

    def close(self) -> None:
        self._progress = None
        with suppress(InstrumentError):
            if self._latest and self._control.look().running:
                self._control.request_stop()
        self._latest = None
        self._cycler.leave(self._channel)

    def objections(self, action: Action) -> list[str]:
        if not isinstance(action, Sweep):
            return []
        if not self._settings.acim:
            return [
                f"{self._cycler.title} has no ACIM steps. Declare them under `acim` in the bench file, "
                "or give the station a potentiostat as `eis`."
            ]
        declared = acim.nearest(self._settings.acim, action)
        if differences := acim.differences(declared, action):
            return [
                f"no ACIM step of {self._cycler.title} matches this sweep: the nearest, step "
                f"{declared.step}, {' and '.join(differences)}. Change the plan, or add the sweep to the "
                "schedule and to `acim`."
            ]
        return []

    def sweep_duration_s(self, sweep: Sweep) -> tuple[float, float]:
        if self.objections(sweep):
            return super().sweep_duration_s(sweep)
        duration_s = acim.nearest(self._settings.acim, sweep).duration_s
        return duration_s, duration_s

    def max_silence_s(self, action: Action) -> float:
        return action.sample_period_s + 2 * SETTLING_S

    def bookmark(self) -> Mapping[str, Any]:
        if (latest := self._latest) is None:
            return {}
        return {
            "test": latest.test,
            "test_time_s": latest.test_time_s,
            "counters_ah": [latest.charged_ah, latest.discharged_ah],
            "next_suffix": None if latest.running else self._control.next_suffix,
        }

    def charge_since(self, bookmark: Mapping[str, Any]) -> float | None:
        found = self._found
        if found is None or "test" not in bookmark or not self._control.owns(found):
            return None
        if found.test.rpartition("_")[2] == bookmark["next_suffix"]:
            return found.net_ah
        if found.test != bookmark["test"] or found.test_time_s < bookmark["test_time_s"]:
            return None
        charged_ah, discharged_ah = map(float, bookmark["counters_ah"])
        if found.charged_ah < charged_ah or found.discharged_ah < discharged_ah:
            # Either the next hold zeroed them as it began, or MITS cleared them as the test stopped.
            return found.net_ah if found.running else None
        return found.net_ah - (charged_ah - discharged_ah)

    def collect(self, ticket: str) -> Sequence[ImpedancePoint] | None:
        folder = self._settings.exports
        return acim.collect(Path(folder).expanduser(), ticket) if folder else None

    def _require(self, inputs: Sequence[int], mapped: Sequence[float], kind: str) -> None:
        if max(inputs, default=0) > len(mapped):
            raise InstrumentError(
                f"{self._control.title} has {len(mapped)} auxiliary {kind} inputs, so no input "
                f"{max(inputs)}. Map it to the channel in MITS, or correct the bench file."
            )

    def _park(self) -> None:
        _, record = self._cycler.read(self._channel)
        if self._control.owns(record):
            self._control.park(record)

    def _start_hold(self, action: HoldCurrent | HoldVoltage, before: Record) -> Progress:
        current_a = abs(action.current_a) if isinstance(action, HoldCurrent) else action.max_current_a
        most_ah = min(schedule.most_charge_ah(action), current_a * action.duration_s / 3600)
        if not before.running:
            before = self._control.begin_test()
        if max(before.charged_ah, before.discharged_ah) > COUNTER_HEADROOM * most_ah:
            before = self._control.zero_counters()
        self._latest = before
        step, variables = schedule.program(action, before)
        self._control.set_variables(variables)
        # Setting variables takes a while, so the deadline counts from a fresh test time.
        renew_s = self._renew_deadline(self._control.look())
        self._control.jump(step)
        progress = self._follow(action, step, before, action.duration_s)
        progress.renew_s = renew_s
        return progress

    def _start_sweep(self, sweep: Sweep, before: Record) -> Progress:
        declared = acim.nearest(self._settings.acim, sweep)
        if before.running:
            self._control.end_test()
        before = self._latest = self._control.begin_test()
        self._control.jump(declared.step)
        return self._follow(sweep, declared.step, before, 2 * declared.duration_s + SWEEP_GRACE_S)

    def _follow(self, action: Action, step: int, before: Record, duration_s: float) -> Progress:
        return Progress(self._control.title, action, step, before, self._clock.now(), duration_s)

    def _renew_deadline(self, record: Record) -> float:
        """Put off the test time at which the schedule stops by itself. Returns when to do so again."""
        self._control.set_variables({Variable.DEADLINE: record.test_time_s + self._settings.watchdog})
        return self._clock.now() + self._settings.watchdog / 3

    def _readings(self, progress: Progress, record: Record, time_s: float) -> Readings:
        same_test = record.test == progress.before.test and not isinstance(progress.action, Rest)
        return Readings.single(
            time_s,
            record.current_a,
            record.voltage_v,
            record.net_ah - progress.before.net_ah if same_test else 0.0,
            _pick(record.aux_temperatures_c, self._sensors),
            _pick(record.aux_voltages_v, self._options.blocks),
        )

    def _keep_alive(self, progress: Progress, record: Record, time_s: float) -> None:
        if time_s >= progress.renew_s:
            progress.renew_s = self._renew_deadline(record)
        elif not record.running and time_s >= progress.started_s + GLANCE_S:
            progress.before = self._latest = self._control.begin_test()


def _capabilities(settings: ArbinSettings, options: ArbinOptions) -> Capabilities:
    ends_hz = [frequency for step in settings.acim for frequency in (step.from_, step.to)]
    return Capabilities(
        voltage_v=settings.voltage,
        current_max_a=settings.max_current,
        holds_current=True,
        holds_voltage=True,
        frequency_hz=(min(ends_hz), max(ends_hz)) if ends_hz else None,
        modes=frozenset(step.mode for step in settings.acim),
        bias=any(step.bias for step in settings.acim),
        n_sensors=len(options.temperatures or ()),
        n_blocks=len(options.blocks),
    )


def _pick(values: Sequence[float], inputs: Sequence[int]) -> list[float]:
    return [values[number - 1] if number <= len(values) else math.nan for number in inputs]
