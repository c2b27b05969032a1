"""Writes a run: each batch to the journal at once, and to the HDF5 file every few seconds."""

import sqlite3
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager, suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

from eisacq.clock import real_seconds
from eisacq.errors import InputError
from eisacq.output import check_output, is_run_file, real_file
from eisacq.records import Record
from eisacq.store.control import take_commands
from eisacq.store.encoding import Encoder
from eisacq.store.hdf5 import Hdf5File
from eisacq.store.journal import Journal, journal_files, journal_path, remove_journal
from eisacq.store.layout import FORMAT, FORMAT_VERSION, UNCLOSED, Changes, StoreError, require_known_format
from eisacq.store.lock import WriterLock
from eisacq.store.reader import DAMAGE, open_tables

_HDF5_INTERVAL_S = 5.0
_HDF5_BACKLOG_BYTES = 1 << 19


def check_new_run_path(path: Path, force: bool = False) -> None:
    """`force` replaces any file but a run."""
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is a folder or a device. Give the name of a run file, such as run.h5.")
    if is_run_file(path):
        raise InputError(
            f"{path} already exists, and a run file is never overwritten. "
            f"Choose another name, or carry on with `eisacq resume {path}`."
        )
    check_output(path, force)


@contextmanager
def _write_errors(path: Path, kind: type[Exception] = StoreError) -> Iterator[None]:
    try:
        yield
    except (OSError, sqlite3.Error) as error:
        cause = getattr(error, "strerror", None) or error
        raise kind(
            f"cannot write {path}: {cause}. Check the folder and the free space on its disk."
        ) from error


def _set_aside_damaged_journal(run: Path) -> None:
    for file in journal_files(journal_path(run)):
        if file.exists():
            file.replace(file.with_name(file.name + ".damaged"))


