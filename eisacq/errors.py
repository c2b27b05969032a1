"""Errors that a user can act on. The command prints their message, never a traceback."""

from collections.abc import Iterable
from difflib import get_close_matches


class EisacqError(Exception):
    """Base of every error that eisacq raises on purpose."""

    exit_status = 2


class InputError(EisacqError, ValueError):
    """A file, option or value cannot be used. The message names the place, the cause and the mend."""


class SafetyError(EisacqError):
    """A limit was breached, or an instrument's own protection acted."""

    exit_status = 3


class InstrumentError(EisacqError):
    """An instrument refused a command or misbehaved. The message names the instrument."""

    exit_status = 4


class LinkError(InstrumentError):
    """The connection broke or timed out, so the last command may or may not have taken effect."""


def nearest(word: str, choices: Iterable[str]) -> str | None:
    options = {choice.lower(): choice for choice in choices}
    return next((options[match] for match in get_close_matches(word.lower(), options, n=1)), None)


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest choice, or all of them when none is near."""
    options = list(choices)
    if match := nearest(word, options):
        return f"Did you mean `{match}`?"
    return f"Choose from: {', '.join(options)}." if options else ""
