"""Shows a run in the terminal: a line for each step, a live status where it can, and prompts."""

import os
import sys
import threading
from contextlib import suppress
from typing import TYPE_CHECKING

from eisacq.cli.printing import printable
from eisacq.cli.streams import drawing_stream
from eisacq.clock import real_seconds
from eisacq.engine.observers import RunHandle
from eisacq.recording import Event
from eisacq.records import Progress, Record, StepUpdate, SweepUpdate
from eisacq.results.summary import describe_step, describe_verdict
from eisacq.units import format_duration, format_si

if TYPE_CHECKING:
    from rich.live import Live

_PLAIN_STATUS_EVERY_S = 60.0
# The closing summary tells of endings, and the step's own line of these.
_QUIET_EVENTS = (
    "completed",
    "interrupted",
    "tripped",
    "failed",
    "confirmed",
    "invalid",
    "prompt",
    "observer",
)


def _clock_time(seconds: float) -> str:
    minutes, second = divmod(int(seconds), 60)
    return f"{minutes // 60:3d}:{minutes % 60:02d}:{second:02d}"


def _status(progress: Progress) -> str:
    kind, _, labels = progress.step.partition(" ")
    parts = [
        "PAUSED" if progress.status == "paused" else "",
        kind,
        "" if progress.voltage_v is None else f"{progress.voltage_v:.4f} V",
        "" if progress.current_a is None else format_si(progress.current_a, "A", 3),
        "" if progress.temperature_c is None else f"{progress.temperature_c:.1f} °C",
        "" if progress.soc is None else f"SOC {100 * progress.soc:.0f} %",
        "" if progress.time_left_s is None else f"{format_duration(progress.time_left_s)} left",
        labels,
    ]
    return "  ".join(filter(None, parts))


class Terminal:
    """An observer. It writes only to standard error, and reads standard input only for a prompt."""

    def __init__(self, quiet: bool = False) -> None:
        self._quiet = quiet
        self._live: Live | None = None
        self._statuses: dict[RunHandle, str] = {}
        self._status_due: dict[RunHandle, float] = {}
        self._verdicts: dict[RunHandle, str] = {}
        self._prompts: dict[RunHandle, str] = {}
        self._typist: threading.Thread | None = None

    def __call__(self, run: RunHandle, record: Record) -> None:
        match record:
            case Progress():
                self._progress(run, record)
            case SweepUpdate(partial=False):
                self._verdicts[run] = describe_verdict(record.kk_valid, record.noise, bool(record.ticket))
            case StepUpdate(_, step) if step.end_reason and not self._quiet:
                verdict = self._verdicts.pop(run, "") if step.kind == "eis" else ""
                self._say(
                    run, step.start_s + step.duration_s, f"{describe_step(step)}{verdict and ', '}{verdict}"
                )
            case Event(kind="prompt"):
                self._ask(run, record)
            case Event() if record.kind not in _QUIET_EVENTS:
                self._say(run, record.time_s, record.message)

    def close(self) -> None:
        live, self._live = self._live, None
        if live is not None:
            with suppress(OSError):
                live.stop()

    def _line(self, run: RunHandle, time_s: float, text: str) -> str:
        return printable(f"{run.name}{' (simulated)' if run.simulated else ''} {_clock_time(time_s)}  {text}")

    def _say(self, run: RunHandle, time_s: float, text: str) -> None:
        if self._live is None:
            # One write, since each makes this thread wait for its next turn.
            sys.stderr.write(f"{self._line(run, time_s, text)}\n")
            sys.stderr.flush()
        else:
            self._live.console.out(self._line(run, time_s, text), highlight=False)

    def _progress(self, run: RunHandle, progress: Progress) -> None:
        if progress.prompt is None:
            self._prompts.pop(run, None)
        if self._quiet or self._prompts or progress.voltage_v is None:
            return
        if sys.stderr.isatty():
            self._statuses[run] = self._line(run, progress.time_s, _status(progress))
            self._redraw()
        elif real_seconds() >= self._status_due.get(run, 0.0):
            self._status_due[run] = real_seconds() + _PLAIN_STATUS_EVERY_S
            self._say(run, progress.time_s, _status(progress))

    def _redraw(self) -> None:
        from rich.console import Console
        from rich.live import Live
        from rich.text import Text

        if self._live is None:
            console = Console(file=drawing_stream())
            self._live = Live(
                console=console,
                transient=True,
                auto_refresh=False,
                redirect_stdout=False,
                redirect_stderr=False,
            )
            self._live.start()
        several = len(self._statuses) > 1
        text = Text("\n".join(self._statuses.values()), "bold", no_wrap=several, overflow="ellipsis")
        self._live.update(text, refresh=True)

    def _ask(self, run: RunHandle, prompt: Event) -> None:
        self.close()  # a live display would draw over what is typed
        if not self._prompts:
            _discard_type_ahead()
        self._prompts[run] = prompt.message
        how = "Type it and press" if prompt.details.get("asks_for") else "Press"
        self._say(run, prompt.time_s, f"{prompt.message} [{how} Enter, or use `eisacq confirm {run.path}`]")
        if self._typist is None or not self._typist.is_alive():
            self._typist = threading.Thread(target=self._read_answers, daemon=True)
            self._typist.start()

    def _read_answers(self) -> None:
        """With no keyboard it gives up, and the prompt waits for `eisacq confirm` or the dashboard."""
        while self._prompts and (line := read_line()) is not None:
            if run := next(iter(self._prompts), None):
                del self._prompts[run]
                run.control.confirm(line)


def _discard_type_ahead() -> None:
    """An Enter pressed hours ago, to wake the screen, must not confirm that a door is shut."""
    if sys.stdin is None or not sys.stdin.isatty():
        return
    if sys.platform == "win32":
        import msvcrt

        while msvcrt.kbhit():
            msvcrt.getwch()
    else:
        import termios

        with suppress(termios.error):
            termios.tcflush(sys.stdin, termios.TCIFLUSH)


def read_line() -> str | None:
    """Unbuffered, since a thread that waits in Python's own buffer would crash the exit."""
    line = bytearray()
    with suppress(OSError, ValueError, AttributeError):
        while (byte := os.read(sys.stdin.fileno(), 1)) not in (b"", b"\n"):
            line += byte
        if byte or line:
            return line.decode(os.device_encoding(0) or "utf-8", "replace").strip()
    return None
