"""Draw a map, as PNG, PDF or SVG; or write a web page with a 3D view, which needs no network.

Densities are in mag/pc. Grey marks what the data do not inform.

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
  dustmpi plot map.h5 -o view.html --distance 400
  dustmpi plot map.h5 -o cuts.pdf --view slices --through 120 0 40
  dustmpi plot map.h5 -o sky.png --view sky --distance 300
  dustmpi plot map.h5 -o ophiuchus.png --view sightline --toward 353 17
  dustmpi plot map.h5 -o residuals.png --view residuals --against ruwe
"""

import argparse
import logging
from pathlib import Path

from dustmpi.cli.arguments import add_options, add_output, check_output, collect, given
from dustmpi.errors import DustError
from dustmpi.maps import DustMap
from dustmpi.options import flag
from dustmpi.plotting.style import check_figure_path, save_figure
from dustmpi.plotting.views import PlotOptions, plot
from dustmpi.runtime import Team

log = logging.getLogger(__name__)


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("map", type=Path, metavar="MAP.h5", help="the map to draw")
    add_output(parser, "FIGURE.png", "the figure to write, or a page that ends in .html")
    add_options(parser, PlotOptions, "figure")


def run(args: argparse.Namespace, team: Team) -> None:
    (_page if args.output.suffix.lower() in (".html", ".htm") else _figure)(args)
    log.info("Wrote %s", args.output)


def _figure(args: argparse.Namespace) -> None:
    check_figure_path(args.output, overwrite=args.overwrite)
    with DustMap.open(args.map) as dust:
        save_figure(plot(dust, **given(args, PlotOptions)), args.output, overwrite=args.overwrite)


def _page(args: argparse.Namespace) -> None:
    from dustmpi.plotting.page import write_page  # only this loads Plotly

    if unused := [name for name in given(args, PlotOptions) if name not in ("distance", "mask")]:
        raise DustError(f"{flag(unused[0])} does nothing in a web page. Leave it out, or write a .png.")
    check_output(args, "page")
    options = collect(args, PlotOptions)
    with DustMap.open(args.map) as dust:
        write_page(dust, args.output, distance=options.distance, mask=options.mask, overwrite=args.overwrite)
