"""Print what a map holds and how it was made.

Under Queries is what interpolation costs: in σ, as measured against the solver's own values, and for
voxels also in mag (the grid error). Under Warnings is where the map cannot answer to within its errors.

example:
  dustmpi info map.h5
"""

import argparse
from pathlib import Path

from dustmpi.maps import DustMap
from dustmpi.maps.summary import summary
from dustmpi.runtime import Team


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("map", type=Path, metavar="MAP.h5", help="the map to describe")


def run(args: argparse.Namespace, team: Team) -> None:
    with DustMap.open(args.map) as dust:
        print(summary(dust), flush=True)
