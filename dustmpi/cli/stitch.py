"""Join the parts in MAP.h5.parts, which the tasks of a job array solved, into MAP.h5.

If any part is missing or damaged, it is named and no map is written.

example:
  dustmpi stitch map.h5
"""

import argparse
from pathlib import Path

from dustmpi import pipeline
from dustmpi.runtime import Team


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("map", type=Path, metavar="MAP.h5", help="the output that the tasks were given")
    parser.add_argument("--overwrite", action="store_true", help="replace the map if it exists")


def run(args: argparse.Namespace, team: Team) -> None:
    pipeline.stitch(str(args.map).removesuffix(".parts"), overwrite=args.overwrite)
