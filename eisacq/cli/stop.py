"""`eisacq stop`."""

from argparse import ArgumentParser, Namespace

from eisacq.cli import remote
from eisacq.cli.printing import note
from eisacq.errors import EisacqError, InstrumentError
from eisacq.store.reader import may_be_driving, read_metadata, run_files


def configure(parser: ArgumentParser) -> None:
    remote.add_runs(parser)
    parser.epilog = "Outputs go off and the file is closed. `eisacq resume` carries on from there."


def run(args: Namespace) -> int:
    runs = {path: read_metadata(path) for path in run_files(args.runs)}
    abandoned = [path for path, metadata in runs.items() if may_be_driving(metadata)]
    if not abandoned or any(metadata["status"] in ("running", "paused") for metadata in runs.values()):
        remote.command(args.runs, "stop", leaves=["running", "paused"])
    status = 0
    for path in abandoned:
        from eisacq.engine.resume import switch_off

        try:
            if (outcome := switch_off(path)) and not outcome.outputs_off:
                raise InstrumentError(outcome.message)
            print(f"{path} had been left unsupervised. Its output is now off.")
        except EisacqError as error:
            note(f"{path}: OUTPUT MAY STILL BE ON: switch it off by hand now. {error}")
            status = InstrumentError.exit_status
    return status
