"""The SQLite journal beside an unfinished run: the copy that survives a kill, and that live readers use."""

import json
import sqlite3
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from eisacq.arrays import Table
from eisacq.store.layout import ROW_TABLES, Changes, Row, Tables, array_dtypes, to_json
from eisacq.support.output import JOURNAL_SUFFIX, beside
from eisacq.support.sharing import patiently

_SCHEMA = """
BEGIN;
CREATE TABLE attributes (name TEXT PRIMARY KEY, value TEXT);
CREATE TABLE blocks (name TEXT, stop INTEGER, start INTEGER, data BLOB, UNIQUE (name, stop));
CREATE TABLE rows (name TEXT, number INTEGER, value TEXT, UNIQUE (name, number));
COMMIT;
"""
# Bounds what a reader of a few rows has to load.
_BLOCK_ROWS = 8192
# SQLite writes every page that a batch touches, whole, and a live run's batches are a few hundred bytes.
_PAGE_BYTES = 512
_BULK_PAGE_BYTES = 16384
_CHECKPOINT_BYTES = 1 << 22
_CACHED_PAGES = 32
# A value that keeps its length is overwritten in place, and only in the pages where it differs.
_PADDED_TO = 128


def journal_path(run: Path) -> Path:
    return beside(run, JOURNAL_SUFFIX)


def journal_files(journal: Path) -> list[Path]:
    """The database first, since its companions mean nothing without it."""
    return [journal.with_name(journal.name + suffix) for suffix in ("", "-wal", "-shm", "-journal")]


def remove_journal(journal: Path) -> None:
    for file in journal_files(journal):
        file.unlink(missing_ok=True)


def _padded_json(value: Any) -> str:
    text = to_json(value)
    return text + " " * (-len(text) % _PADDED_TO)


class Journal(Tables):
    def __init__(self, connection: sqlite3.Connection, attributes: Mapping[str, Any] | None = None) -> None:
        self._database = connection
        self._dtypes = array_dtypes(attributes or self.attributes())

    @classmethod
    def create(
        cls, path: Path, attributes: Mapping[str, Any], content: Tables | None = None, bulk: bool = False
    ) -> "Journal":
        """Built under another name, so that a journal which exists is always whole.

        `bulk` tunes it for a few large batches, and not for the many small ones of a live run.
        """
        scratch = path.with_name(path.name + ".new")
        remove_journal(scratch)
        connection = sqlite3.connect(scratch)
        try:
            connection.execute("PRAGMA synchronous = OFF")
            connection.execute(f"PRAGMA page_size = {_BULK_PAGE_BYTES if bulk else _PAGE_BYTES}")
            connection.executescript(_SCHEMA)
            journal = cls(connection, attributes)
            if content is not None:
                content.copy_to(journal)
            connection.execute("PRAGMA synchronous = FULL")
            journal.write(Changes(attributes=dict(attributes)))
            connection.execute("PRAGMA journal_mode = WAL")
        except BaseException:
            connection.close()
            remove_journal(scratch)
            raise
        connection.close()
        remove_journal(path)
        patiently(lambda: scratch.replace(path))
        return cls.open(path, writable=True)

    @classmethod
    def open(cls, path: Path, writable: bool = False) -> "Journal":
        """A reader sees the run as it stood at this moment, however long it reads."""
        # SQLite refuses a host in a URI, so a Windows share goes in the path.
        location = path.absolute().as_uri().removeprefix("file:")
        location = location if location.startswith("///") else "//" + location
        connection = sqlite3.connect(
            f"file:{location}?mode={'rw' if writable else 'ro'}", uri=True, check_same_thread=False
        )
        try:
            connection.execute("PRAGMA synchronous = FULL" if writable else "BEGIN")
            if writable:
                (page_bytes,) = connection.execute("PRAGMA page_size").fetchone()
                connection.execute(f"PRAGMA wal_autocheckpoint = {_CHECKPOINT_BYTES // page_bytes}")
                # A run only appends, and a lab holds a hundred journals open.
                connection.execute(f"PRAGMA cache_size = {_CACHED_PAGES}")
            return cls(connection)
        except BaseException:
            connection.close()
            raise

    def attributes(self) -> dict[str, Any]:
        return {
            name: json.loads(value)
            for name, value in self._database.execute("SELECT name, value FROM attributes")
        }

    def length(self, name: str) -> int:
        query = "SELECT max(number) + 1 FROM rows" if name in ROW_TABLES else "SELECT max(stop) FROM blocks"
        return int(self._database.execute(query + " WHERE name = ?", (name,)).fetchone()[0] or 0)

    def array(self, name: str, start: int, stop: int) -> Table:
        dtype = self._dtypes[name]
        data = bytearray()
        query = "SELECT start, data FROM blocks WHERE name = ? AND stop > ? AND stop < ? ORDER BY stop"
        for first, block in self._database.execute(query, (name, start, stop + _BLOCK_ROWS)):
            data += block[max(start - first, 0) * dtype.itemsize : max(stop - first, 0) * dtype.itemsize]
        return np.frombuffer(data, dtype)

    def rows(self, name: str, start: int = 0) -> list[Row]:
        query = "SELECT value FROM rows WHERE name = ? AND number >= ? ORDER BY number"
        return [json.loads(value) for (value,) in self._database.execute(query, (name, start))]

    def sync_writes(self, sync: bool) -> None:
        """A write that is not synced survives a kill at once, and a power cut after the next one that is."""
        self._database.execute(f"PRAGMA synchronous = {'FULL' if sync else 'NORMAL'}")

    def write(self, changes: Changes) -> None:
        with self._database as database:
            for name, blocks in changes.arrays.items():
                first = self.length(name)
                for block in blocks:
                    for start in range(0, len(block), _BLOCK_ROWS):
                        piece = block[start : start + _BLOCK_ROWS]
                        values = (name, first + len(piece), first, piece.tobytes())
                        database.execute("INSERT INTO blocks VALUES (?, ?, ?, ?)", values)
                        first += len(piece)
            database.executemany(
                "INSERT INTO rows VALUES (?, ?, ?) ON CONFLICT (name, number) DO UPDATE SET value = excluded.value",
                (
                    (name, number, _padded_json(row))
                    for name, rows in changes.rows.items()
                    for number, row in rows.items()
                ),
            )
            database.executemany(
                "INSERT INTO attributes VALUES (?, ?) ON CONFLICT (name) DO UPDATE SET value = excluded.value",
                ((name, _padded_json(value)) for name, value in changes.attributes.items()),
            )

    def close(self) -> None:
        self._database.close()
