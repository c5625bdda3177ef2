"""Make a mock catalogue, and save its true dust beside it for `dustmpi score`.

kinds:
  wedges      the paper's two wedges in the plane, one with a cloud at 3 to 3.5 kpc (300 stars)
  gaia-wedge  the paper's simulated Gaia wedge: a disk and three clouds within 2 kpc (52,000)
  disk        the whole sky within 500 pc: a disk with chains of clouds (50,000)
  cloud       one round cloud at 500 pc (4,000)
  prior       the whole sky within 500 pc: a draw from the prior (4,000)
  cube        the whole sky within 300 pc, seen through any FITS cube of densities (25,000)
  survey      all the stars within 1,200 pc that are brighter than --limit, through such a cube (183,000)

examples:
  dustmpi mock disk -o stars.fits                  (also writes stars.truth.h5)
  dustmpi mock prior -o draw.fits --stars 1e6 --scale-length 100 --distance-error 0.1
  dustmpi mock cube -o real.fits --cube dust.fits --distance-error 0.05 --outliers 0.03
  dustmpi mock survey -o survey.fits --cube dust.fits --limit 10.75
"""

import argparse
import logging

from dustmpi.cli.arguments import add_options, add_output, given
from dustmpi.mocks import KINDS, Mock, MockOptions, make_mock
from dustmpi.runtime import Machine, Resources, Team
from dustmpi.runtime.compiled import using_threads
from dustmpi.runtime.files import check_writable

log = logging.getLogger(__name__)


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("kind", choices=KINDS, metavar="KIND", help=", ".join(KINDS))
    add_output(parser, "CATALOG", "the table to write: .fits, .csv, .parquet, ...")
    add_options(parser, MockOptions, "the mock")


def run(args: argparse.Namespace, team: Team) -> None:
    check_writable(args.output, overwrite=args.overwrite)
    check_writable(truth := Mock.truth_path(args.output), overwrite=args.overwrite)
    with using_threads(Machine.survey(team, Resources()).threads):
        mock = make_mock(args.kind, **given(args, MockOptions))
    mock.write(args.output, args.overwrite)
    log.info("Wrote %s stars to %s, and their truth to %s.", f"{len(mock.catalog):,}", args.output, truth)
