"""`eisacq check`."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Sequence
from datetime import datetime

from eisacq.cli.option_types import state_of_charge
from eisacq.cli.printing import note, print_json, printable
from eisacq.documents.problems import PlanError, Problem
from eisacq.engine.check import CheckedPlan, check


def _moment(text: str) -> datetime:
    try:
        return datetime.fromisoformat(text).astimezone()
    except (ValueError, OverflowError):
        raise ArgumentTypeError(f"`{text}` is not a date and time. Write it like 2027-03-26T08:00") from None


def add_plan_options(parser: ArgumentParser) -> None:
    parser.add_argument("plan", metavar="PLAN", help="a plan file, or the name of a built-in plan")
    parser.add_argument("--bench", metavar="BENCH", help="a bench file, or the name of a built-in bench")
    parser.add_argument(
        "--station",
        action="append",
        default=[],
        metavar="NAME[=CELL_ID]",
        help="a station of the bench, and the ID of the cell in it; repeat it for several cells",
    )
    parser.add_argument("--cell", metavar="CELL", help="a cell file or built-in cell, in place of the plan's")
    parser.add_argument(
        "--soc",
        type=state_of_charge,
        metavar="PERCENT",
        help="the simulated cell's state of charge at the start",
    )
    parser.add_argument("--max-steps", type=int, metavar="N", help="end as completed after this many steps")
    parser.add_argument(
        "--start",
        type=_moment,
        metavar="TIME",
        help="pretend to start then, such as 2027-03-26T08:00; it matters to `daily`",
    )


def configure(parser: ArgumentParser) -> None:
    add_plan_options(parser)
    parser.add_argument("--json", action="store_true", help="print one JSON document")


def describe(checked: CheckedPlan, stations: Sequence[str]) -> str:
    """`stations` are as typed: an ID given there replaces the plan's."""
    plan, forecast = checked.plan, checked.forecast
    figures = forecast.in_words()
    if forecast.finish:
        figures["Duration"] += f", finishing {forecast.finish.astimezone():%a %Y-%m-%d %H:%M}"
    if len(checked.stations) > 1:
        figures["Duration"] += " (plus any queue for a shared instrument)"
    where = (
        f"{checked.bench.document.source}, station {', '.join(checked.stations)}"
        if checked.bench
        else "the simulated instrument"
    )
    cell_ids = ", ".join(filter(None, (station.partition("=")[2].strip() for station in stations)))
    cell_ids = cell_ids or (plan.cell.id if len(checked.stations) == 1 else "")
    rows = {
        "Plan": plan.name,
        "Cell": " ".join(filter(None, (plan.cell.name, cell_ids))),
        "On": where,
        **figures,
    }
    return "\n".join(f"{name:<9} {printable(value)}" for name, value in rows.items())


def _entry(problem: Problem) -> dict[str, object]:
    return {"file": problem.place.source, "line": problem.place.line, "message": problem.message}


def run(args: Namespace) -> int:
    stations = [station.partition("=")[0].strip() for station in args.station]
    try:
        checked = check(
            args.plan,
            args.bench,
            stations,
            cell=args.cell,
            start=args.start,
            soc=args.soc,
            max_steps=args.max_steps,
        )
    except PlanError as error:
        if args.json:
            print_json(
                {"ok": False, "errors": [_entry(problem) for problem in error.problems if problem.is_error]}
            )
        raise
    for warning in checked.warnings:
        note(str(warning))
    if not args.json:
        print(describe(checked, args.station), "No mistakes found.", sep="\n")
        return 0
    forecast = checked.forecast
    figures = {name: value for name, value in vars(forecast).items() if name not in ("start", "timetable")}
    times = {
        "start": forecast.start.isoformat(),
        "finish": forecast.finish and forecast.finish.astimezone().isoformat(),
    }
    print_json(
        {
            "ok": True,
            "name": checked.plan.name,
            **figures,
            **times,
            "warnings": list(map(_entry, checked.warnings)),
        }
    )
    return 0
