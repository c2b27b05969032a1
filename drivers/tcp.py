"""A plain TCP connection for instruments that answer each request with one reply."""

import os
import re
import socket
from collections.abc import Callable

from eisacq.clock import real_seconds
from eisacq.errors import InputError, LinkError
from eisacq.exchanges import exchanges_are_logged, log_link, log_received, log_sent

from .readable import is_readable

_LOGIN_VARIABLE = re.compile(r"PASS|SECRET|TOKEN|USER|LOGIN|CREDENTIAL|_(PWD?|KEY|PIN)$", re.IGNORECASE)
_SHORTEST_MASKED = 3
_PADDING = re.compile(rb"(\0{16,})")


def host_and_port(address: str, usual_port: int) -> tuple[str, int]:
    match = re.fullmatch(r"([\w.-]+)(?::(\d{1,5}))?", address)
    if not match or not 0 < int(match[2] or usual_port) < 65536:
        raise InputError(f"`{address}` is not an address. Write it like `hostname:{usual_port}`.")
    return match[1], int(match[2] or usual_port)


def full_address(address: str, usual_port: int) -> str:
    """One spelling for each address, as it names the instrument's lock."""
    host, port = host_and_port(address, usual_port)
    return f"{host.lower()}:{port}"


class TcpLink:
    """A failed exchange drops the connection, so that a late reply never answers a later request.

    Every exchange goes to `eisacq.exchanges`. The values of environment variables that are named like a
    login, such as `ACME_PASSWORD`, are masked there.
    """

    def __init__(
        self, title: str, address: str, timeout_s: float, describe: Callable[[bytes], str] | None = None
    ) -> None:
        """`describe` writes a message for the log, where it would otherwise stand in hexadecimal."""
        self._describe = describe
        self._title = title
        self._address = address
        self._timeout_s = timeout_s
        self._socket: socket.socket | None = None
        self._last_reply = b""
        self._logins: list[bytes] = []

    @property
    def connected(self) -> bool:
        return self._socket is not None

    def connect(self, advice: str) -> None:
        """Open a new connection. `advice` tells the user what to check if that fails."""
        self.close()
        self._last_reply, self._logins = b"", _logins_in_environment()
        try:
            self._socket = socket.create_connection(host_and_port(self._address, 0), self._timeout_s)
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        except (OSError, UnicodeError) as error:
            raise self._failure(f"cannot be reached at {self._address}: {error}. {advice}") from None
        log_link(self._title, f"connected to {self._address}")

    def close(self) -> None:
        link, self._socket = self._socket, None
        if link is not None:
            link.close()
            log_link(self._title, "closed")

    def exchange(self, request: bytes, is_whole: Callable[[bytes], bool], *, secret: bool = False) -> bytes:
        """Send a request, and receive until `is_whole`, which also has to bound the reply's size.

        Set `secret` for a login: the log then gives only the sizes of the request and its reply.
        """
        if self._socket is None:
            raise LinkError(f"{self._title} has lost its connection.")
        try:
            if request and self._last_reply_came_again(self._socket):
                raise self._failure("sent its last reply twice.")
            self._last_reply = self._exchange(self._socket, request, is_whole, secret)
            return self._last_reply
        except TimeoutError:
            failure = self._failure(f"did not answer within {self._timeout_s:g} s.")
        except OSError as error:
            failure = self._failure(f"has lost its connection: {error}.")
        except BaseException:
            self.close()
            raise
        self.close()
        raise failure

    def send(self, request: bytes) -> None:
        """Send a request that has no reply, or whose reply is left for `exchange` with an empty request."""
        if self._socket is None:
            raise LinkError(f"{self._title} has lost its connection.")
        if exchanges_are_logged():
            log_sent(self._title, self._for_log(request, secret=False))
        try:
            self._socket.settimeout(self._timeout_s)
            self._socket.sendall(request)
        except OSError as error:
            self.close()
            raise self._failure(f"has lost its connection: {error}.") from None

    def has_news(self, within_s: float = 0.0) -> bool:
        """Whether bytes, or the end of the connection, are waiting or come within this much real time."""
        return self._socket is None or is_readable(self._socket, within_s)

    def _last_reply_came_again(self, link: socket.socket) -> bool:
        """Other waiting bytes, such as a greeting or a late line end, are left for the driver to judge."""
        last = self._last_reply
        return bool(last) and is_readable(link) and link.recv(len(last), socket.MSG_PEEK) == last

    def _exchange(
        self, link: socket.socket, request: bytes, is_whole: Callable[[bytes], bool], secret: bool
    ) -> bytes:
        if (logged := exchanges_are_logged()) and request:
            log_sent(self._title, self._for_log(request, secret))
        if link.gettimeout() != self._timeout_s:
            link.settimeout(self._timeout_s)
        link.sendall(request)
        deadline_s = real_seconds() + self._timeout_s
        reply = b""
        try:
            while received := link.recv(1 << 16):
                reply += received
                if is_whole(reply):
                    return reply
                if (left_s := deadline_s - real_seconds()) <= 0:
                    raise TimeoutError
                link.settimeout(left_s)
            raise ConnectionError("the other end closed it")
        finally:
            if logged and reply:
                log_received(self._title, self._for_log(reply, secret))

    def _for_log(self, message: bytes, secret: bool) -> str | bytes:
        if secret:
            return f"({len(message)} bytes of a login, left out)"
        for login in self._logins:
            message = message.replace(login, b"*" * len(login))
        if self._describe:
            return self._describe(message)
        parts = _PADDING.split(message)
        if len(parts) == 1:
            return message
        # Binary frames are mostly padding, which would fill a disk within days.
        shown = (f"[{len(part)}*00]" if index % 2 else part.hex() for index, part in enumerate(parts))
        return f"({len(message)} bytes) {''.join(shown)}"

    def _failure(self, problem: str) -> LinkError:
        log_link(self._title, problem)
        return LinkError(f"{self._title} {problem}")


def _logins_in_environment() -> list[bytes]:
    """The longest come first, as one may contain another."""
    values = {
        value
        for name, value in os.environ.items()
        if _LOGIN_VARIABLE.search(name) and len(value) >= _SHORTEST_MASKED
    }
    spellings = {
        value.encode(code, "replace") for value in values for code in ("utf-8", "latin-1", "utf-16-le")
    }
    return sorted(spellings, key=len, reverse=True)