class RunWriter:
    """The only writer of a run. Use `create` or `reopen`, and always `close`."""

    def __init__(self, path: Path, lock: WriterLock, journal: Journal) -> None:
        self.path = real_file(path)
        self.journal = journal
        self._lock = lock
        self._encoder = Encoder(journal)
        self._hdf5: Hdf5File | None = None
        self._closed = False
        self._unwritten = Changes()
        self._backlog = Changes()
        self._hdf5_due = real_seconds() + _HDF5_INTERVAL_S

    @classmethod
    def create(cls, path: Path, attributes: Mapping[str, Any], force: bool = False) -> "RunWriter":
        """`attributes` needs `sample_columns` and `simulated`."""
        check_new_run_path(path, force)
        identity = {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "software": f"eisacq {version('eisacq')}",
        }
        attributes = {"status": "running", **attributes, **identity}
        for name in (UNCLOSED, "killed"):  # true of a source, not of its copy
            attributes.pop(name, None)
        with ExitStack() as undo, _write_errors(path, InputError):
            path.parent.mkdir(parents=True, exist_ok=True)
            lock = WriterLock(path)
            undo.callback(lock.release)
            take_commands(real_file(path))  # those left for an earlier process
            check_new_run_path(path, force)
            writer = cls(path, lock, Journal.create(journal_path(path), attributes))
            undo.pop_all()
        with suppress(OSError):
            writer._hdf5 = Hdf5File.create(path, attributes)
        return writer

    @classmethod
    def reopen(cls, path: Path) -> "RunWriter":
        """Carries on from the journal, or from the HDF5 file of a run that was closed whole."""
        with ExitStack() as undo, _write_errors(path):
            lock = WriterLock(path)
            undo.callback(lock.release)
            take_commands(real_file(path))  # those left for an earlier process
            with open_tables(path, doubt_journal=True) as tables:
                require_known_format(tables.attributes(), path)
                if tables.attributes().get(UNCLOSED):
                    raise InputError(
                        f"{path} was killed, and its journal is missing, damaged or out of date, so its place in "
                        f"the plan is unknown. Put all of its {journal_path(path).name}* files beside it. "
                        "Without them, `show` and `export` still read what it holds."
                    )
                if isinstance(tables, Journal):
                    journal = Journal.open(journal_path(path), writable=True)
                else:
                    _set_aside_damaged_journal(path)
                    journal = Journal.create(journal_path(path), tables.attributes(), tables)
            writer = cls(path, lock, journal)
            undo.pop_all()
        with suppress(OSError):
            writer._rebuild_hdf5(carry_on=True)
        return writer

    @staticmethod
    def is_unclosed(path: Path) -> bool:
        return journal_path(path).exists()

    def write(self, records: Iterable[Record], attributes: Mapping[str, Any] | None = None) -> None:
        """On return, all of it is safe on the disk. After a failure, the next call tries it again."""
        self._unwritten.extend(self._encoder.encode(records))
        self._unwritten.attributes.update(attributes or {})
        with _write_errors(self.path):
            self.journal.write(self._unwritten)
        changes, self._unwritten = self._unwritten, Changes()
        if not self._closed and not journal_path(self.path).exists():
            # Nobody could stop the run any more, and a kill would lose all of it.
            self._drop_hdf5()
            raise StoreError(f"the journal of {self.path} was moved or deleted while it ran.")
        if self._hdf5 is None:
            return
        self._backlog.extend(changes)
        # Each rewrite of an attribute wastes space in the file, so they wait for the end.
        if real_seconds() > self._hdf5_due:
            self._hdf5_due = real_seconds() + _HDF5_INTERVAL_S
            self._write_hdf5(Changes(self._backlog.arrays, self._backlog.rows))
            self._backlog = Changes(attributes=self._backlog.attributes)
        elif (
            sum(block.nbytes for blocks in self._backlog.arrays.values() for block in blocks)
            > _HDF5_BACKLOG_BYTES
        ):
            self._write_hdf5(Changes(self._backlog.arrays))
            self._backlog.arrays.clear()

    def close(self) -> None:
        """Leaves one whole HDF5 file. If that fails the journal stays, and nothing is lost."""
        if self._closed:
            return
        self._closed = True
        try:
            with closing(self.journal), _write_errors(self.path):
                self.write([])
                self._write_hdf5(self._backlog, last=True)
                if self._hdf5 is None or not self.path.exists():
                    self._rebuild_hdf5(carry_on=False)
                # SQLite would otherwise tidy its log into the journal, only for that to be deleted.
                with suppress(OSError):
                    journal_path(self.path).unlink()
            # Windows refuses while a reader has it open. It holds the same data, so it may stay.
            with suppress(OSError):
                remove_journal(journal_path(self.path))
        finally:
            self._drop_hdf5()  # left open, it would crash the HDF5 library as Python exits
            self._lock.release()

    def _write_hdf5(self, changes: Changes, last: bool = False) -> None:
        """A failure here never stops the run: the file is rebuilt from the journal at the end."""
        if self._hdf5 is None:
            return
        try:
            self._hdf5.write(changes)
            if last:
                self._hdf5.mark_whole()
                self._hdf5.close()
        except DAMAGE:
            self._drop_hdf5()

    def _drop_hdf5(self) -> None:
        hdf5, self._hdf5 = self._hdf5, None
        if hdf5 is not None:
            with suppress(*DAMAGE):
                hdf5.close()

    def _rebuild_hdf5(self, carry_on: bool) -> None:
        """The old file, damaged or not, stays until the new one is whole."""
        scratch = self.path.with_name(self.path.name + ".new")
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with closing(Hdf5File.create(scratch, self.journal.attributes())) as rebuilt:
                self.journal.copy_to(rebuilt)
                rebuilt.mark_whole()
            scratch.replace(self.path)
        finally:
            scratch.unlink(missing_ok=True)
        if carry_on:
            self._hdf5 = Hdf5File.extend(self.path)
