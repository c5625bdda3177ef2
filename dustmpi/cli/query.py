"""Add a map's values to a table of positions, keeping its rows and columns.

The table gives x, y, z in pc, or a sky position with a distance or a parallax, as a catalogue does.

new columns, NaN outside the map:
  dust_density, dust_density_std        attenuation per pc
  dust_density_std_ratio                the std over the prior's: near 1, the data say nothing there
  dust_extinction, dust_extinction_std  mag, from the Sun, in the band of the map's catalogue

examples:
  dustmpi query map.h5 targets.csv -o dereddened.csv
  dustmpi query map.h5 targets.fits -o draws.fits --mode samples --integrated --column distance=dist:kpc
"""

import argparse
import logging
from pathlib import Path

from dustmpi.catalog import CatalogOptions, read_table, table_positions, write_table
from dustmpi.catalog.writing import writer_for
from dustmpi.cli.arguments import add_options, add_output, given
from dustmpi.errors import DustError
from dustmpi.maps import DustMap
from dustmpi.maps.columns import ColumnOptions, add_columns, defuse_formulas
from dustmpi.runtime import files
from dustmpi.runtime.ranks import Team

log = logging.getLogger(__name__)


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("map", type=Path, metavar="MAP.h5", help="the map to query")
    parser.add_argument("table", type=Path, metavar="TABLE", help="the positions")
    add_output(parser, "TABLE", "the table to write, in the format of its suffix")
    parser.add_argument(
        "--column",
        action="append",
        default=[],
        metavar="ROLE=NAME[:UNIT]",
        help="the column that plays a role, such as distance=dist50:kpc; repeatable",
    )
    add_options(parser, ColumnOptions, "new columns")


def run(args: argparse.Namespace, team: Team) -> None:
    if args.output.resolve() == args.map.resolve():
        raise DustError(f"{args.output} is the map itself. Give the table another name after -o.")
    files.check_writable(args.output, overwrite=args.overwrite)
    for_spreadsheets = writer_for(args.output)["format"] in ("ascii.csv", "ascii.tab")
    roles = CatalogOptions.create(column=args.column).column
    with DustMap.open(args.map) as dust:
        table = read_table(args.table)
        add_columns(dust, table, table_positions(table, roles), **given(args, ColumnOptions))
    if for_spreadsheets:
        defuse_formulas(table)
    write_table(table, args.output, overwrite=args.overwrite)
    log.info("wrote %s", args.output)
