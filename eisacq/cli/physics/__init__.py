"""`eisacq physics STUDY`. Each study is a module with `configure(parser)` and `run(args) -> int`."""

import argparse

from eisacq.cli.physics import balance, distortion, fit, sensitivity
from eisacq.cli.physics.shared import check_outputs

STUDIES = {"balance": balance, "sensitivity": sensitivity, "fit": fit, "distortion": distortion}


def configure(parser: argparse.ArgumentParser) -> None:
    studies = parser.add_subparsers(dest="study", metavar="STUDY", required=True)
    for name, module in STUDIES.items():
        study = studies.add_parser(name, help=module.__doc__, description=module.__doc__, allow_abbrev=False)
        module.configure(study)
        output = study.add_argument_group("output")
        output.add_argument("--json", action="store_true", help="print JSON instead of a table")
        output.add_argument("--plot", metavar="FIGURE", help="also draw the result, as .png, .svg or .pdf")
        output.add_argument("--force", action="store_true", help="replace an existing figure")


def run(args: argparse.Namespace) -> int:
    check_outputs(args)
    return int(STUDIES[args.study].run(args))
