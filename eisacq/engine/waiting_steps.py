"""Steps with outputs off: rest, prompt, and the wait for the next day."""

from datetime import datetime

from eisacq.engine.job import Job
from eisacq.engine.operator import Request, hands_on
from eisacq.engine.relaxation import Relaxation
from eisacq.instrument import EndReason
from eisacq.plan.calendar import day_start
from eisacq.plan.steps import NO_ANSWER, Prompt, RestStep, Wait
from eisacq.readings import Readings
from eisacq.units import format_duration

# How soon a stepped system clock is noticed in a dry run; a real one looks at every poll.
_CALENDAR_CHECK_S = 86400.0


def rest_until(job: Job, end_s: float) -> None:
    """Time away counts, since the cell rested then too."""
    if (left_s := end_s - job.tape.now()) > 1e-6:
        job.conductor.drive(job.setting.rest(left_s))


def rest(job: Job, step: RestStep) -> str:
    start_s, clock = job.step.start_s, job.conductor.clock
    if step.until is None:
        rest_until(job, start_s + (step.duration or 0.0))
        return EndReason.DURATION
    relaxation = Relaxation(step.until, clock.now(), job.tape.origin_s + start_s + step.min)
    if (left_s := start_s + step.max - job.tape.now()) > 0:
        job.conductor.drive(
            job.setting.rest(left_s), lambda: relaxation.seconds_left(clock.now()), relaxation.watch
        )
    return "relaxed" if relaxation.settled else EndReason.DURATION


def wait_for_day(job: Job, step: Wait) -> str:
    """A day that overruns delays only the next one: later days keep the calendar."""
    clock, depth = job.conductor.clock, str(len(job.state.position))
    if step.day == 1:
        job.state.days_began[depth] = job.step.notes.setdefault("began", clock.utc().isoformat())
    due = day_start(step, datetime.fromisoformat(job.state.days_began[depth]))
    late_s = (clock.utc() - due).total_seconds()
    if late_s > 60 and step.day > 1:
        job.tape.event(
            "overrun", f"Day {step.day} starts {format_duration(late_s)} late. Later days keep their time."
        )
        return "overrun"
    job.conductor.drive(
        job.setting.rest(), lambda: min((due - clock.utc()).total_seconds(), _CALENDAR_CHECK_S)
    )
    return "calendar"


def prompt(job: Job, step: Prompt) -> str:
    """The cell is read before the run goes on, and one that is open or reversed is asked for again."""
    text = step.text
    while True:
        answer = job.operator.ask(Request(text, step.ask), job.setting.rest())
        if step.ask and not answer:
            job.state.labels.pop(step.ask, None)
            job.step.labels.pop(step.ask, None)
            return NO_ANSWER
        if step.ask:
            job.state.labels[step.ask] = job.step.labels[step.ask] = answer
        if step.ask or step.cell:
            _change_cell(job, step.cell or job.state.cell, answer)
        if (complaint := _misfit(job)) is None:
            return "confirmed"
        text = f"The {complaint}. Check the connection. {step.text}"


def _change_cell(job: Job, key: str, cell_id: str) -> None:
    state = job.state
    state.cell, state.measured_capacity_ah, state.soc_at_zero = key, None, None
    job.station.cell_blocks = job.cell.blocks
    if job.lab:
        job.lab.replace_cell(job.station.name, job.cell.model_copy(update={"id": cell_id}))


def _misfit(job: Job) -> str | None:
    reading = job.setting.rest(job.setting.period_s)
    # Nobody stands by in a dry run to mend anything, so there the supervisor trips as usual.
    job.conductor.drive(reading if job.operator.stand_in else hands_on(reading))
    if (last := job.state.last) is None or job.station.resident is None:
        return None
    breach = reading.limits.first_breach(Readings.single(last.time_s, 0.0, last.voltage_v))
    return breach and breach.message
