"""The one reader of tables: it finds the separator, the header and the decimal mark by itself.

table = read_table("record.csv")
time_s = table.seconds(table.require("time", "testtime"))
current_a = table.numbers(table.require("current", "i"), "current")
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TypeVar

import numpy as np

from eisacq.arrays import FloatArray
from eisacq.errors import InputError
from eisacq.formats import cells
from eisacq.formats.cells import WHITESPACE, DecimalMark, is_number, is_word, split_line
from eisacq.formats.files import Sheet, read_sheets
from eisacq.formats.headings import Column, is_unit, unit_factor
from eisacq.units import Dimension

Item = TypeVar("Item")

_SEPARATORS = ("\t", ";", ",", "|", WHITESPACE)
_BLANK = " \t,;|\"'\xa0-=_*"
_COMMENT = re.compile(r"//|%|#(?!N/A$|[A-Z/0]+[!?]$)")  # but not a spreadsheet's #DIV/0!
_NUMBER_STARTS = frozenset("0123456789")
_COMMA_TO_POINT = str.maketrans(",.", ".#")


class NoTableError(InputError):
    """A sheet has no rows of data."""


@dataclass(frozen=True, eq=False)
class DataTable:
    """Rows stay text until a column is asked for."""

    sheet: Sheet
    columns: tuple[Column, ...]
    """Without a header, their titles and names are empty."""
    line_indices: Sequence[int]
    """Where each row is in the sheet."""
    separator: str
    decimal: DecimalMark | None = None
    """Set only where the user said so."""
    cut_short: bool = False
    """The file ends within a row, which is left out."""

    def __len__(self) -> int:
        return len(self.line_indices)

    @property
    def source(self) -> str:
        return self.sheet.source

    @property
    def has_header(self) -> bool:
        return any(column.title for column in self.columns)

    def place(self, row: int) -> str:
        """`file:line`, for a message."""
        return f"{self.source}:{self.line_indices[row] + 1}"

    def titled(self, titles: Sequence[str]) -> "DataTable":
        """The same rows under other titles."""
        return replace(self, columns=_columns(titles, len(self.columns)))

    def only(self, rows: Sequence[int]) -> "DataTable":
        return replace(self, line_indices=[self.line_indices[row] for row in rows], decimal=self.mark)

    def find(self, *names: str) -> Column | None:
        """The column with the first of `names` that is present. Names are spelt as `Column.name`."""
        return next((column for name in names for column in self.columns if column.name == name), None)

    def require(self, *names: str) -> Column:
        if column := self.find(*names):
            return column
        raise InputError(f"{self.source} has no `{names[0]}` column. {self.describe_columns()}")

    def describe_columns(self) -> str:
        titles = [repr(column.title[:40]) for column in self.columns if column.title]
        listed = ", ".join(titles[:20]) + (", ..." if len(titles) > 20 else "")
        return f"Its columns are {listed}." if titles else "It has no header."

    def texts(self, column: Column) -> list[str]:
        index, separator = column.index, self.separator
        if self._is_quoted or separator == WHITESPACE:
            rows = (split_line(line, separator) for line in self._lines)
        else:
            rows = (line.split(separator, index + 1) for line in self._lines)
        return [row[index].strip() if index < len(row) else "" for row in rows]

    def numbers(self, column: Column, dimension: Dimension | None = None) -> FloatArray:
        """NaN for a gap; text is an error. With a `dimension`, the column's unit is converted to SI."""
        values = self._plain_numbers.get(column.index)
        if values is None:
            values = self._parse(column)
        try:
            factor = unit_factor(column.unit, dimension) if dimension else 1.0
        except InputError as error:
            raise InputError(
                f"{self.source}: `{column.unit}` in the title `{column.title}` is not a clear unit of "
                f"{dimension}. Correct the title."
            ) from error
        return values * factor

    def seconds(self, column: Column) -> FloatArray:
        """Numbers in the column's unit, clock readings, or date stamps counted from the first."""
        if not any(is_word(row[column.index]) for row in self._sample if column.index < len(row)):
            return self.numbers(column, "time")
        texts = self.texts(column)
        values = cells.to_seconds(texts)
        for row in np.flatnonzero(np.isnan(values)):
            if texts[row].lower() not in cells.MISSING:
                raise self._bad_cell(int(row), column, texts[row], "is not a time. Correct or delete the row")
        return values

    @cached_property
    def mark(self) -> DecimalMark | None:
        """The decimal mark of the table as a whole, where it shows one."""
        marks = cells.decimal_marks(cell for row in self._sample for cell in row)
        return self.decimal or (marks.pop() if len(marks) == 1 else None)

    @cached_property
    def _lines(self) -> list[str]:
        lines = self.sheet.lines
        return [lines[index] for index in self.line_indices]

    @cached_property
    def _is_quoted(self) -> bool:
        return any('"' in line for line in self._lines)

    @cached_property
    def _sample(self) -> list[list[str]]:
        return [split_line(line, self.separator) for line in _spread(self._lines)]

    @cached_property
    def _plain_numbers(self) -> dict[int, FloatArray]:
        """All the columns of nothing but numbers, in one quick pass; none if any cell is unusual."""
        indices = [
            index
            for index in (column.index for column in self.columns)
            if all(index < len(row) and is_number(row[index]) for row in self._sample)
        ]
        if not indices or (self.mark == self.separator):
            return {}
        lines = (line.translate(_COMMA_TO_POINT) for line in self._lines) if self.mark == "," else self._lines
        delimiter = None if self.separator == WHITESPACE else self.separator
        try:
            matrix = np.loadtxt(
                lines, delimiter=delimiter, usecols=indices, comments=None, quotechar='"', ndmin=2
            )
        except ValueError:
            return {}
        return dict(zip(indices, matrix.T, strict=True)) if len(matrix) == len(self) else {}

    def _parse(self, column: Column) -> FloatArray:
        texts = self.texts(column)
        joined = "".join(texts)
        if self.mark == "." and "," not in joined and "_" not in joined:
            try:
                return np.array([float(text or "nan") for text in texts])
            except ValueError:
                pass
        marks = cells.decimal_marks(texts)
        mark = self.decimal or (marks.pop() if len(marks) == 1 else self.mark)
        values = np.empty(len(texts))
        for row, text in enumerate(texts):
            if mark is None and cells.is_ambiguous(text) and ("," in text or marks):
                raise self._bad_cell(row, column, text, "may be a decimal or thousands. Give --decimal")
            try:
                values[row] = cells.to_number(text, mark or ".")
            except ValueError:
                raise self._bad_cell(
                    row, column, text, "is not a number. Correct or delete the row"
                ) from None
        return values

    def _bad_cell(self, row: int, column: Column, text: str, complaint: str) -> InputError:
        name = f"`{column.title}`" if column.title else column.index + 1
        return InputError(f"{self.place(row)}: {text[:40]!r} in column {name} {complaint}.")


