"""A SCPI link on which no two replies in a row look alike, so that a repeated one is always noticed."""

import re

from eisacq.driver import Context

from .scpi import ERROR_ENTRY, TIMEOUT_S, ScpiLink

SLOW_ROUND_TRIP_S = 0.1
_ENTRIES = re.compile(r'(?:(?:^|;) ?[+-]?\d+, ?"[^"]*")+$')
_ENTRY = re.compile(r'([+-]?\d+), ?"([^"]*)"')


class MarkedLink(ScpiLink):
    """For instruments that take several queries in one message.

    Messages end in one and in two error queries by turns, which marks each reply at no cost in time.
    """

    def __init__(self, label: str, address: str, context: Context, error_query: str = "SYST:ERR?") -> None:
        super().__init__(label, address, context, error_query)
        self._marks = 2
        self._clean_ends: dict[int, str] = {}

    @property
    def is_slow(self) -> bool:
        return self.round_trip_s > SLOW_ROUND_TRIP_S

    def send(self, *commands: str) -> None:
        """On a slow link the commands share one check, so send a switch-on in a call of its own."""
        left = [command for command in commands if command]
        while left:
            count = len(left) if self.is_slow else 1
            batch, left = left[:count], left[count:]
            for command in batch:
                self.write(command)
            self._confirm("; ".join(batch))

    def attempt(self, command: str) -> bool:
        """Send a command that the instrument may refuse, and say whether it was accepted."""
        self.write(command)
        return not self._marked("", TIMEOUT_S)[1]

    def text(self, queries: str, timeout_s: float = TIMEOUT_S) -> str:
        reply, errors = self._marked(queries, timeout_s)
        if errors:
            raise self._refused(queries, *errors[0])
        return reply

    def number(self, query: str) -> float:
        return self.numbers(query, 1)[0]

    def block(self, query: str, most_bytes: int, item_bytes: int) -> bytes:
        if self._last_reply.startswith("#"):
            self._confirm(query)
        return super().block(query, most_bytes, item_bytes)

    def knows(self, query: str) -> bool:
        """Whether the instrument has this query. One that it lacks gets no reply, and leaves an error."""
        self._request(query.encode(), TIMEOUT_S)
        if self._read_if_any():
            self._confirm(query)
            return True
        entry = ERROR_ENTRY.fullmatch(self.ask(self._error_query))
        if not entry or not int(entry[1]):
            raise self._lost(f"no reply to `{query}` in time")
        self._marks = 1
        return False

    def _confirm(self, command: str, timeout_s: float = TIMEOUT_S) -> None:
        reply, errors = self._marked("", timeout_s)
        if reply:
            raise self._garbled(command, reply)
        if errors:
            raise self._refused(command, *errors[0])

    def _marked(self, queries: str, timeout_s: float) -> tuple[str, list[tuple[int, str]]]:
        """The reply to `queries`, and the errors that were queued."""
        self._marks = 3 - self._marks
        message = ";:".join(filter(None, [queries, *[self._error_query] * self._marks]))
        reply = self.ask(message, timeout_s)
        # Nearly every reply ends as the last with as many marks did, which saves parsing it.
        if (clean := self._clean_ends.get(self._marks)) and reply.endswith(clean):
            head = reply[: -len(clean)]
            if not head.endswith('"'):
                return head, []
        tail = _ENTRIES.search(reply)
        if tail is None:
            raise self._garbled(message, reply)
        entries = _ENTRY.findall(tail[0])
        if len(entries) != self._marks:
            raise self._out_of_step(message)
        errors = [(int(code), text) for code, text in entries if int(code)]
        if not errors and tail[0].startswith(";"):
            self._clean_ends[self._marks] = tail[0]
        return reply[: tail.start()], errors
