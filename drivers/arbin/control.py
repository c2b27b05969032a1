"""Steers the host schedule on one channel, and leaves every other test alone."""

import secrets
import socket
import zlib
from collections.abc import Callable, Mapping
from contextlib import suppress

from eisacq.clock import Clock
from eisacq.errors import InstrumentError, LinkError

from . import cti
from .cti import Record, Status
from .cycler import Cycler
from .schedule import Step, Variable

SETTLING_S = 5.0
"""How long MITS may take to show the effect of a command."""
RETRY_S = 0.1


class Control:
    def __init__(self, cycler: Cycler, channel: int, schedule: str, clock: Clock) -> None:
        self.title = f"{cycler.title} channel {channel + 1}"
        self._cycler = cycler
        self._channel = channel
        self._schedule = schedule
        self._clock = clock
        # The computer is part of a test's name, as its lock files do not keep out other computers.
        self._prefix = f"eisacq_{zlib.crc32(socket.gethostname().encode()):08x}_ch{channel + 1:02}_"
        self.next_suffix = secrets.token_hex(4)
        """Known ahead, so that a bookmark can name a test that has not begun."""
        self._jumped = False

    def owns(self, record: Record) -> bool:
        """Whether eisacq on this computer started the test, in this process or an earlier one."""
        return record.test.startswith(self._prefix)

    def look(self) -> Record:
        """The channel's state, unless it is busy with somebody else's test."""
        _, record = self._cycler.read(self._channel)
        if record.running and not self.owns(record):
            raise InstrumentError(
                f'{self.title} is busy with the test "{record.test}" ({record.schedule}). '
                "Stop it in MITS, or use another channel."
            )
        return record

    def begin_test(self) -> Record:
        """Start the host schedule, in its first rest."""
        test = f"{self._prefix}{self._clock.utc():%Y%m%dT%H%M%S}_{self.next_suffix}"
        self.next_suffix = secrets.token_hex(4)
        self._command(cti.assign(self._channel, self._schedule), f"assign {self._schedule}")
        self._command(cti.start(self._channel, test), f"start {self._schedule}")
        record = self._await("start its test", lambda record: record.test == test and _is_ready(record))
        self.check_label(record)
        return record

    def end_test(self) -> Record:
        self.request_stop()
        return self._await("stop", lambda record: not record.running)

    def request_stop(self) -> None:
        try:
            self._command(cti.stop(self._channel), "stop")
        except LinkError:
            raise
        except InstrumentError:
            if self.look().running:
                raise

    def park(self, record: Record) -> Record:
        """Bring a channel to rest, and confirm it. Its test goes on if it can, to keep the counters."""
        # Just after a jump, MITS may still show the rest that the channel is about to leave.
        if not record.running or (_is_ready(record) and not self._jumped):
            return record
        with suppress(InstrumentError):
            self.jump(Step.READY)
            record = self._await("rest", _is_ready)
            self._jumped = False
            return record
        return self.end_test()

    def zero_counters(self) -> Record:
        self.jump(Step.ZERO)
        return self._await(
            "reset its capacity counters",
            lambda record: _is_ready(record) and record.charged_ah == record.discharged_ah == 0,
        )

    def set_variables(self, variables: Mapping[Variable, float]) -> None:
        for variable, value in variables.items():
            self._command(cti.set_variable(self._channel, variable, value), f"set MV_UD{variable:d}")

    def jump(self, step: int) -> None:
        self._jumped = True
        self._command(cti.jump(self._channel, step), f"jump to step {step:d}")

    def check_label(self, record: Record) -> None:
        """Catches a schedule that was built with a step missing or out of order."""
        if 1 <= record.step <= len(Step) and record.step_label.upper() != Step(record.step).name:
            raise InstrumentError(
                f'{self.title}: step {record.step} of {self._schedule} is labelled "{record.step_label}", '
                f'not "{Step(record.step).name}". Build the schedule as docs/instruments/arbin.md shows.'
            )

    def _command(self, request: cti.Request, what: str) -> None:
        self._cycler.command(self._channel, request, what)

    def _await(self, what: str, done: Callable[[Record], bool]) -> Record:
        deadline_s = self._clock.now() + SETTLING_S
        while not done(record := self.look()):
            if self._clock.now() >= deadline_s:
                raise InstrumentError(
                    f"{self.title} did not {what} within {SETTLING_S:g} s: it shows status {record.status} "
                    f"in step {record.step}. Check {self._schedule} against docs/instruments/arbin.md."
                )
            self._clock.sleep(RETRY_S)
        return record


def _is_ready(record: Record) -> bool:
    return record.step == Step.READY and record.status == Status.REST
