"""The log of every exchange with an instrument, which `--log FILE` writes."""

import logging

LOGGER = logging.getLogger("eisacq.exchanges")


def exchanges_are_logged() -> bool:
    """Lets a driver skip the work of describing an exchange that nobody will read."""
    return LOGGER.isEnabledFor(logging.DEBUG)


def log_sent(instrument: str, message: str | bytes) -> None:
    """Log a command or a call. The driver must leave logins out of `message`."""
    _log(instrument, ">", message)


def log_received(instrument: str, message: str | bytes) -> None:
    """Log a reply, a return value or an event."""
    _log(instrument, "<", message)


def log_link(instrument: str, message: str) -> None:
    """Log something that happened to the connection, such as a timeout."""
    _log(instrument, "!", message)


def _log(instrument: str, mark: str, message: str | bytes) -> None:
    if exchanges_are_logged():
        LOGGER.debug("%s %s %s", instrument, mark, _one_line(message))


def _one_line(message: str | bytes) -> str:
    if isinstance(message, str):
        return message if message.isprintable() else ascii(message)[1:-1]
    if message.isascii() and message.decode().strip("\r\n").isprintable():
        return ascii(message.decode())[1:-1]
    return f"({len(message)} bytes) {message.hex()}"