def read_table(path: str | Path, sheet: str | None = None, decimal: DecimalMark | None = None) -> DataTable:
    """The table in a text file or a gzipped one; of a workbook, the named `sheet` or else the longest."""
    return parse_table(max(read_sheets(path, sheet), key=lambda each: len(each.lines)), decimal=decimal)


def parse_table(
    sheet: Sheet,
    start: int = 0,
    stop: int | None = None,
    *,
    header: bool | None = None,
    decimal: DecimalMark | None = None,
) -> DataTable:
    """The table in lines `start` to `stop`. `header` says whether the first is one, if that is known."""
    lines = sheet.lines
    filled = [index for index, line in enumerate(lines[start:stop], start) if line.strip(_BLANK)]
    if len(filled) <= bool(header):
        raise NoTableError(f"{sheet.source} has no rows of data.")
    sample = [lines[index] for index in _spread(filled)]
    separator = "\t" if sheet.name else find_separator(sample)
    model = _model_row([split_line(line, separator) for line in sample])
    top = [split_line(lines[index], separator) for index in filled[:2000]]
    if header is None:
        title_row, first = _find_header(top, model)
    else:
        title_row, first = (0, 1 + _is_units_row(top[1])) if header else (None, 0)
    titles = (
        [] if title_row is None else _titles(lines[filled[title_row]], separator, top[title_row + 1 :], model)
    )
    rows = [
        index
        for index in filled[first:]
        if lines[index][0] in _NUMBER_STARTS or not _is_remark(split_line(lines[index], separator), model)
    ]
    if not rows:
        raise NoTableError(f"{sheet.source} has no rows of data.")
    cut_short = len(rows) > 2 and rows[-1] == len(lines) - 1 and _is_cut(lines, rows, separator)
    table = DataTable(
        sheet, _columns(titles, len(model)), rows[: -1 if cut_short else None], separator, decimal, cut_short
    )
    _check_widths(table, _width(titles) or len(model))
    return table


def find_separator(lines: Sequence[str]) -> str:
    """The one that sets most numbers free, or else the one that most lines have."""

    def merit(separator: str) -> tuple[int, int]:
        rows = [row for line in lines if len(row := split_line(line, separator)) > 1]
        numbers = [sum(map(is_number, row)) for row in rows]
        if separator == WHITESPACE:  # which also stands within text
            return sum(max(2 * count - len(row), 0) for count, row in zip(numbers, rows, strict=True)), 0
        return sum(numbers), len(rows)

    return max(_SEPARATORS, key=merit)


