"""Tells people elsewhere that a run has ended or needs them, through apprise."""

from collections.abc import Sequence

from eisacq.engine.recorder import RunHandle
from eisacq.errors import InputError
from eisacq.recording import Event
from eisacq.records import Record

_HEADLINES = {
    "completed": "finished",
    "tripped": "tripped",
    "failed": "failed",
    "interrupted": "was stopped",
    "alarm": "may still be switched on",
    "prompt": "needs the operator",
}


class Notices:
    """An observer. The URLs may hold passwords, so they are neither recorded nor shown."""

    def __init__(self, urls: Sequence[str], real_only: bool = False) -> None:
        import apprise

        self._real_only = real_only
        self._apprise = apprise.Apprise()
        for number, url in enumerate(urls, 1):
            if not self._apprise.add(url):
                raise InputError(
                    f"notice address {number} is not an apprise URL, such as ntfy://topic or mailto://..."
                )

    def __call__(self, run: RunHandle, record: Record) -> None:
        if (
            isinstance(record, Event)
            and record.kind in _HEADLINES
            and not (self._real_only and run.simulated)
        ):
            title = f"eisacq: {'simulated run ' if run.simulated else ''}{run.name} {_HEADLINES[record.kind]}"
            self._apprise.notify(title=title, body=f"{record.message} ({run.path})")
