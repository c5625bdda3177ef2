"""Tables in any format → `Catalog`: column roles, units and cuts.

    formats/ open a file as a Sheet → roles/ choose its columns → scanning converts and selects its rows

`reading.py` is that line in code, and `points.py` the same for positions.
"""

from dustmpi.catalog.options import CatalogOptions
from dustmpi.catalog.points import read_positions, table_positions
from dustmpi.catalog.stars import Catalog, read_share, subsample
from dustmpi.catalog.whole_tables import read_table
from dustmpi.catalog.writing import write_table

__all__ = [
    "Catalog",
    "CatalogOptions",
    "read_positions",
    "read_share",
    "read_table",
    "subsample",
    "table_positions",
    "write_table",
]
