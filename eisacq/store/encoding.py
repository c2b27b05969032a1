"""Turns records into table rows, and rows back into what a `Recording` holds."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from eisacq.arrays import Table
from eisacq.instrument import ImpedancePoint
from eisacq.recording import Event, Waveform
from eisacq.records import Points, Progress, Record, SampleRows, StepUpdate, SweepUpdate
from eisacq.samples import OUTLINE_GROUP, keep_extremes
from eisacq.spectrum import PointFlag, Spectrum
from eisacq.store.layout import POINT_DTYPE, WAVEFORM_DTYPE, Changes, Row, Tables

_OPTIONAL_COLUMNS = ("time_s", "amplitude_rms", "dc_current_a", "dc_voltage_v", "stderr_ohm", "snr_db", "thd")


class Encoder:
    """Carries on from whatever `tables` already holds."""

    def __init__(self, tables: Tables) -> None:
        self._lengths = {name: tables.length(name) for name in ("events", "waveforms", "waveform_samples")}
        n_samples = tables.length("samples")
        not_outlined = tables.array("samples", n_samples - n_samples % OUTLINE_GROUP, n_samples)
        # One buffer for good: an array that grew with every reading would fragment a lab's memory.
        self._group, self._n_in_group = np.resize(not_outlined, OUTLINE_GROUP), len(not_outlined)

    def encode(self, records: Iterable[Record]) -> Changes:
        changes = Changes()
        for record in records:
            match record:
                case SampleRows(rows):
                    changes.arrays["samples"].append(rows)
                case Points(spectrum, points):
                    changes.arrays["points"].append(_point_rows(spectrum, points))
                case StepUpdate(number, step):
                    changes.rows["steps"][number] = vars(step)
                case SweepUpdate():
                    changes.rows["spectra"][record.number] = _sweep_row(record)
                case Event():
                    changes.rows["events"][self._take("events", 1)] = vars(record)
                case Waveform():
                    self._add_waveform(record, changes)
                case Progress():
                    changes.attributes.update(status=record.status, progress=record._asdict())
        for name, blocks in changes.arrays.items():
            if len(blocks) > 1:
                changes.arrays[name] = [_join(blocks)]
        if "samples" in changes.arrays:
            self._extend_outline(changes)
        return changes

    def _take(self, name: str, count: int) -> int:
        self._lengths[name] += count
        return self._lengths[name] - count

    def _add_waveform(self, waveform: Waveform, changes: Changes) -> None:
        rows = np.empty(len(waveform.current_a), WAVEFORM_DTYPE)
        rows["current_a"], rows["voltage_v"] = waveform.current_a, waveform.voltage_v
        changes.arrays["waveform_samples"].append(rows)
        changes.rows["waveforms"][self._take("waveforms", 1)] = {
            "time_s": waveform.time_s,
            "sample_period_s": waveform.sample_period_s,
            "first": self._take("waveform_samples", len(rows)),
            "count": len(rows),
            "frequencies_hz": list(waveform.frequencies_hz),
            "settings": dict(waveform.settings),
        }

    def _extend_outline(self, changes: Changes) -> None:
        (rows,), first = changes.arrays["samples"], self._n_in_group
        if first + len(rows) >= OUTLINE_GROUP:
            rows = _join([self._group[:first], rows])
            whole = len(rows) - len(rows) % OUTLINE_GROUP
            changes.arrays["outline"].append(keep_extremes(rows[:whole], OUTLINE_GROUP))
            rows, first = rows[whole:], 0
        self._n_in_group = first + len(rows)
        self._group[first : self._n_in_group] = rows


def _join(blocks: Sequence[Table]) -> Table:
    """As bytes, since numpy joins named columns many times more slowly."""
    return np.frombuffer(b"".join(block.tobytes() for block in blocks), blocks[0].dtype)


def _point_rows(spectrum: int, points: Sequence[ImpedancePoint]) -> Table:
    return np.array(
        [(spectrum, *point[:2], point.z_ohm.real, point.z_ohm.imag, *point[3:]) for point in points],
        POINT_DTYPE,
    )


def _sweep_row(sweep: SweepUpdate) -> Row:
    return {
        "step": -1 if sweep.step is None else sweep.step,
        "labels": dict(sweep.labels),
        "mode": sweep.mode or "",
        "rest_s": math.nan if sweep.rest_s is None else sweep.rest_s,
        "partial": int(sweep.partial),
        "kk_valid": -1 if sweep.kk_valid is None else int(sweep.kk_valid),
        "noise": math.nan if sweep.noise is None else sweep.noise,
        "ticket": sweep.ticket,
        "source": sweep.source,
    }


def decode_sweep(number: int, row: Row) -> SweepUpdate:
    return SweepUpdate(
        number=number,
        step=None if row["step"] < 0 else row["step"],
        labels=row["labels"],
        mode=row["mode"] or None,
        rest_s=None if math.isnan(row["rest_s"]) else row["rest_s"],
        partial=bool(row["partial"]),
        ticket=row["ticket"],
        kk_valid=None if row["kk_valid"] < 0 else bool(row["kk_valid"]),
        noise=None if math.isnan(row["noise"]) else row["noise"],
        source=row["source"],
    )


def decode_spectra(rows: Sequence[Row], points: Table, source: str, simulated: bool) -> Iterator[Spectrum]:
    # Points attached from an export come after those of later sweeps.
    order = np.argsort(points["spectrum"], kind="stable")
    columns = {name: points[name][order] for name in POINT_DTYPE.names or ()}
    z_ohm = columns["z_real_ohm"].astype(complex)
    z_ohm.imag = columns["z_imag_ohm"]
    known = {name: np.concatenate([[0], np.cumsum(~np.isnan(columns[name]))]) for name in _OPTIONAL_COLUMNS}
    bounds = np.searchsorted(columns["spectrum"], np.arange(len(rows) + 1)).tolist()
    for number, row in enumerate(rows):
        start, stop = bounds[number : number + 2]
        sweep = decode_sweep(number, row)
        optional: dict[str, Any] = {
            name: columns[name][start:stop] for name, count in known.items() if count[stop] > count[start]
        }
        yield Spectrum(
            columns["frequency_hz"][start:stop],
            z_ohm[start:stop],
            sweep.labels,
            flags=columns["flags"][start:stop],
            mode=sweep.mode,
            step=sweep.step,
            rest_s=sweep.rest_s,
            partial=sweep.partial,
            pending=bool(sweep.ticket),
            kk_valid=sweep.kk_valid,
            noise=sweep.noise,
            simulated=simulated,
            source=sweep.source or source,
            **optional,
        )


def points_of(spectrum: Spectrum) -> list[ImpedancePoint]:
    def column(name: str, unknown: float = math.nan) -> list[Any]:
        values = getattr(spectrum, name)
        return [unknown] * len(spectrum) if values is None else list(values.tolist())

    columns = [column(name) for name in ImpedancePoint._fields[:-1]]
    flags = [PointFlag(bits) for bits in column("flags", 0)]
    return [ImpedancePoint(*values) for values in zip(*columns, flags, strict=True)]


def sweep_of(number: int, spectrum: Spectrum) -> SweepUpdate:
    sweep = SweepUpdate(
        number, spectrum.step, spectrum.labels, spectrum.mode, spectrum.rest_s, spectrum.partial
    )
    return replace(
        sweep, ticket="pending" if spectrum.pending else "", kk_valid=spectrum.kk_valid, noise=spectrum.noise
    )