def _spread(items: Sequence[Item]) -> list[Item]:
    """Up to about 60, from all over, and most from the end, which no title rows can reach."""
    body = items[:-20]
    return [*body[:: len(body) // 40 + 1], *items[-20:]]


def _columns(titles: Sequence[str], width: int) -> tuple[Column, ...]:
    padded = [*titles, *[""] * (width - len(titles))]
    return tuple(Column.from_title(index, title) for index, title in enumerate(padded))


def _width(row: Sequence[str]) -> int:
    return max((index + 1 for index, cell in enumerate(row) if cell), default=0)


def _model_row(rows: Sequence[list[str]]) -> tuple[bool, ...]:
    """For each cell of a typical row of data, whether it is a number."""
    shapes = Counter(tuple(map(is_number, row[: _width(row)])) for row in rows)
    return max(shapes, key=lambda shape: (shapes[shape] * sum(shape) ** 2, shapes[shape] * len(shape)))


def _is_remark(row: Sequence[str], model: Sequence[bool]) -> bool:
    """A title, a comment, a header or a footer, rather than data with a bad cell."""
    numeric = [cell for cell, number in zip(row, model, strict=False) if number]
    if _COMMENT.match(row[0]):
        return True
    if _width(row) == 1 < len(model):
        return is_word(row[0])
    words = sum(map(is_word, numeric))
    return sum(model) > 1 and bool(numeric) and is_word(numeric[0]) and 2 * words >= sum(map(bool, numeric))


def _is_units_row(row: Sequence[str]) -> bool:
    units = [cell for cell in row if cell not in ("", "#", "-")]
    known = sum(cell[0] in "[(" or is_unit(cell) for cell in units)
    return not any(map(is_number, units)) and 2 * known >= len(units) > 0


def _find_header(rows: Sequence[list[str]], model: tuple[bool, ...]) -> tuple[int | None, int]:
    """The places of the header, if there is one, and of the first row of data."""
    if not any(model):
        widest = next((place for place, row in enumerate(rows) if _width(row) >= len(model)), 0)
        return widest, widest + 1

    def has_numbers(row: Sequence[str]) -> bool:
        return any(is_number(cell) for cell, number in zip(row, model, strict=False) if number)

    typical = (place for place, row in enumerate(rows) if tuple(map(is_number, row[: len(model)])) == model)
    first = next(typical, 0)
    while (
        first and has_numbers(above := rows[first - 1]) and _width(above) > 1 and not _is_remark(above, model)
    ):
        first -= 1
    near = [place for place in range(first - 1, max(first - 5, -1), -1) if not has_numbers(rows[place])]
    wide = [place for place in near if 2 * sum(map(bool, rows[place])) > sum(model)]
    for place in wide:
        if (
            place + 1 in near
            and _is_units_row(rows[place + 1])
            and _width(rows[place]) >= _width(rows[place + 1])
        ):
            return place, first
    full = (place for place in wide if _width(rows[place]) >= len(model))
    return next(full, wide[0] if wide else None), first


def _titles(line: str, separator: str, below: Sequence[list[str]], model: Sequence[bool]) -> list[str]:
    line = line.lstrip("#% ") if re.match(r"\s*[#%]+ *[^\s,;]", line) else line
    titles = split_line(line, separator)
    if separator == WHITESPACE and len(titles) != len(model):
        # A title may hold spaces itself, as `Freq (Hz)` does.
        ways = (
            re.split(gap, line.strip()) for gap in (r"\s*[,;\t]\s*", r"\s{2,}", r"(?<![/\s])\s+(?![\s(\[/])")
        )
        titles = next((way for way in ways if len(way) == len(model)), titles)
    if below and _is_units_row(below[0]):
        units = [unit.strip("[]()#-") for unit in below[0]] + [""] * len(titles)
        return [
            f"{title} ({unit})" if title and unit and not Column.from_title(0, title).unit else title
            for title, unit in zip(titles, units, strict=False)
        ]
    return titles


def _is_cut(lines: Sequence[str], rows: Sequence[int], separator: str) -> bool:
    *before, last = (len(split_line(lines[index].rstrip(separator), separator)) for index in rows[-20:])
    return last < min(before)


def _check_widths(table: DataTable, width: int) -> None:
    """More cells than titles means that values would be read under the wrong names."""
    separator, lines = table.separator, table.sheet.lines
    for row, index in enumerate(table.line_indices):
        if lines[index].rstrip(separator).count(separator) >= width:
            extra = split_line(lines[index], separator)[width:]
            if any(map(is_number, extra)):
                raise InputError(
                    f"{table.place(row)}: the row has {width + _width(extra)} values, but the table has "
                    f"{width} columns. A title is missing from the header, or commas both separate values "
                    "and mark decimals. Mend the file, or export it again."
                )
