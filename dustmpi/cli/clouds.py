"""List a map's clouds, or the thickest toward each of some directions.

columns, with errors from the map's joint samples:
  l, b                        without --toward: the direction of the cloud's peak, in degrees
  distance, distance_std      pc: by here, half of the cloud's extinction has been passed
  depth, depth_std            pc: from 16 % to 84 % of it
  extinction, extinction_std  mag: of the cloud alone, in the band of the map's catalogue
  peak_density                mag/pc
  share                       of the extinction within the distances searched: near 1 for a lone cloud
  near_edge, far_edge         pc: where the cloud is taken to begin and end
  flag                        as in a query, at the cloud's distance

examples:
  dustmpi clouds map.h5 -o clouds.csv
  dustmpi clouds map.h5 --toward directions.csv -o distances.ecsv --distance-range 0 300
"""

import argparse
import logging
from pathlib import Path

import numpy as np

from dustmpi.catalog.roles import direction_sources
from dustmpi.catalog.user_table import UserTable
from dustmpi.catalog.writing import format_of, write_table
from dustmpi.cli.arguments import add_column_roles, add_options, add_output, check_output, given
from dustmpi.errors import DustError
from dustmpi.maps import DustMap
from dustmpi.maps.clouds import COLUMNS, CloudOptions, clouds_toward, find_clouds
from dustmpi.maps.columns import refuse_clashes
from dustmpi.runtime import Team
from dustmpi.runtime.progress import counted
from dustmpi.units import to_galactic

log = logging.getLogger(__name__)


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("map", type=Path, metavar="MAP.h5", help="a positive map, or any with samples")
    add_output(parser, "TABLE", "the table to write, in the format of its suffix")
    parser.add_argument(
        "--toward",
        type=Path,
        metavar="TABLE",
        help="directions, as l, b or ra, dec; their rows and columns are kept",
    )
    add_column_roles(parser, "l=glon")
    parser.add_argument("--prefix", default="", metavar="TEXT", help="the start of the new columns' names")
    add_options(parser, CloudOptions, "clouds")


def run(args: argparse.Namespace, team: Team) -> None:
    check_output(args, "table")
    format_of(args.output)
    if args.column and not args.toward:
        raise DustError("--column names a column of the table after --toward. Add that.")
    options = given(args, CloudOptions)
    with DustMap.open(args.map) as dust:
        if args.toward:
            table = UserTable(args.toward, args.output, args.column, find=direction_sources)
            refuse_clashes([args.prefix + name for name in (*COLUMNS, "flag")], table.names)
            clouds = clouds_toward(dust, *to_galactic(table.xyz)[:2], **options)
        else:
            clouds = find_clouds(dust, **options)
    found = int(np.isfinite(clouds["distance"]).sum())
    clouds.rename_columns(clouds.colnames, [args.prefix + name for name in clouds.colnames])
    if args.toward:
        table.write(clouds, overwrite=args.overwrite)
    else:
        write_table(clouds, args.output, overwrite=args.overwrite)
    log.info("Wrote %s, with %s", args.output, counted(found, "cloud"))
