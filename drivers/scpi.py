"""A SCPI connection over PyVISA that is bounded in time and size, and never out of step."""

import re
import socket
from contextlib import suppress
from typing import TYPE_CHECKING, Annotated, Any, cast

from pydantic import AfterValidator

from eisacq.driver import Context
from eisacq.errors import InputError, InstrumentError, LinkError
from eisacq.exchanges import log_link, log_received, log_sent
from eisacq.instrument import Identity

from .readable import is_readable

if TYPE_CHECKING:
    from pyvisa.resources import MessageBasedResource

SCPI_PORT = 5025
TIMEOUT_S = 3.0
HELD_UP_S = 1.0
LONGEST_LINE = 8192
SLOWEST_TRANSFER_BYTES_PER_S = 100_000
OVERLOAD = 9e37
"""SCPI writes infinity as 9.9E37, and not-a-number as 9.91E37."""

_HOST_AND_PORT = re.compile(r"([\w.-]+)(?::(\d{1,5}))?")
_NUMBER = r" ?[+-]?(?:\d+\.?\d*|\.\d+)(?:[Ee][+-]?\d{1,3})?"
_NUMBERS = re.compile(rf"{_NUMBER}(?:[,;]{_NUMBER})*")
ERROR_ENTRY = re.compile(r'(?:^|;) ?([+-]?\d+), ?"([^"]*)"$')


def visa_resource(address: str) -> str:
    """The VISA resource string for `host`, `host:port` or a resource string."""
    if "::" in address:
        return address
    match = _HOST_AND_PORT.fullmatch(address)
    if not match or not 0 < int(match[2] or SCPI_PORT) < 65536:
        raise InputError(
            f"`{address}` is not an address. Write host:port, or a VISA resource such as TCPIP::host::INSTR."
        )
    return f"TCPIP::{match[1]}::{match[2] or SCPI_PORT}::SOCKET"


def _valid_address(address: str) -> str:
    visa_resource(address)
    return address


Address = Annotated[str, AfterValidator(_valid_address)]


