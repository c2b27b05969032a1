"""Rank the model's parameters by their effect on impedance, overall and in three bands."""

import argparse

from eisacq.cli.physics import shared
from eisacq.cli.printing import print_json, print_table
from eisacq.units import format_si


def configure(parser: argparse.ArgumentParser) -> None:
    shared.add_points_option(parser)
    shared.add_model_options(parser)


def run(args: argparse.Namespace) -> int:
    from eisacq.physics.parameters import PARAMETERS
    from eisacq.physics.sensitivity import sensitivity

    models = shared.Models(args)
    dfn, condition = models.of(), models.condition()
    with shared.progress_display() as progress:
        study = sensitivity(dfn, condition, shared.frequencies_hz(args), progress=progress)
    rankings, values = study.rankings(), dfn.values(condition)
    if args.json:
        print_json(
            {
                "simulated": True,
                **shared.describe_model(dfn, condition),
                "parameters": values,
                "rankings": {
                    band: [
                        {"name": r.name, "own_ohm": r.own, "total_ohm": r.total, "separable": r.separable}
                        for r in ranks
                    ]
                    for band, ranks in rankings.items()
                },
                "frequency_hz": study.frequency_hz,
                "z_real_ohm": study.z_ohm.real,
                "z_imag_ohm": study.z_ohm.imag,
                "jacobian_real_ohm": {name: column.real for name, column in study.jacobian_ohm.items()},
                "jacobian_imag_ohm": {name: column.imag for name, column in study.jacobian_ohm.items()},
                "failures": study.failures,
            }
        )
    elif rankings:
        print(f"SIMULATED: {dfn.parameter_set.name} at {condition}. The last columns are ranks in each band.")
        overall = rankings.pop("overall")
        places = [
            {r.name: f"{place}{'' if r.separable else '*'}" for place, r in enumerate(ranks, 1)}
            for ranks in (overall, *rankings.values())
        ]
        rows = [
            [
                *(places[0][r.name], r.name, PARAMETERS[r.name].symbol, f"{values[r.name]:.3g}"),
                *(format_si(ohm, "Ω", 3) for ohm in (r.own, r.total)),
                *(band[r.name] for band in places[1:]),
            ]
            for r in overall
        ]
        print_table(["rank", "parameter", "symbol", "value", "own part", "whole effect", *rankings], rows)
        print("* Cannot be told from the parameters ranked above it.")
    if study.jacobian_ohm:
        shared.draw(args, study)
    return shared.finish(study.failures)
