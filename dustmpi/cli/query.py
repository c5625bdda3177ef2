"""Add a map's values to a table of positions, keeping its rows and columns.

The table gives x, y, z in pc, or a sky position with a distance, a parallax or a distance modulus, as a
catalogue does.

new columns, NaN outside the map:
  dust_density, dust_density_std        attenuation per pc
  dust_density_std_ratio                the std over the prior's: near 1, the data say nothing there
  dust_extinction, dust_extinction_std  mag, from the Sun, in the band of the map's catalogue
  dust_extinction_total_std             with the row's own distance or parallax error too
  dust_A_G, dust_A_G_std, ...           in each of the --bands
  dust_flag                             0, or the sum of 1 outside the map, 2 beyond its stars, 4 the prior
                                        dominates, 8 the dust's place is in doubt, 16 beyond Gaia's law
  dust_resolution                       in a positive map: the spacing of its nodes there, in pc
  dust_trusted_distance, dust_trusted   how far its stars reach that way; 0 where the row is in doubt, else 1

examples:
  dustmpi query map.h5 targets.csv -o dereddened.csv
  dustmpi query map.h5 gaia.fits -o dereddened.fits --bands G Ks --color-column bp_rp --beyond hold
  dustmpi query map.h5 targets.vot -o ranges.ecsv --mode percentile --pct 16 50 84
  dustmpi query map.h5 targets.fits -o draws.fits --mode samples --integrated --column distance=dist:kpc
"""

import argparse
import logging
from functools import partial
from pathlib import Path

from dustmpi.catalog.roles import position_sources
from dustmpi.catalog.user_table import UserTable
from dustmpi.cli.arguments import add_column_roles, add_options, add_output, check_output, collect
from dustmpi.maps import DustMap
from dustmpi.maps.columns import ColumnOptions, new_columns
from dustmpi.runtime import Team

log = logging.getLogger(__name__)


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("map", type=Path, metavar="MAP.h5", help="the map to query")
    parser.add_argument("table", type=Path, metavar="TABLE", help="the positions")
    add_output(parser, "TABLE", "the table to write, in the format of its suffix")
    add_column_roles(parser, "distance=dist50:kpc")
    add_options(parser, ColumnOptions, "new columns")


def run(args: argparse.Namespace, team: Team) -> None:
    check_output(args, "table")
    options = collect(args, ColumnOptions)
    with DustMap.open(args.map) as dust:
        find = partial(position_sources, errors=options.wants_total(dust))
        table = UserTable(args.table, args.output, args.column, find=find, color=options.read_colors)
        new = new_columns(dust, table.xyz, options, table.names, table.distance_errors, table.colors)
    table.write(new, overwrite=args.overwrite)
    log.info("Wrote %s", args.output)