class ScpiLink:
    """Every exchange ends in a reply. After a timeout or a garbled reply the connection is dropped,
    so that what arrives late is never taken for the next answer. A reply that nobody asked for
    raises `LinkError`."""

    def __init__(self, label: str, address: str, context: Context, error_query: str = "SYST:ERR?") -> None:
        self.label = label
        self.address = address
        self._context = context
        self._error_query = error_query
        self._resource: MessageBasedResource | None = None
        self._socket_session: Any = None
        self._timeout_s = 0.0
        self._asked_s = 0.0
        self._last_reply = self._reply_before = ""
        self.round_trip_s = 0.0
        """How long the last reply took to come."""

    @property
    def connected(self) -> bool:
        return self._resource is not None

    def connect(self) -> None:
        import pyvisa

        self.close()
        name = visa_resource(self.address)
        log_link(self.label, f"connecting to {name}")
        try:
            # The manager is shared by every link, and closing it would close them all.
            manager = pyvisa.ResourceManager("@py" if name.upper().endswith("::SOCKET") else "")
            resource = manager.open_resource(
                name, open_timeout=round(1e3 * self._context.timeout_s(TIMEOUT_S))
            )
        except ValueError as error:
            raise self.fault(
                f"VISA cannot open {self.address}: {_one_line(error)}. Check the address, and that a VISA "
                "library for this interface is installed."
            ) from error
        except Exception as error:  # pyvisa-py raises a bare Exception for an unknown host.
            raise self._lost(f"cannot connect: {_one_line(error)}") from error
        self._resource = cast("MessageBasedResource", resource)
        self._resource.read_termination = "\n"
        self._timeout_s = 0.0
        self._last_reply = self._reply_before = ""
        self._socket_session = _socket_session(self._resource)
        if self._socket_session is not None:
            _mend_socket(self._socket_session)

    def close(self) -> None:
        resource, self._resource, self._socket_session = self._resource, None, None
        if resource is not None:
            log_link(self.label, "closed")
            with suppress(Exception):
                resource.close()

    def identify(self, query: str = "*IDN?") -> Identity:
        reply = self.ask(query)
        fields = [field.strip() for field in reply.split(",")]
        if len(fields) < 4 or ERROR_ENTRY.search(reply):
            raise self._garbled(query, reply)
        return Identity(fields[0], fields[1], fields[2], " ".join(fields[3:]))

    def send(self, *commands: str) -> None:
        """Send each command, and check the error queue after it. Empty commands are skipped."""
        for command in filter(None, commands):
            self.write(command)
            self._confirm(command)

    def send_block(self, command: str, payload: bytes) -> None:
        """Send `command` with a definite-length block in place of its `{}`."""
        before, _, after = command.encode().partition(b"{}")
        size = str(len(payload))
        header = f"#{len(size)}{size}".encode()
        self._write(before + header + payload + after, _transfer_s(len(payload)))
        self._confirm(command, _transfer_s(len(payload)))

    def write(self, command: str) -> None:
        """Send a command unchecked: the caller confirms its effect with a query."""
        self._write(command.encode(), TIMEOUT_S)

    def ask(self, query: str, timeout_s: float = TIMEOUT_S) -> str:
        self._request(query.encode(), timeout_s)
        return self._read_line(query)

    def number(self, query: str) -> float:
        return self._parse(query, self.ask(query), 1)[0]

    def text(self, queries: str, timeout_s: float = TIMEOUT_S) -> str:
        """One round trip. The error query goes last, which also proves that the reply is whole."""
        return self._check(queries, self.ask(f"{queries};:{self._error_query}", timeout_s))

    def numbers(self, queries: str, count: int, timeout_s: float = TIMEOUT_S) -> list[float]:
        """The `count` numbers that `queries` gives, in one round trip."""
        return self._parse(queries, self.text(queries, timeout_s), count)

    def block(self, query: str, most_bytes: int, item_bytes: int) -> bytes:
        """The payload of a definite-length block of whole items."""
        self._request(query.encode(), _transfer_s(most_bytes))
        start = self._read(query, 2)
        digits = self._read(query, int(start[1:])) if re.fullmatch(rb"#[1-9]", start) else b""
        self._note_reply(header := (start + digits).decode("latin-1"))
        if not digits.isdigit() or int(digits) > most_bytes or int(digits) % item_bytes:
            raise self._garbled(query, header.strip())
        payload = self._read(query, int(digits), binary=True)
        if (end := self._read(query, LONGEST_LINE)).strip(b" \r") != b"\n":
            raise self._garbled(query, end.decode("latin-1"))
        return payload

    def fault(self, cause: str) -> InstrumentError:
        return InstrumentError(f"{self.label}: {cause}")

    def _confirm(self, command: str, timeout_s: float = TIMEOUT_S) -> None:
        self._check(command, self.ask(self._error_query, timeout_s))

    def _check(self, message: str, reply: str) -> str:
        """What comes before the error queue's entry, which must be empty."""
        entry = ERROR_ENTRY.search(reply)
        if entry is None:
            raise self._garbled(message, reply)
        if int(entry[1]):
            raise self._refused(message, int(entry[1]), entry[2])
        return reply[: entry.start()]

    def _parse(self, query: str, reply: str, count: int) -> list[float]:
        fields = reply.replace(";", ",").split(",")
        if len(fields) != count or not _NUMBERS.fullmatch(reply):
            raise self._garbled(query, reply)
        return [float(field) for field in fields]

    def _request(self, message: bytes, timeout_s: float) -> None:
        """Send a message that has a reply."""
        if self._has_unread_bytes():
            self._read(message.decode(), LONGEST_LINE)  # For the log, or to find the connection closed.
            raise self._out_of_step(message.decode())
        self._asked_s = self._context.clock.now()
        self._write(message, timeout_s)

    def _has_unread_bytes(self) -> bool:
        """Known for sockets only: the other interfaces give a reply only when they are asked to."""
        session = self._socket_session
        return session is not None and bool(
            getattr(session, "_pending_buffer", None) or is_readable(session.interface)
        )

    def _write(self, message: bytes, timeout_s: float) -> None:
        if self._resource is None:
            raise self._lost("not connected")
        try:
            if timeout_s != self._timeout_s:
                self._timeout_s = timeout_s
                self._resource.timeout = 1e3 * self._context.timeout_s(timeout_s)
            log_sent(self.label, message)
            self._resource.write_raw(message + b"\n")
        except Exception as error:
            raise self._lost(f"cannot send: {_one_line(error)}") from error

    def _read_line(self, query: str) -> str:
        line = self._read(query, LONGEST_LINE).decode("latin-1")
        self._note_reply(line.strip(" \r\n"))
        if not line.endswith("\n"):
            raise self._garbled(query, line)
        self.round_trip_s = self._context.clock.now() - self._asked_s
        if self.round_trip_s > self._timeout_s + HELD_UP_S:
            # This process was suspended, and nothing tells when in that time the reply was true.
            raise self._lost(f"the reply to `{query[:120]}` was read {self.round_trip_s:.3g} s late")
        return self._last_reply

    def _note_reply(self, reply: str) -> None:
        self._reply_before, self._last_reply = self._last_reply, reply

    def _read(self, query: str, count: int, binary: bool = False) -> bytes:
        assert self._resource is not None
        try:
            received = self._resource.read_bytes(count, break_on_termchar=not binary)
        except Exception as error:
            raise self._lost(f"no reply to `{query[:120]}`: {_one_line(error)}") from error
        except BaseException:  # Ctrl-C leaves the reply unread.
            self.close()
            raise
        log_received(self.label, received)
        return received

    def _read_if_any(self) -> bool:
        """Whether a line came in time. The connection is kept either way."""
        assert self._resource is not None
        try:
            log_received(self.label, line := self._resource.read_bytes(LONGEST_LINE, break_on_termchar=True))
        except Exception as error:
            log_link(self.label, f"no reply: {_one_line(error)}")
            return False
        self._note_reply(line.decode("latin-1").strip(" \r\n"))
        return True

    def _lost(self, cause: str) -> LinkError:
        log_link(self.label, cause)
        self.close()
        return LinkError(f"{self.label} at {self.address}: {cause}. Check its power, cable and address.")

    def _out_of_step(self, query: str) -> LinkError:
        return self._lost(f"the link is out of step: an earlier reply came in answer to `{query[:120]}`")

    def _garbled(self, query: str, reply: str) -> InstrumentError:
        before = self._reply_before
        if before and reply and (before.startswith(reply) or (before[0] == "#" and reply.startswith(before))):
            return self._out_of_step(query)
        self.close()
        return self.fault(f"garbled reply to `{query[:120]}`: {reply[:80]!r}.")

    def _refused(self, message: str, code: int, text: str) -> InstrumentError:
        self.close()
        return self.fault(f"`{message[:400]}` was refused with error {code}, {text}.")


