"""The entry point: choose a command, run it, and turn any failure into one message and one exit status."""

import argparse
import os
import re
import sys
import time
from collections.abc import Sequence
from contextlib import nullcontext
from importlib import import_module
from typing import NoReturn

from dustmpi.cli.help import CommandParser
from dustmpi.errors import DustError
from dustmpi.runtime import ranks
from dustmpi.runtime.checkpoints import deferring_signals
from dustmpi.runtime.messages import RankLog
from dustmpi.runtime.startup import trim_overheads
from dustmpi.runtime.streams import allow_any_locale
from dustmpi.version import __version__

COMMANDS = {
    "solve": "make a dust map from a catalogue",
    "plan": "say how a solve would run and what it would cost, without solving",
    "stitch": "join the parts that a job array solved into a map",
    "fit": "fit the prior to a catalogue",
    "validate": "check the model on stars left out",
    "mock": "make a mock catalogue with a known truth",
    "score": "compare a map with a mock's truth",
    "paper": "reproduce the experiments of Rezaei Kh. et al. 2017",
    "query": "add a map's values to a table of positions",
    "clouds": "list a map's clouds, with their distances",
    "shrink": "write a small copy of a map, to share",
    "export": "write a map as FITS, or for ParaView",
    "plot": "draw a map, or write a page with a 3D view",
    "info": "print what a map holds and how it was made",
    "doctor": "check the installation: MPI, PETSc, SLEPc, threads",
}
# Under a launcher, the other commands run on the first rank alone.
COLLECTIVE = {"solve", "plan", "fit", "validate", "doctor"}
# These save their work on SIGTERM or SIGUSR1, and then exit.
RESUMABLE = {"solve", "plan", "fit"}


class _Parser(CommandParser):
    def error(self, message: str) -> NoReturn:
        raise DustError(f"{message}. See '{self.prog} --help'.")


def build_parser(command: str | None) -> argparse.ArgumentParser:
    """The parser, with the flags of `command` alone: importing every command would slow them all."""
    parser = _Parser(
        prog="dustmpi",
        description="3D maps of Galactic dust, with error bars, from catalogues of stellar extinctions.",
        epilog="Start with: dustmpi solve stars.fits -o map.h5",
    )
    parser.add_argument("--version", action="version", version=f"dustmpi {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        subparser = commands.add_parser(
            name, help=summary, formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False
        )
        if name == command:
            module = import_module(f"dustmpi.cli.{name}")
            subparser.description = module.__doc__
            # argparse would take a value such as -1e-4 for a flag.
            subparser._negative_number_matcher = re.compile(r"^-\.?\d")
            module.configure(subparser)
            subparser.set_defaults(run=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command line and return its exit status."""
    allow_any_locale()
    argv = list(sys.argv[1:] if argv is None else argv)
    command, team = argv[0] if argv else None, ranks.ALONE
    log = RankLog(team)
    started = argparse.Namespace(began=time.monotonic())
    try:
        with deferring_signals() if command in RESUMABLE else nullcontext():
            team = ranks.launched()
            log = RankLog(team)
            with team.failing_together():
                if command in (*RESUMABLE, "query"):  # those that load the most
                    trim_overheads()
                args = build_parser(command).parse_args(argv, started)
                if args.command in COLLECTIVE:
                    args.run(args, team)
                else:
                    team.on_root(lambda: args.run(args, ranks.ALONE))
    except BrokenPipeError:  # as in `dustmpi info map.h5 | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (Exception, KeyboardInterrupt) as error:
        log.gather_warnings()
        message, status = ranks.describe_failure(error)
        if team.is_root:
            print(message, file=sys.stderr, flush=True)
        team.barrier()  # a launcher kills every rank at the first exit, perhaps before the message is out
        return status
    log.gather_warnings()
    return 0
