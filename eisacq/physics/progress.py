"""How a long study tells its caller where it is."""

from collections.abc import Callable

Progress = Callable[[int, int | None, str], None]
"""Takes the number of parts done, their total if it is known, and what is under way."""


def silent(done: int, total: int | None, doing: str) -> None:
    """The `Progress` of a caller who does not care."""
