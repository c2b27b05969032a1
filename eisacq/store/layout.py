"""The tables of a run file, which the HDF5 file and the journal both hold. See docs/file-format.md."""

import json
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from eisacq.arrays import Table
from eisacq.errors import EisacqError, InputError

FORMAT = "eisacq"
FORMAT_VERSION = 1
UNCLOSED = "unclosed"
"""Marks an HDF5 file whose status and checkpoint are older than its tables."""

POINT_DTYPE = np.dtype(
    [
        ("spectrum", "<i8"),
        ("time_s", "<f8"),
        ("frequency_hz", "<f8"),
        ("z_real_ohm", "<f8"),
        ("z_imag_ohm", "<f8"),
        ("amplitude_rms", "<f8"),
        ("dc_current_a", "<f8"),
        ("dc_voltage_v", "<f8"),
        ("stderr_ohm", "<f8"),
        ("snr_db", "<f8"),
        ("thd", "<f8"),
        ("flags", "<i8"),
    ]
)
WAVEFORM_DTYPE = np.dtype([("current_a", "<f8"), ("voltage_v", "<f8")])

Row = dict[str, Any]

# Tables with text in them. A `dict` or `list` column is JSON text in the HDF5 file.
ROW_TABLES: Mapping[str, Mapping[str, type]] = {
    "steps": {
        "kind": str,
        "step_id": int,
        "start_s": float,
        "duration_s": float,
        "capacity_ah": float,
        "end_reason": str,
        "labels": dict,
        "request": dict,
        "results": dict,
    },
    "spectra": {
        "step": int,
        "labels": dict,
        "mode": str,
        "rest_s": float,
        "partial": int,
        "kk_valid": int,
        "noise": float,
        "ticket": str,
        "source": str,
    },
    "events": {"time_s": float, "kind": str, "message": str, "details": dict},
    "waveforms": {
        "time_s": float,
        "sample_period_s": float,
        "first": int,
        "count": int,
        "frequencies_hz": list,
        "settings": dict,
    },
}


class StoreError(EisacqError):
    """The run file cannot be written, as on a full disk."""

    exit_status = 4


def array_dtypes(attributes: Mapping[str, Any]) -> dict[str, np.dtype[np.void]]:
    """The numeric tables. The columns of `samples` depend on the station's sensors."""
    samples = np.dtype([(name, "<f8") for name in attributes["sample_columns"]])
    return {"samples": samples, "outline": samples, "points": POINT_DTYPE, "waveform_samples": WAVEFORM_DTYPE}


def to_json(value: Any) -> str:
    return json.dumps(value, default=lambda item: item.tolist())


def require_known_format(attributes: Mapping[str, Any], source: object) -> None:
    if attributes.get("format") != FORMAT:
        raise InputError(f"{source} was not written by eisacq. Export its data as a table, and import that.")
    if attributes["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{source} has format version {attributes['format_version']}, and this eisacq reads up to "
            f"{FORMAT_VERSION}. Upgrade eisacq."
        )


@dataclass
class Changes:
    """Written all or not at all. Arrays are appended; a row replaces the one with its number."""

    arrays: defaultdict[str, list[Table]] = field(default_factory=lambda: defaultdict(list))
    rows: defaultdict[str, dict[int, Row]] = field(default_factory=lambda: defaultdict(dict))
    attributes: dict[str, Any] = field(default_factory=dict)

    def extend(self, later: "Changes") -> None:
        for name, blocks in later.arrays.items():
            self.arrays[name].extend(blocks)
        for name, rows in later.rows.items():
            self.rows[name].update(rows)
        self.attributes.update(later.attributes)


class Tables(ABC):
    """One container of a run's tables."""

    @abstractmethod
    def attributes(self) -> dict[str, Any]: ...

    @abstractmethod
    def length(self, name: str) -> int: ...

    @abstractmethod
    def array(self, name: str, start: int, stop: int) -> Table: ...

    @abstractmethod
    def rows(self, name: str, start: int = 0) -> list[Row]: ...

    @abstractmethod
    def write(self, changes: Changes) -> None: ...

    @abstractmethod
    def close(self) -> None: ...

    def copy_to(self, other: "Tables", block_rows: int = 1 << 16) -> None:
        """Fill a new container that was created with this one's attributes."""
        for name in array_dtypes(self.attributes()):
            length = self.length(name)
            for start in range(0, length, block_rows):
                changes = Changes()
                changes.arrays[name].append(self.array(name, start, min(start + block_rows, length)))
                other.write(changes)
        changes = Changes()
        for name in ROW_TABLES:
            changes.rows[name] = dict(enumerate(self.rows(name)))
        other.write(changes)
