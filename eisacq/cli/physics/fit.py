"""Fit the parameters that measured spectra can identify, with their uncertainties."""

import argparse
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from eisacq.cli.physics import shared
from eisacq.cli.printing import format_labels, note, print_json, print_table, printable
from eisacq.cli.source_options import add_source_options, load_sources
from eisacq.errors import InputError
from eisacq.units import format_si

if TYPE_CHECKING:
    from eisacq.physics.dfn import Dfn
    from eisacq.physics.fitting import PhysicsFit
    from eisacq.physics.measurement import Measurement

POOR_FIT = 0.05
ADVICE = "Check --cell, --parameter-set, --soc and --temperature."


def configure(parser: argparse.ArgumentParser) -> None:
    add_source_options(parser, many=True)
    parser.add_argument("--spectrum", type=int, action="append", metavar="N", help="only this one, from 0")
    parser.add_argument("--joint", action="store_true", help="find one set of values for all the spectra")
    parser.add_argument(
        "--parameter", action="append", metavar="NAME", help="fit these instead of what the ranking picks"
    )
    parser.add_argument("--weight", choices=("modulus", "unit"), default="modulus")
    shared.add_model_options(parser)


def run(args: argparse.Namespace) -> int:
    from eisacq.physics.backend import SolverError
    from eisacq.physics.fitting import fit

    groups = _groups(args)
    fits: list[tuple[Dfn, PhysicsFit]] = []
    failures = []
    try:
        with shared.progress_display() as progress:
            for done, (dfn, measurements) in enumerate(groups):

                def show(_trials: int, _total: int | None, doing: str, done: int = done) -> None:
                    progress(done, len(groups) if len(groups) > 1 else None, doing)

                try:
                    fits.append((dfn, result := fit(dfn, measurements, args.parameter, args.weight, show)))
                    failure = result.failure
                except SolverError as error:
                    failure = str(error)
                failures += [printable(f"{measurements[0].source}, fit {done}: {failure}")] if failure else []
    except KeyboardInterrupt:
        _report(args, fits)
        raise
    _report(args, fits)
    return shared.finish(failures)


def _groups(args: argparse.Namespace) -> list[tuple["Dfn", list["Measurement"]]]:
    from eisacq.physics.measurement import Measurement

    models = shared.Models(args)
    found = [(each, spectrum) for each in load_sources(args, need_spectra=True) for spectrum in each.spectra]
    if any(not 0 <= number < len(found) for number in args.spectrum or ()):
        raise InputError(f"--spectrum must lie within 0 and {len(found) - 1}.")
    chosen = [found[number] for number in args.spectrum] if args.spectrum else [p for p in found if len(p[1])]
    band_hz = (args.start or math.inf, args.stop or 0.0)
    groups = [
        (models.of(recording), [Measurement.of(spectrum, models.condition(recording, spectrum), band_hz)])
        for recording, spectrum in chosen
    ]
    if not args.joint:
        return groups
    if len({dfn for dfn, _ in groups}) > 1:
        raise InputError("--joint needs spectra of one cell. Name it with --cell.")
    return [(groups[0][0], [each for _, measurements in groups for each in measurements])]


def _report(args: argparse.Namespace, fits: list[tuple["Dfn", "PhysicsFit"]]) -> None:
    from eisacq.physics.fitting import SERIES

    if args.json:
        print_json([_document(*pair) for pair in fits])
    for _, result in fits:
        if not args.json:
            _print(result)
        source = printable(result.measurements[0].source)
        if result.rms_relative > POOR_FIT:
            note(f"{source}: the model fits poorly. {ADVICE}")
        elif set(result.parameters) == set(SERIES) and not args.parameter:
            note(f"{source}: the spectrum identifies none of the model's own parameters. {ADVICE}")
    if fits:
        shared.draw(args, [result for _, result in fits])


def _document(dfn: "Dfn", result: "PhysicsFit") -> Mapping[str, Any]:
    fields = ("parameters", "stderr", "start", "at_bound", "vague", "rmse_real_ohm", "rmse_imag_ohm")
    return {
        **{name: getattr(result, name) for name in (*fields, "rms_relative", "failure")},
        "simulated": any(each.simulated for each in result.measurements),
        "spectra": [
            {
                "source": each.source,
                "labels": each.labels,
                "n_points": len(each.z_ohm),
                **shared.describe_model(dfn, each.condition),
            }
            for each in result.measurements
        ],
    }


def _print(result: "PhysicsFit") -> None:
    for each in result.measurements:
        title = [
            each.source,
            format_labels(each.labels),
            f"at {each.condition}",
            "SIMULATED" * each.simulated,
        ]
        print(printable(" ".join(filter(None, title))))
    rows = [
        [
            *(name, f"{value:.4g}", f"± {result.stderr[name]:.2g}", f"{result.start[name]:.3g}"),
            "at its bound" if name in result.at_bound else "vague" * (name in result.vague),
        ]
        for name, value in result.parameters.items()
    ]
    print_table(["parameter", "value", "stderr", "start", ""], rows)
    real, imaginary = (format_si(ohm, "Ω", 3) for ohm in (result.rmse_real_ohm, result.rmse_imag_ohm))
    print(f"RMS error: {real} in Re Z, {imaginary} in Im Z, {100 * result.rms_relative:.2f} % of |Z|\n")
