"""A table of batteries and their resistances, as `grade` writes it or a lab keeps it."""

import math
import re
from dataclasses import replace
from pathlib import Path

from eisacq.analysis.grading import ID_LABELS, Battery
from eisacq.errors import InputError
from eisacq.formats.cells import to_label
from eisacq.formats.options import ReadOptions
from eisacq.formats.tables import read_table
from eisacq.output import is_run_file

RESISTANCE = ("resistance", "ohmicresistance", "internalresistance", "rs", "rohm", "r0", "acir", "ir", "r")
ID = (*(label.replace("_", "") for label in ID_LABELS), "batteryid", "serialnumber", "name")


def read_batteries(path: str | Path, options: ReadOptions | None = None) -> list[Battery] | None:
    """One for each row. None for any other kind of file, such as a spectrum or a time series."""
    options = options or ReadOptions()
    try:
        table = None if is_run_file(Path(path)) else read_table(path, options.sheet, options.decimal)
    except InputError:
        return None
    if table is None or any(re.match("freq|f$|(test|total|step)?time$", each.name) for each in table.columns):
        return None
    if not (names := table.find(*ID)) or not (column := table.find(*RESISTANCE)):
        return None
    if not column.unit and not options.z_unit:
        raise InputError(
            f"{path}: the title `{column.title}` names no unit. Give --z-unit ohm or --z-unit mohm."
        )
    ohms = table.numbers(replace(column, unit=options.z_unit or column.unit), "resistance")
    mark = table.find("simulated")
    simulated = mark is not None and any(text.lower() in ("1", "true", "yes") for text in table.texts(mark))
    batteries = []
    for row, (name, ohm) in enumerate(zip(table.texts(names), ohms.tolist(), strict=True)):
        if not name:
            raise InputError(f"{table.place(row)}: the battery has no ID.")
        name = str(to_label(name)) if name.startswith("'") else name
        batteries.append(Battery(name, ohm if math.isfinite(ohm) else None, str(path), simulated))
    return batteries
