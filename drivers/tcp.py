"""A plain TCP connection for instruments that answer each request with one reply."""

import re
import socket
from collections.abc import Callable

from eisacq.clock import real_seconds
from eisacq.errors import InputError, LinkError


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
    """A failed exchange drops the connection, so that a late reply never answers a later request."""

    def __init__(self, title: str, address: str, timeout_s: float) -> None:
        self._title = title
        self._address = address
        self._timeout_s = timeout_s
        self._socket: socket.socket | None = None

    @property
    def connected(self) -> bool:
        return self._socket is not None

    def connect(self, advice: str) -> None:
        self.close()
        try:
            self._socket = socket.create_connection(host_and_port(self._address, 0), self._timeout_s)
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        except (OSError, UnicodeError) as error:
            raise LinkError(
                f"{self._title} cannot be reached at {self._address}: {error}. {advice}"
            ) from None

    def close(self) -> None:
        link, self._socket = self._socket, None
        if link is not None:
            link.close()

    def exchange(self, request: bytes, is_whole: Callable[[bytes], bool]) -> bytes:
        """Send a request, and receive until `is_whole`, which also has to bound the reply's size."""
        if self._socket is None:
            raise LinkError(f"{self._title} has lost its connection.")
        try:
            return self._exchange(self._socket, request, is_whole)
        except BaseException as error:
            self.close()
            if isinstance(error, TimeoutError):
                raise LinkError(f"{self._title} did not answer within {self._timeout_s:g} s.") from None
            if isinstance(error, OSError):
                raise LinkError(f"{self._title} has lost its connection: {error}.") from None
            raise

    def _exchange(self, link: socket.socket, request: bytes, is_whole: Callable[[bytes], bool]) -> bytes:
        deadline_s = real_seconds() + self._timeout_s
        if link.gettimeout() != self._timeout_s:
            link.settimeout(self._timeout_s)
        link.sendall(request)
        reply = b""
        while received := link.recv(1 << 16):
            reply += received
            if is_whole(reply):
                return reply
            if (left_s := deadline_s - real_seconds()) <= 0:
                raise TimeoutError
            link.settimeout(left_s)
        raise ConnectionError("the other end closed it")
