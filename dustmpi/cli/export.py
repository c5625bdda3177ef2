"""Write a map as FITS or for ParaView, in float32, from the best that it holds at each position.

kinds:
  cartesian  voxels: images MEAN, STD and others, indexed [z, y, x], each with a WCS in pc
  galactic   the density: images MEAN, STD and others, indexed [distance, b, l]
  healpix    extinction (mag) from the Sun: tables EXTINCTION and EXTINCTION_STD, a column for each distance
  dustmaps   a --positive map, as the dustmaps package's Edenhofer2023Query opens it. Say its --unit
  paraview   voxels as VTK image data, in mag per pc

In the first two, density is in attenuation per pc; multiply by 1.0857 for mag per pc.
Outside the map, images hold NaN, and tables HEALPix's mark for a missing pixel, -1.6375e30.

examples:
  dustmpi export map.h5 -o cube.fits
  dustmpi export map.h5 -o lbd.fits --kind galactic --sky 345 5 10 25 --pixel 0.25
  dustmpi export map.h5 -o shells.fits.gz --kind healpix --nside 64 --distance 400 --shells 8
  dustmpi export map.h5 -o dust.fits --kind dustmaps --unit E
  dustmpi export map.h5 -o cube.vti
"""

import argparse
import logging
from pathlib import Path

from dustmpi.cli.arguments import add_options, add_output, given
from dustmpi.maps import DustMap
from dustmpi.maps.export import ExportOptions, export
from dustmpi.runtime import Team

log = logging.getLogger(__name__)


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("map", type=Path, metavar="MAP.h5", help="the map to export")
    add_output(parser, "CUBE.fits", "the file to write")
    add_options(parser, ExportOptions, "layout")


def run(args: argparse.Namespace, team: Team) -> None:
    with DustMap.open(args.map) as dust:
        export(dust, args.output, overwrite=args.overwrite, **given(args, ExportOptions))
    log.info("Wrote %s", args.output)
