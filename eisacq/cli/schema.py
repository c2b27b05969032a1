"""`eisacq schema`."""

from argparse import ArgumentParser, Namespace

from eisacq.cli.printing import print_json
from eisacq.plan.schema import plan_schema


def configure(parser: ArgumentParser) -> None:
    parser.epilog = "Save it, and begin a plan with the line: # yaml-language-server: $schema=FILE"


def run(args: Namespace) -> int:
    print_json(plan_schema())
    return 0
