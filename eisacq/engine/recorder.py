"""Takes a run's records off its thread, so that neither a slow disk nor a slow display delays supervision."""

import logging
import queue
import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from eisacq.clock import Clock, RealClock
from eisacq.engine.control import Control
from eisacq.recording import Waveform
from eisacq.records import Record, SampleRows
from eisacq.store.control import take_commands
from eisacq.store.layout import StoreError
from eisacq.store.writer import RunWriter

_COMMAND_POLL_S = 0.2
# At full speed every batch brings a look for commands, and each look between them interrupts the run.
_UNPACED_COMMAND_POLL_S = 1.0
_DISK_PATIENCE_S = 60.0
_OBSERVER_PATIENCE_S = 15.0


class RunHandle(NamedTuple):
    """One cell's run, as an observer sees it."""

    name: str
    path: Path
    simulated: bool
    control: Control


Observer = Callable[[RunHandle, Record], None]
"""Is told every record but the bulky ones (samples and waveforms), in order, on a thread of its own."""


_Inbox = queue.SimpleQueue[tuple[RunHandle, Sequence[Record]] | None]


class Broadcast:
    def __init__(self, observers: Sequence[Observer]) -> None:
        self._queues = [_Inbox() for _ in observers]
        self._threads = [
            threading.Thread(target=self._deliver, args=pair, daemon=True)
            for pair in zip(observers, self._queues, strict=True)
        ]
        for thread in self._threads:
            thread.start()

    def send(self, handle: RunHandle, records: Sequence[Record]) -> None:
        light = [record for record in records if not isinstance(record, SampleRows | Waveform)]
        for inbox in self._queues:
            inbox.put((handle, light))

    def close(self) -> None:
        for inbox in self._queues:
            inbox.put(None)
        for thread in self._threads:
            thread.join(_OBSERVER_PATIENCE_S)

    @staticmethod
    def _deliver(observer: Observer, inbox: _Inbox) -> None:
        while batch := inbox.get():
            for record in batch[1]:
                try:
                    observer(batch[0], record)
                except Exception:  # a broken display must not end a week's run
                    logging.getLogger(__name__).debug("An observer failed.", exc_info=True)


@dataclass
class _Batch:
    records: Sequence[Record]
    attributes: Mapping[str, Any]
    written: threading.Event = field(default_factory=threading.Event)


class Recorder:
    """Writes batches to one run file, and passes on the commands that other processes leave for it."""

    def __init__(self, writer: RunWriter, handle: RunHandle, broadcast: Broadcast, clock: Clock) -> None:
        self.failure: Exception | None = None
        """Why the latest write failed."""
        self.handle = handle
        self._writer = writer
        self._broadcast = broadcast
        # Virtual time stands still while it waits for the disk, which bounds memory at no risk.
        self._batches: queue.Queue[_Batch | None] = queue.Queue(0 if isinstance(clock, RealClock) else 1)
        self._clock = clock
        self._pass_on_commands()  # a stop sent while the run was starting must come before its first step
        self._thread = threading.Thread(target=self._write_batches, daemon=True)
        self._thread.start()

    def submit(self, records: Sequence[Record], attributes: Mapping[str, Any], wait: bool = False) -> None:
        batch = _Batch(records, attributes)
        self._broadcast.send(self.handle, records)
        self._batches.put(batch)
        if (wait and not batch.written.wait(_DISK_PATIENCE_S)) or self._batches.qsize() > _DISK_PATIENCE_S:
            self.failure = StoreError(f"cannot write {self._writer.path}: its disk has stopped answering.")

    def close(self) -> None:
        if self._thread.is_alive():
            self._batches.put(None)
            self._thread.join()
        self._writer.close()

    def _pass_on_commands(self) -> None:
        for command in take_commands(self._writer.path):
            self.handle.control.obey(command)

    def _write_batches(self) -> None:
        while True:
            self._pass_on_commands()
            try:
                batch = self._batches.get(
                    timeout=_COMMAND_POLL_S if self._clock.speed else _UNPACED_COMMAND_POLL_S
                )
            except queue.Empty:
                continue
            if batch is None:
                return
            try:
                self._writer.write(batch.records, batch.attributes)
            except Exception as error:
                self.failure = error
            batch.written.set()
