"""What `pause` and `stop` share: send the command, and wait to see it done."""

from argparse import ArgumentParser
from collections.abc import Sequence

from eisacq.store import read_metadata, run_files
from eisacq.store.control import Verb, send_command, wait_until_not


def add_runs(parser: ArgumentParser) -> None:
    parser.add_argument("runs", nargs="+", metavar="RUN.h5", help="live run files, or a folder of them")


def command(runs: Sequence[str], verb: Verb, leaves: Sequence[str]) -> int:
    """`leaves` are the statuses that the command puts an end to."""
    paths = run_files(runs)
    live = [path for path in paths if read_metadata(path)["status"] in ("running", "paused")] or paths
    for path in live:
        send_command(path, verb)
    for path in live:
        print(f"{path} is {wait_until_not(path, leaves)}.")
    return 0