def _transfer_s(n_bytes: int) -> float:
    return TIMEOUT_S + n_bytes / SLOWEST_TRANSFER_BYTES_PER_S


def _one_line(error: BaseException) -> str:
    return " ".join(str(error).split()).rstrip(".")


class _WatchfulSocket(socket.socket):
    """pyvisa-py takes a closed connection for a slow one, and spins until its timeout."""

    def recv(self, size: int, flags: int = 0, /) -> bytes:
        if received := super().recv(size, flags):
            return received
        raise ConnectionError("the other end closed the connection")


def _socket_session(resource: "MessageBasedResource") -> Any:
    """pyvisa-py's own object for a socket. None for another interface, or under a vendor's VISA library."""
    session = getattr(resource.visalib, "sessions", {}).get(resource.session)
    return session if isinstance(getattr(session, "interface", None), socket.socket) else None


def _mend_socket(session: Any) -> None:
    """Gives pyvisa-py's socket the habits of a vendor's VISA library."""
    connection = session.interface
    timeout_s = connection.gettimeout()
    kind = (connection.family, connection.type, connection.proto)
    session.interface = connection = _WatchfulSocket(*kind, connection.detach())
    connection.settimeout(timeout_s)
    with suppress(OSError):
        # Nagle's algorithm holds a query behind a command for 40 ms, and the VISA attribute is rejected.
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        # pyvisa-py's writes have no timeout, so a whole waveform must fit in the buffer.
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 1 << 20)
