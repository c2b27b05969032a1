"""Reads open-circuit curves from run files and from labs' tables."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Literal

import numpy as np

from eisacq.arrays import FloatArray
from eisacq.errors import InputError
from eisacq.formats.cells import DecimalMark
from eisacq.formats.headings import Column
from eisacq.formats.measurements import CURRENT, TIME, VOLTAGE
from eisacq.formats.tables import DataTable, read_table
from eisacq.output import is_run_file
from eisacq.physics.curves import FEWEST_POINTS, Electrode, FullCell, HalfCell
from eisacq.sources import load

Step = Literal["charge", "discharge"]
SLOWEST_C_RATE = 0.2
_VOLTAGE = re.compile(r"volt|potential|spannung|oc[vp]|^[uve](cell|pos|neg|an|cat?)")
_CAPACITY = re.compile(r"capa|kapa|^cap|^d?q|^m?ah|amphour|^(dis|net)?charge")
_FRACTION = re.compile(r"so[cl]|dod|stateof|stoich|^sto|lithiation|normali|fraction|theta|^[xyz]$")
_AMPERE_HOURS = re.compile(r"(?<![a-z])(m?)a[ .·*]?hr?(?![a-z]|\s*/|\s*(g|kg|cm))", re.IGNORECASE)


@dataclass(frozen=True)
class CurveOptions:
    step: Step | None = None
    """Which half of a cycle to take, as the full cell sees it. By default the slower, or else the charge."""
    capacity_titles: Sequence[str] = ()
    voltage_titles: Sequence[str] = ()
    """Titles to look for, in every file, before the usual ones."""
    decimal: DecimalMark | None = None


def read_full_cell(path: str | Path, options: CurveOptions | None = None) -> FullCell:
    """The slow step of a run, or a table of voltage against capacity, state of charge, or time."""
    options = options or CurveOptions()
    if is_run_file(Path(path)):
        return _slow_step(Path(path), options.step)
    points = _Points(read_table(path, decimal=options.decimal), options, charge_rises=True)
    axis, to_ah = points.axis(prefer_ah=True)
    return FullCell.from_points(axis * (to_ah or 1), points.voltage_v, in_ah=bool(to_ah), source=str(path))


def read_half_cell(path: str | Path, electrode: Electrode, options: CurveOptions | None = None) -> HalfCell:
    options = options or CurveOptions()
    points = _Points(read_table(path, decimal=options.decimal), options, electrode == "positive")
    return HalfCell.from_points(points.axis(prefer_ah=False)[0], points.voltage_v, str(path))


def _choose(lengths: Sequence[float], charging: Sequence[bool], step: Step | None) -> int:
    """The longest part. Unless one is asked for, a charge wins over a discharge of up to twice its length."""
    charge, discharge = {None: (2, 1), "charge": (1e9, 1), "discharge": (1, 1e9)}[step]
    return int(np.argmax(np.multiply(lengths, np.where(charging, charge, discharge))))


def _slow_step(path: Path, wanted: Step | None) -> FullCell:
    run = load(path)
    cell = run.metadata.get("cell") or {}
    kinds = [wanted] if wanted else ["charge", "discharge"]
    steps = {index: step for index, step in enumerate(run.steps) if step.kind in kinds and step.end_reason}
    slow = {index: step for index, step in steps.items() if step.duration_s > 3600 / SLOWEST_C_RATE}
    if not slow:
        raise InputError(
            f"{path} has no finished {' or '.join(kinds)} step of over {1 / SLOWEST_C_RATE:g} h. "
            "Balancing needs a slow one, as the `ocv-capacity` plan records."
        )
    durations_s, charging = zip(
        *((step.duration_s, step.kind == "charge") for step in slow.values()), strict=True
    )
    index = list(slow)[_choose(durations_s, charging, wanted)]
    rows = np.concatenate([block[block["step"] == index] for block in run.samples.blocks()])
    # A step that was paused holds readings of the resting cell.
    rows = rows[np.abs(rows["current_a"]) >= np.nanmedian(np.abs(rows["current_a"])) / 2]
    return FullCell.from_points(
        rows["charge_ah"],
        rows["voltage_v"] / cell.get("blocks", 1),
        source=f"{path} ({slow[index].kind})",
        simulated=run.simulated,
    )


class _Points:
    """The rows of a table that make one slow step."""

    def __init__(self, table: DataTable, options: CurveOptions, charge_rises: bool) -> None:
        self._table, self._options = table, options
        self._voltage = self._voltage_column()
        voltage_v = table.numbers(self._voltage, "voltage")
        current, time = table.find(*CURRENT), table.find(*TIME)
        self._current_a = table.numbers(current, "current") if current else None
        self._time = time
        parts = _parts(voltage_v, self._current_a)
        if len(parts) > 1:
            clock = table.seconds(time) if time else np.arange(float(len(table)))
            lengths = [np.nansum(np.diff(clock[part]).clip(0)) for part in parts]
            rising = [np.nansum(np.diff(voltage_v[part])) > 0 for part in parts]
            parts = [parts[_choose(lengths, [each == charge_rises for each in rising], options.step)]]
        self._rows = parts[0] if parts else slice(None)
        self.voltage_v = voltage_v[self._rows]

    def axis(self, prefer_ah: bool) -> tuple[FloatArray, float | None]:
        """As the file gives it, and the factor to Ah if that is known."""
        others = [column for column in self._table.columns if column != self._voltage]
        named = [column for column in others if _to_ah(column) or _CAPACITY.search(column.name)]
        named = sorted({*named, *_matching(others, _FRACTION)}, key=lambda column: column.index)
        if prefer_ah:
            named.sort(key=lambda column: not _to_ah(column))
        for column in [*self._titled(self._options.capacity_titles), *named]:
            values = self._table.numbers(column)[self._rows]
            if len(np.unique(values[np.isfinite(values)])) >= FEWEST_POINTS:
                return values, _to_ah(column)
        if self._time:
            hours = self._table.seconds(self._time)[self._rows] / 3600
            if self._current_a is None:
                return hours, None
            return np.nancumsum(self._current_a[self._rows] * np.diff(hours, prepend=hours[0])), 1.0
        if len(others) == 1 or len(named) == 1:
            return self._table.numbers((named or others)[0])[self._rows], None
        raise self._missing("capacity")

    def _voltage_column(self) -> Column:
        table = self._table
        usual = table.find(*VOLTAGE)
        in_volts = [column for column in table.columns if re.match(r"m?V\b", column.unit)]
        found = [*self._titled(self._options.voltage_titles), *filter(None, [usual]), *in_volts]
        if found := found or _matching(table.columns, _VOLTAGE):
            return found[0]
        if len(table.columns) == 2:  # capacity counts from near zero, and voltage does not
            return max(table.columns, key=lambda column: _distance_from_zero(table.numbers(column)))
        raise self._missing("voltage")

    def _titled(self, titles: Sequence[str]) -> list[Column]:
        wanted = {title.strip().lower() for title in titles}
        return [column for column in self._table.columns if {column.title.lower(), column.name} & wanted]

    def _missing(self, what: str) -> InputError:
        table = self._table
        mend = f"Name it with --{what}-column." if table.has_header else "Add a header, or keep two columns."
        return InputError(f"{table.source} has no clear {what} column. {table.describe_columns()} {mend}")


def _matching(columns: Sequence[Column], pattern: re.Pattern[str]) -> list[Column]:
    return [column for column in columns if pattern.search(column.name)]


def _to_ah(column: Column) -> float | None:
    match = _AMPERE_HOURS.search(column.title)
    return None if match is None else 1e-3 if match[1] else 1.0


def _distance_from_zero(values: FloatArray) -> float:
    sizes = np.abs(values[np.isfinite(values)])
    return float(sizes.min() / sizes.max()) if sizes.any() else 0.0


def _parts(voltage_v: FloatArray, current_a: FloatArray | None) -> list[slice]:
    """Stretches of one direction, told by the current or else by the turn of a loop in voltage."""
    if current_a is not None and (known := np.flatnonzero(np.abs(current_a) > 0)).size:
        # A gap in the readings does not end a step, but a rest does.
        filled = np.flatnonzero(np.isfinite(current_a))
        flowing = np.abs(current_a[filled]) > np.median(np.abs(current_a[known])) / 5
        signs = np.sign(current_a[filled]) * flowing
        starts = np.r_[0, np.flatnonzero(np.diff(signs)) + 1]
        spans = pairwise([*filled[starts], len(current_a)])
        return [slice(*span) for span, sign in zip(spans, signs[starts], strict=True) if sign]
    volts = voltage_v[np.isfinite(voltage_v)]
    if len(volts) < 2 * FEWEST_POINTS or np.median(np.abs(np.diff(volts))) > np.ptp(volts) / 20:
        return []  # too short, or in no order
    turn = int(np.nanargmax(np.abs(2 * voltage_v - volts[0] - volts[-1])))
    is_loop = len(volts) / 5 < turn < len(voltage_v) - len(volts) / 5
    return [slice(turn + 1), slice(turn, None)] if is_loop else []
