"""Find the electrode windows of a slow full-cell curve, and what an aged cell has lost."""

import argparse
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

from eisacq.cli.physics.shared import draw, quantity
from eisacq.cli.printing import note, print_json, print_table, printable
from eisacq.errors import InputError

# Title, scale and format of each figure in the table.
ROWS = {
    "rmse_v": ("RMS error", 1e3, "{:.2f} mV"),
    "worst_relative_error": ("Worst error above 1 % SOC", 100, "{:.2f} %"),
    "positive_window": ("Positive window, 0 to 100 % SOC", 1, "{:.5g} to {:.5g}"),
    "negative_window": ("Negative window, 0 to 100 % SOC", 1, "{:.5g} to {:.5g}"),
    "loading_ratio": ("Loading ratio, negative / positive", 1, "{:.4f}"),
    "offset": ("Offset", 100, "{:.2f} %"),
    "ohmic_v": ("Ohmic term", 1e3, "{:.1f} mV"),
    "capacity_ah": ("Capacity", 1, "{:.4g} Ah"),
    "positive_capacity_ah": ("Positive capacity", 1, "{:.4g} Ah"),
    "negative_capacity_ah": ("Negative capacity", 1, "{:.4g} Ah"),
    "lithium_ah": ("Lithium", 1, "{:.4g} Ah"),
    "lost_capacity": ("Lost capacity", 100, "{:.2f} %"),
    "lost_lithium": ("Lost lithium", 100, "{:.2f} %"),
    "lost_positive_material": ("Lost positive material", 100, "{:.2f} %"),
    "lost_negative_material": ("Lost negative material", 100, "{:.2f} %"),
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--full", required=True, metavar="FILE", help="a run, or a table of one slow step")
    for electrode in ("positive", "negative"):
        parser.add_argument(f"--{electrode}", required=True, metavar="FILE", help="its curve against lithium")
    parser.add_argument("--aged", metavar="FILE", help="the same cell later, to find what it has lost")
    parser.add_argument("--seed", type=int, default=0, help="of the global search")
    group = parser.add_argument_group("reading files that do not explain themselves")
    group.add_argument("--step", choices=("charge", "discharge"), help="the half of a cycle to take")
    for option in ("--capacity", "--aged-capacity"):
        group.add_argument(option, type=quantity("charge"), metavar="AH", help="of a normalised curve")
    for option in ("--capacity-column", "--voltage-column"):
        group.add_argument(option, action="append", default=[], metavar="TITLE", help="may be repeated")
    group.add_argument("--decimal", choices=("point", "comma"), help="their decimal mark")


def run(args: argparse.Namespace) -> int:
    from eisacq.physics.balance import balance, degradation
    from eisacq.physics.curve_files import CurveOptions, read_full_cell, read_half_cell

    if not 0 <= args.seed < 2**32:
        raise InputError("--seed must lie within 0 and 4294967295.")
    options = CurveOptions(args.step, args.capacity_column, args.voltage_column)
    if args.decimal:
        options = replace(options, decimal="," if args.decimal == "comma" else ".")
    positive = read_half_cell(args.positive, "positive", options)
    negative = read_half_cell(args.negative, "negative", options)
    balances = []
    for path, capacity_ah in ((args.full, args.capacity), (args.aged, args.aged_capacity)):
        if path is not None:
            full = read_full_cell(path, options)
            full = replace(full, capacity=capacity_ah, in_ah=True) if capacity_ah else full
            balances.append(balance(full, positive, negative, args.seed))
    fresh, *aged = summaries = [each.summary() for each in balances]
    losses = asdict(degradation(*balances)) if aged else {}
    for warning in (warning for each in balances for warning in each.warnings()):
        note(printable(warning))
    if losses.get("lost_capacity", 0) < -0.02:
        note(
            printable(
                f"{args.aged} holds more charge than {args.full}. Check that --aged is the same cell, later."
            )
        )
    if args.json:
        later = {"aged": aged[0], **losses} if aged else {}
        print_json({**fresh, **later, "electrodes": balances[0].electrodes()})
    else:
        summaries[-1].update(losses)
        _print(summaries)
    draw(args, balances)
    return 0


def _print(summaries: Sequence[Mapping[str, Any]]) -> None:
    def text(key: str, value: Any) -> str | None:
        _, scale, form = ROWS[key]
        return (
            None if value is None else form.format(*(value if isinstance(value, list) else [scale * value]))
        )

    rows = [[title, *(text(key, each.get(key)) for each in summaries)] for key, (title, *_) in ROWS.items()]
    header = ["", *(printable(each["source"]) + " SIMULATED" * each["simulated"] for each in summaries)]
    print_table(header, [row for row in rows if any(row[1:])])
