"""Write a small copy of a map, to share. It gives the same answers, to about a hundredth of their errors.

Every value is rounded far within its error, and compressed. The copy opens and answers with no MPI, no
PETSc and no wait for compiling.

example:
  dustmpi shrink map.h5 -o small.h5
"""

import argparse
import logging
from pathlib import Path

from dustmpi.cli.arguments import add_output, check_output
from dustmpi.maps import DustMap
from dustmpi.maps.shrinking import shrink
from dustmpi.runtime import Team

log = logging.getLogger(__name__)


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("map", type=Path, metavar="MAP.h5", help="the map to copy")
    add_output(parser, "SMALL.h5", "the copy to write")


def run(args: argparse.Namespace, team: Team) -> None:
    check_output(args, "copy")
    with DustMap.open(args.map) as dust:
        shrink(dust, args.output, overwrite=args.overwrite)
    log.info("Wrote %s", args.output)
