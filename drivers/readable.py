"""Whether a socket has something to read."""

import select
import socket


def is_readable(connection: socket.socket, within_s: float = 0.0) -> bool:
    """True too if the other end has closed it."""
    if not hasattr(select, "poll"):
        return bool(select.select([connection], [], [], within_s)[0])
    # On Linux, `select` refuses a file number above 1023, which a lab with many open runs reaches.
    watch = select.poll()
    watch.register(connection, select.POLLIN)
    return bool(watch.poll(1e3 * within_s))
