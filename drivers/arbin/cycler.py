"""The one CTI connection that all channels of a cycler share."""

import os
import re
import threading
from collections.abc import Callable
from typing import TypeVar

from eisacq.driver import Context
from eisacq.errors import InstrumentError, LinkError
from eisacq.instrument import Identity

from ..tcp import TcpLink
from . import cti, refusals

LOGIN_VARIABLES = ("ARBIN_CTI_USERNAME", "ARBIN_CTI_PASSWORD")
REPLY_TIMEOUT_S = 10.0
"""As Arbin advises."""
_ALL_CHANNELS = cti.channel_info()
_VERSIONS = {0: "MITS Pro 7", 1: "MITS Pro 8", 2: "MITS Pro 8"}
ReplyT = TypeVar("ReplyT")


class Cycler:
    def __init__(self, name: str, address: str, context: Context) -> None:
        self.title = f'"{name}" (arbin)'
        self._clock = context.clock
        self._simulated = context.simulated
        self._link = TcpLink(self.title, address, context.timeout_s(REPLY_TIMEOUT_S))
        self._lock = threading.RLock()
        self._login: cti.Login | None = None
        self._users: set[int] = set()
        self._survey: tuple[float, bytes] | None = None

    def join(self, channel: int) -> Identity:
        """Connect and log in, unless another channel already has."""
        with self._lock:
            self._users.add(channel)
            login = self._login or self._log_in()
        if channel >= login.n_channels:
            raise InstrumentError(
                f"{self.title} has {login.n_channels} channels, so no channel {channel + 1}. "
                "Correct the bench file."
            )
        model = re.match(r"[A-Z]+-?\d+\S*", login.note)
        firmware = _VERSIONS.get(login.version, "MITS X")
        return Identity("Arbin", model[0] if model else "cycler", login.serial, firmware)

    def leave(self, channel: int) -> None:
        with self._lock:
            self._users.discard(channel)
            if not self._users:
                self._disconnect()

    def read(self, channel: int, not_before_s: float | None = None) -> tuple[float, cti.Record]:
        """A channel's state and when it was asked for. One request serves every channel.

        Without `not_before_s` the cycler is always asked afresh.
        """
        with self._lock:
            if not_before_s is None or self._survey is None or self._survey[0] < not_before_s:
                self._survey = self._clock.now(), self._ask(_ALL_CHANNELS, bytes)
            time_s, frame = self._survey
        try:
            record = cti.find_record(frame, channel)
        except cti.FrameError as error:
            raise self._garbled(cti.Command.CHANNEL_INFO, error) from None
        if record.link_failed:
            raise LinkError(f"{self.title}: MITS has lost its link to the hardware of channel {channel + 1}.")
        return time_s, record

    def command(self, channel: int, request: cti.Request, what: str) -> None:
        with self._lock:
            self._survey = None
            result = self._ask(request, lambda frame: cti.read_result(frame, channel))
        if result:
            reason = refusals.reason(request.command, result)
            raise InstrumentError(f"{self.title} refused to {what} on channel {channel + 1}: {reason}.")

    def _log_in(self) -> cti.Login:
        request = cti.login(*map(self._credential, LOGIN_VARIABLES))
        self._link.connect("Check the address, and that MITS has its Monitor and Control window open.")
        login = self._ask(request, cti.read_login)
        if not (login.accepted and login.may_control):
            self._disconnect()
            problem = "does not let this user control it" if login.accepted else "refused the login"
            raise InstrumentError(
                f"{self.title} {problem}. Set {' and '.join(LOGIN_VARIABLES)} to a MITS user with CTI rights."
            )
        self._login = login
        return login

    def _credential(self, variable: str) -> bytes:
        value = b"" if self._simulated else os.fsencode(os.environ.get(variable, ""))
        if len(value) > cti.LOGIN_FIELD_BYTES:
            raise InstrumentError(
                f"{self.title} cannot take {variable}: it is over {cti.LOGIN_FIELD_BYTES} bytes long."
            )
        return value

    def _ask(self, request: cti.Request, decode: Callable[[bytes], ReplyT]) -> ReplyT:
        try:
            frame = self._link.exchange(request.frame, cti.is_whole)
            cti.verify(frame, request.command)
            return decode(frame)
        except BaseException as error:
            self._disconnect()
            if isinstance(error, cti.FrameError):
                raise self._garbled(request.command, error) from None
            raise

    def _garbled(self, command: cti.Command, error: cti.FrameError) -> InstrumentError:
        request = command.name.lower().replace("_", " ")
        return InstrumentError(f"{self.title} sent a garbled reply to the {request} request: {error}.")

    def _disconnect(self) -> None:
        self._login = self._survey = None
        self._link.close()
