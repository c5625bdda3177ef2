"""Compare a map with the truth of the mock that it was made from.

The table covers the map's points and voxels: all of them, and those that the data inform.
Densities are in attenuation per pc. Where the error bars are right, z has a spread of 1.

examples:
  dustmpi score map.h5 stars.truth.h5
  dustmpi score map.h5 stars.truth.h5 -o comparison.png
"""

import argparse
import logging
from pathlib import Path

from dustmpi.cli.arguments import add_output
from dustmpi.maps import DustMap
from dustmpi.mocks import Truth
from dustmpi.mocks.scores import describe_scores, score_map, score_outliers
from dustmpi.plotting.comparison import draw_comparison
from dustmpi.plotting.style import check_figure_path, save_figure
from dustmpi.runtime import Team

log = logging.getLogger(__name__)


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("map", type=Path, metavar="MAP", help="a map from dustmpi solve")
    parser.add_argument("truth", type=Path, metavar="TRUTH", help="the .truth.h5 file from dustmpi mock")
    add_output(parser, "FIGURE", "also draw the truth beside the map: .png, .pdf or .svg", required=False)


def run(args: argparse.Namespace, team: Team) -> None:
    if args.output:
        check_figure_path(args.output, overwrite=args.overwrite)
    with DustMap.open(args.map) as dust:
        truth = Truth.read(args.truth)
        print(describe_scores(score_map(dust, truth)))
        if outliers := score_outliers(dust, truth):
            print(outliers)
        if args.output:
            save_figure(draw_comparison(dust, truth), args.output, overwrite=args.overwrite)
            log.info("Wrote %s", args.output)
