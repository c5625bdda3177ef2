"""Reproduce the experiments of Rezaei Kh., Bailer-Jones, Hanson & Fouesneau 2017, A&A 598, A125.

Each writes its figure, NAME.png, and its numbers, NAME.txt:
  kernel      the covariance for four values of α
  draws       draws from the prior along a line
  wedges      the wedges in the plane, at both noise levels
  mosaic      the first wedge over a grid of λ and θ
  cloud       how far a round cloud is drawn out along the sightlines
  gaia-wedge  the simulated wedge from three subsamples, and from all 52,000 stars (needs PETSc)
  kepler      the Kepler field (needs --kepler)

examples:
  dustmpi paper -o figures
  dustmpi paper -o figures --only kepler --kepler giants.fits --max-distance-error 0.1 --drop-negative
"""

import argparse
from pathlib import Path

from dustmpi.catalog import Catalog, CatalogOptions
from dustmpi.cli.arguments import add_options, add_output, given
from dustmpi.errors import DustError
from dustmpi.options import flag
from dustmpi.paper import reproduce
from dustmpi.runtime import Team


def configure(parser: argparse.ArgumentParser) -> None:
    add_output(parser, "FOLDER", "where to write; it is made if need be")
    parser.add_argument("--only", nargs="+", default=(), metavar="NAME", help="run these experiments alone")
    parser.add_argument("--kepler", type=Path, metavar="CATALOG", help="a table of stars in the Kepler field")
    add_options(parser, CatalogOptions, "the Kepler catalogue")


def run(args: argparse.Namespace, team: Team) -> None:
    options = given(args, CatalogOptions)
    if options and not args.kepler:
        raise DustError(f"{flag(min(options))} applies to the Kepler catalogue. Add --kepler CATALOG.")
    kepler = Catalog.read(args.kepler, **options) if args.kepler else None
    reproduce(args.output, kepler=kepler, only=args.only, overwrite=args.overwrite)
