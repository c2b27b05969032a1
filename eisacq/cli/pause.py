"""`eisacq pause`."""

from argparse import ArgumentParser, Namespace

from eisacq.cli import remote


def configure(parser: ArgumentParser) -> None:
    remote.add_runs(parser)
    parser.epilog = "The run keeps its process and its instruments. `eisacq resume` carries on."


def run(args: Namespace) -> int:
    return remote.command(args.runs, "pause", leaves=["running"])
