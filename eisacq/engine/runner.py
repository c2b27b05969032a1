"""One cell's run from its position to its end, and the one way out that every ending takes."""

import traceback
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from eisacq.engine.conductor import Conductor
from eisacq.engine.control import PauseRequested, StopRequested
from eisacq.engine.recovery import make_safe, reconnect
from eisacq.engine.supervisor import TripError
from eisacq.errors import EisacqError, InstrumentError, LinkError, SafetyError
from eisacq.recording import Status
from eisacq.records import Progress
from eisacq.spectrum import format_labels

INTERRUPTED = 130


@dataclass(frozen=True)
class Outcome:
    """How one cell's run ended."""

    name: str
    path: Path
    status: Status
    message: str
    exit_status: int
    simulated: bool
    duration_s: float
    n_steps: int
    n_spectra: int
    n_awaited: int = 0
    """Sweeps whose export has not been attached yet."""
    outputs_off: bool = True


class Runner(ABC):
    """Subclasses say what the next step is: from a plan, or from a recording."""

    def __init__(self, conductor: Conductor, reconnect_for_s: float = 0.0) -> None:
        self.conductor = conductor
        self.time_left_s: Callable[[], float | None] = lambda: None
        self._reconnect_for_s = reconnect_for_s
        self._was_away = conductor.state.n_steps > 0
        conductor.tape.describe = self._describe

    @abstractmethod
    def next_step(self) -> bool:
        """Execute one step, or the rest of it. False when there is none."""

    @abstractmethod
    def wait_while_paused(self) -> None: ...

    def run(self, name: str, path: Path, simulated: bool) -> Outcome:
        """Never raises."""
        conductor, state, tape = self.conductor, self.conductor.state, self.conductor.tape
        ending: BaseException | None = None
        try:
            tape.save()
            while self._survive_pause_or_lost_link():
                tape.save_if_due()
        except BaseException as error:
            ending = error
        ended_s = tape.now()
        failures = make_safe(conductor)
        status, message, exit_status = self._judge(ending)
        if failures:
            message = f"OUTPUT MAY STILL BE ON: switch it off by hand now. {' '.join(failures)} {message}"
            status, exit_status = (
                ("tripped", exit_status) if status == "tripped" else ("failed", InstrumentError.exit_status)
            )
        self._record_ending(ending, status, message, ended_s, failures)
        counts = (state.n_steps, state.n_spectra, len(state.awaited))
        return Outcome(name, path, status, message, exit_status, simulated, tape.now(), *counts, not failures)

    def _survive_pause_or_lost_link(self) -> bool:
        try:
            if self.conductor.tape.status == "paused":
                self._stay_paused()
            try:
                return self.next_step()
            except PauseRequested:
                self._pause()
        except LinkError as error:
            reconnect(self.conductor, error, self._reconnect_for_s)
            self._was_away = True
        return True

    def _pause(self) -> None:
        conductor = self.conductor
        if failures := conductor.station.switch_off():
            raise LinkError(" ".join(failures))
        conductor.note_off()
        conductor.station.give_back()
        conductor.tape.status = "paused"
        conductor.tape.event("paused", "Paused, with outputs off.")
        conductor.tape.save()

    def _stay_paused(self) -> None:
        with self.conductor.clock.waiting_for_a_person():
            self.wait_while_paused()
        self.conductor.tape.status = "running"
        self.conductor.tape.event("resumed", "Carrying on after the pause.")
        self.conductor.tape.save()

    def _judge(self, ending: BaseException | None) -> tuple[Status, str, int]:
        match ending:
            case None:
                return "completed", "Completed.", 0
            case StopRequested():
                return "interrupted", f"Stopped {self.conductor.control.stop_reason}.", INTERRUPTED
            case SafetyError():
                return (
                    "tripped",
                    f"Safety stop{self._where()}: {str(ending).rstrip('.')}.",
                    ending.exit_status,
                )
            case EisacqError():
                return "failed", str(ending), ending.exit_status
        message = f"Unexpected error{self._where()}: {ending!r}. The run's last event holds the details."
        return "failed", message, InstrumentError.exit_status

    def _where(self) -> str:
        step = self.conductor.state.step
        return (
            ""
            if step is None
            else f" at {self.conductor.tape.now():.1f} s, in step {step.number + 1} ({step.kind})"
        )

    def _record_ending(
        self, ending: BaseException | None, status: Status, message: str, ended_s: float, failures: list[str]
    ) -> None:
        conductor, station, tape = self.conductor, self.conductor.station, self.conductor.tape
        if isinstance(ending, TripError) and ending.quantity == "temperature" and station.equipment.chamber:
            station.chamber_group.alarm = f"station {station.name} in the same chamber tripped: {ending}"
        if failures and station.turns and station.borrowed:
            station.turns.unsafe = f"The shared potentiostat may still be on: {' '.join(failures)}"
        # After a lost link the instrument's own count is still to be read, by resume.
        if not (failures or conductor.out_of_touch or isinstance(ending, InstrumentError)):
            conductor.note_off()
        with suppress(Exception):
            station.give_back()
        with suppress(Exception):
            station.leave_chamber(was_set=conductor.state.set_point is not None)
        details: dict[str, object] = {"outputs_off": not failures, "noticed_s": ended_s}
        if status == "tripped":
            details["readings"] = conductor.supervisor.recent(tape.origin_s)
        if ending and not isinstance(ending, EisacqError | StopRequested):
            details["traceback"] = "".join(traceback.format_exception(ending))
        tape.samples.end()
        tape.status = status
        tape.update_step(status)
        tape.event(status, message, **details)
        tape.hand_on()

    def _describe(self, progress: Progress) -> Progress:
        step, last = self.conductor.state.step, self.conductor.state.last
        if step:
            progress = progress._replace(step=f"{step.kind} {format_labels(step.labels)}".strip())
        if last:
            current_a = last.current_a if self.conductor.state.driving else 0.0
            progress = progress._replace(
                voltage_v=last.voltage_v, current_a=current_a, temperature_c=last.temperature_c
            )
        return progress._replace(time_left_s=0.0 if progress.status == "completed" else self.time_left_s())
