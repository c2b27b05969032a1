"""Keeps two processes on this computer off one instrument channel."""

import hashlib
import os
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from eisacq.errors import InstrumentError


def _folder() -> Path:
    """The same for every user, unlike the folder for temporary files on Windows."""
    folder = Path(os.environ.get("PROGRAMDATA", "/tmp")) / "eisacq-claims"
    folder.mkdir(exist_ok=True)
    with suppress(OSError):
        folder.chmod(0o777)
    return folder


def claim(driver: str, resource: str, channel: int, title: str) -> AbstractContextManager[Any]:
    """Held until the context ends or the process dies."""
    unit = resource.lower().replace("localhost", "127.0.0.1")
    name = hashlib.sha256(f"{driver} {unit} {channel}".encode()).hexdigest()[:24]
    try:
        return FileLock(_folder() / name, mode=0o666, thread_local=False).acquire(timeout=0)
    except Timeout:
        raise InstrumentError(
            f"channel {channel} of {title} is in use by another eisacq on this computer. "
            "Stop that run, or use another station. Cells that share an instrument go in one run."
        ) from None
