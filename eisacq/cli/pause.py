"""`eisacq pause`."""

from argparse import ArgumentParser, Namespace

from eisacq.cli import remote


def configure(parser: ArgumentParser) -> None:
    remote.add_runs(parser)


def run(args: Namespace) -> int:
    return remote.command(args.runs, "pause", leaves=["running"])
