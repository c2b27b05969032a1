"""The one thread that owns the COM objects, and the timeout on every call into it."""

import signal
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

from eisacq.errors import InstrumentError, LinkError

T = TypeVar("T")

LINK_FAULTS = {
    0xE0000006: "it is not responding",
    0xE000000F: "it is not open",
    0xE0000025: "it was not found",
    0x80010108: "GamryCom.exe has disconnected",
    0x800706BA: "GamryCom.exe has ended",
    0x800706BE: "GamryCom.exe failed during a call",
}
FAULTS = {
    0xE000000E: "the control mode is wrong",
    0xE0000019: "its data queue is full",
    0xE0000027: "it is in use. Close Gamry Framework, or the other program that holds it",
    0xE0000028: "it is of another type. Check `model`",
    0xE0000029: "it is another model. Check `model`",
    0xE000002B: "it needs a reset. Switch it off and on",
    0xE000002E: "it is not authorised for this technique. Enter its codes in Gamry Instrument Manager",
    0xE00200A4: "it refused the signal's parameters",
    0x80029C4A: "GamryCOM cannot be loaded. Install Gamry Framework",
    0x8002801D: "GamryCOM is not registered. Install Gamry Framework",
    0x800401F3: "GamryCOM is not registered. Install Gamry Framework",
    0x80080005: "GamryCom.exe did not start. Check that Framework and the firmware match",
}


def real_client(label: str) -> Any:
    """`comtypes.client`, ready for use on the calling thread."""
    if sys.platform == "win32":
        import comtypes.client

        comtypes.CoInitializeEx()
        return comtypes.client
    raise InstrumentError(
        f"{label} needs Windows, with Gamry Framework 7 (for GamryCOM) and the comtypes package. "
        "Run the plan on the computer that the instrument is plugged into, or add --simulate."
    )


def pump_events(client: Any) -> None:
    try:
        client.PumpEvents(0.001)
    except KeyboardInterrupt:
        # While it pumps, comtypes takes Ctrl-C for itself and raises it here, off the main thread.
        signal.raise_signal(signal.SIGINT)


def explained(label: str, error: Exception) -> Exception:
    """A COM failure as one of our errors. Anything else is returned as it is."""
    hresult = getattr(error, "hresult", None) or getattr(error, "winerror", None)
    if not isinstance(hresult, int):
        return error
    code = hresult & 0xFFFFFFFF
    if code in LINK_FAULTS:
        return LinkError(f"{label}: {LINK_FAULTS[code]} (0x{code:08X}). Check its power and USB cable.")
    return InstrumentError(f"{label} reported 0x{code:08X}: {FAULTS.get(code) or error}.")


class OwningThread:
    """Runs calls one at a time. A hung call cannot be ended, so its thread is retired instead."""

    def __init__(self, label: str, timeout_s: Callable[[float], float], last_act: Callable[[], None]) -> None:
        self._label = label
        self._timeout_s = timeout_s
        self._last_act = last_act
        self._requests: SimpleQueue[Callable[[], Any] | None] = SimpleQueue()
        self._replies: SimpleQueue[tuple[Any, Exception | None]] = SimpleQueue()
        self.retired = False
        self._thread = threading.Thread(target=self._serve, name=f"COM {label}", daemon=True)
        self._thread.start()

    def call(self, function: Callable[[], T], needs_s: float = 5.0) -> T:
        if self.retired:
            raise LinkError(f"{self._label} is not connected.")
        timeout_s = self._timeout_s(needs_s)
        result: T
        try:
            self._requests.put(function)
            result, error = self._replies.get(timeout=timeout_s)
        except Empty:
            self.retire()
            raise LinkError(
                f"{self._label} did not answer within {timeout_s:g} s. If that lasts, switch the "
                "instrument off and end GamryCom.exe."
            ) from None
        except BaseException:
            # Interrupted: the reply is still to come, and must not answer the next call.
            self.retire()
            raise
        if error is not None:
            raise explained(self._label, error)
        return result

    def retire(self) -> None:
        """Take no more calls. The thread performs its last act as soon as it is free."""
        self.retired = True
        self._requests.put(None)

    def has_ended(self, within_s: float) -> bool:
        self._thread.join(self._timeout_s(within_s))
        return not self._thread.is_alive()

    def _serve(self) -> None:
        while function := self._requests.get():
            try:
                self._replies.put((function(), None))
            except Exception as error:
                self._replies.put((None, error))
        # Nobody is left to tell. The next `open` switches the cell off again, and reports if it cannot.
        with suppress(Exception):
            self._last_act()
