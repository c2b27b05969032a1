"""The HDF5 file. Every table is made at the start, since a kill while creating one can ruin the file."""

import io
import json
import os
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from eisacq.arrays import Table
from eisacq.store.layout import ROW_TABLES, UNCLOSED, Changes, Row, Tables, array_dtypes, to_json

# Attributes that are stored as they are; any other goes into `/metadata` as JSON text.
_PLAIN_ATTRIBUTES = (
    "format", "format_version", "software", "status", "simulated", "started_utc", "name", "cell_id", "station",
    "plan_text", "bench_text",
)  # fmt: skip
_UNITS = {"s": "s", "a": "A", "v": "V", "ah": "Ah", "c": "degC", "hz": "Hz", "ohm": "ohm", "db": "dB"}
_CHUNK_BYTES = 1 << 16
# A run appends about once a minute, and a lab holds a hundred files open. So no chunk is kept in memory.
_CACHE_BYTES = 0


class _ShieldedFile(io.FileIO):
    """Keeps write errors from the HDF5 library, which can crash the process when a close fails."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        remaining = memoryview(data).cast("B")
        size = len(remaining)
        try:
            while remaining and self.error is None:
                remaining = remaining[super().write(remaining) :]
        except OSError as error:
            self.error = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = error
            return size or 0


def _row_dtype(name: str) -> np.dtype[np.void]:
    numbers = {int: "<i8", float: "<f8"}
    return np.dtype(
        [(column, numbers.get(kind, h5py.string_dtype())) for column, kind in ROW_TABLES[name].items()]
    )


def _to_cell(value: Any, kind: type) -> Any:
    if kind is str:
        return value.replace("\0", "").encode("utf-8", "replace")
    return to_json(value) if kind in (dict, list) else value


def _from_cell(value: Any, kind: type) -> Any:
    if kind is str:
        return value.decode("utf-8", "replace")
    return json.loads(value) if kind in (dict, list) else value


class Hdf5File(Tables):
    """Takes no HDF5 lock, so that neither side is ever shut out by another program."""

    def __init__(self, file: h5py.File, raw: _ShieldedFile | None = None) -> None:
        self._file = file
        self._raw = raw
        # h5py takes longer to look a table up than to append a block to it.
        self._table = cache(file.__getitem__)

    @classmethod
    def open(cls, path: Path) -> "Hdf5File":
        try:
            return cls(h5py.File(path, "r", locking=False))
        except OSError:
            # HDF5 refuses a second open with other lock settings when this process already has it open.
            return cls(h5py.File(path, "r"))

    @classmethod
    def extend(cls, path: Path) -> "Hdf5File":
        raw = _ShieldedFile(path, "r+")
        file = h5py.File(raw, "r+", rdcc_nbytes=_CACHE_BYTES)
        file.attrs[UNCLOSED] = 1
        file.flush()
        return cls(file, raw)

    @classmethod
    def create(cls, path: Path, attributes: Mapping[str, Any]) -> "Hdf5File":
        raw = _ShieldedFile(path, "w+")
        file = h5py.File(raw, "w", rdcc_nbytes=_CACHE_BYTES)
        for name, dtype in {
            **array_dtypes(attributes),
            **{name: _row_dtype(name) for name in ROW_TABLES},
        }.items():
            numeric = name not in ROW_TABLES
            chunk = max(_CHUNK_BYTES // dtype.itemsize, 1) if numeric else 64
            table = file.create_dataset(
                name, (0,), dtype, maxshape=(None,), chunks=(chunk,), fletcher32=numeric
            )
            table.attrs["units"] = [_UNITS.get(column.rpartition("_")[2], "") for column in dtype.names or ()]
        file.create_group("metadata")
        file.attrs[UNCLOSED] = 1
        created = cls(file, raw)
        try:
            created.write(Changes(attributes=dict(attributes)))
        except OSError:
            file.close()
            raw.close()
            raise
        return created

    def attributes(self) -> dict[str, Any]:
        plain = {name: np.asarray(value).tolist() for name, value in self._file.attrs.items()}
        if "metadata" not in self._file or plain.get("format") != "eisacq":
            return plain
        rest = {name: json.loads(value) for name, value in self._file["metadata"].attrs.items()}
        return {**rest, **plain, "simulated": bool(plain["simulated"])}

    def length(self, name: str) -> int:
        return len(self._table(name))

    def array(self, name: str, start: int, stop: int) -> Table:
        rows: Table = self._table(name)[start:stop]
        return rows

    def rows(self, name: str, start: int = 0) -> list[Row]:
        columns = ROW_TABLES[name].items()
        return [
            {column: _from_cell(value, kind) for (column, kind), value in zip(columns, row, strict=True)}
            for row in self._table(name)[start:].tolist()
        ]

    def write(self, changes: Changes) -> None:
        for name, blocks in changes.arrays.items():
            if blocks:
                self._put(name, self.length(name), blocks[0] if len(blocks) == 1 else np.concatenate(blocks))
        for name, rows in changes.rows.items():
            self._put_rows(name, rows)
        for name, value in changes.attributes.items():
            if name not in _PLAIN_ATTRIBUTES:
                self._file["metadata"].attrs[name] = to_json(value)
            elif isinstance(value, str):
                self._file.attrs[name] = _to_cell(value, str).decode()
            else:
                self._file.attrs[name] = int(value)
        self._file.flush()
        self._raise_write_error()

    def mark_whole(self) -> None:
        """Call it once the attributes have caught up with the tables."""
        del self._file.attrs[UNCLOSED]

    def close(self) -> None:
        """For a writer, returns only once the whole file is on the disk."""
        self._file.close()
        if self._raw is not None and not self._raw.closed:
            with self._raw:
                os.fsync(self._raw.fileno())
            self._raise_write_error()

    def _put_rows(self, name: str, rows: Mapping[int, Row]) -> None:
        numbers = np.array(sorted(rows), dtype=int)
        for run in np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1) if rows else ():
            cells = [
                tuple(_to_cell(rows[n][column], kind) for column, kind in ROW_TABLES[name].items())
                for n in run
            ]
            self._put(name, int(run[0]), np.array(cells, _row_dtype(name)))

    def _put(self, name: str, start: int, rows: Table) -> None:
        table = self._table(name)
        table.resize((max(len(table), start + len(rows)),))
        table[start : start + len(rows)] = rows

    def _raise_write_error(self) -> None:
        if self._raw is not None and self._raw.error is not None:
            raise self._raw.error
