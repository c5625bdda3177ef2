"""Draw a map, as PNG, PDF or SVG. Grey marks what the data do not inform, and ⊙ the Sun.

views:
  overview     slices of the mean and its error, the sky and a sightline, placed to suit the map
  slices       mean and error in the planes across z, y and x
  resolution   for a positive map: the spacing of its nodes, and how far it can be trusted
  projections  mean and error averaged along z, y and x
  sky          extinction (mag) out to a distance
  sightline    density and extinction against distance, with the error band and nearby stars
  points       the values at the positions given to 'solve --points'
  subdomains   how the solve was split
  residuals    the stars less the map: by catalogue, by distance, and --against any of their columns

examples:
  dustmpi plot map.h5 -o map.png
  dustmpi plot map.h5 -o cuts.pdf --view slices --through 120 0 40
  dustmpi plot map.h5 -o sky.png --view sky --distance 300
  dustmpi plot map.h5 -o ophiuchus.png --view sightline --toward 353 17
  dustmpi plot map.h5 -o residuals.png --view residuals --against ruwe
"""

import argparse
import logging
from pathlib import Path

from dustmpi.cli.arguments import add_options, add_output, given
from dustmpi.maps import DustMap
from dustmpi.plotting.style import check_figure_path, save_figure
from dustmpi.plotting.views import PlotOptions, plot
from dustmpi.runtime import Team

log = logging.getLogger(__name__)


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("map", type=Path, metavar="MAP.h5", help="the map to draw")
    add_output(parser, "FIGURE.png", "the figure to write")
    add_options(parser, PlotOptions, "figure")


def run(args: argparse.Namespace, team: Team) -> None:
    check_figure_path(args.output, overwrite=args.overwrite)
    with DustMap.open(args.map) as dust:
        save_figure(plot(dust, **given(args, PlotOptions)), args.output, overwrite=args.overwrite)
    log.info("Wrote %s", args.output)
