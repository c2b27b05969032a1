"""`eisacq confirm`."""

from argparse import ArgumentParser, Namespace

from eisacq.store import send_command


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("run", metavar="RUN.h5", help="a live run that waits at a prompt")
    parser.add_argument(
        "answer", nargs="?", default="", metavar="ANSWER", help="the ID, where the prompt asks for one"
    )


def run(args: Namespace) -> int:
    send_command(args.run, "confirm", args.answer)
    print(f"Confirmed the prompt of {args.run}.")
    return 0
