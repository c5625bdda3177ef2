"""From files or tables to positions, one for each row."""

from pathlib import Path
from typing import Any

import numpy as np

from dustmpi.catalog.formats import locate, naming, open_sheet
from dustmpi.catalog.formats.in_memory import MemorySheet
from dustmpi.catalog.measures import conversions_of
from dustmpi.catalog.memory import require_room
from dustmpi.catalog.options import CatalogOptions
from dustmpi.catalog.roles import position_sources, report_sources
from dustmpi.catalog.scanning import Recipe, Scanner, Store
from dustmpi.catalog.selection import all_positions
from dustmpi.catalog.sheet import Sheet
from dustmpi.errors import DustError
from dustmpi.units import Array


def table_positions(table: Any, column: dict[str, str] | None = None) -> Array:
    """The (M, 3) positions of a table's rows in pc, NaN where one is unusable. `column` gives roles."""
    return sheet_positions(MemorySheet(table), column, "Positions")


def read_positions(path: str | Path, column: dict[str, str] | None = None) -> Array:
    """The (M, 3) positions in a file, in pc and in its order. Every row must have one."""
    with naming(path), open_sheet(locate(path)) as sheet:
        xyz = sheet_positions(sheet, column, str(path))
        if not len(xyz):
            raise DustError("it has no rows.")
        if (unusable := np.flatnonzero(np.isnan(xyz[:, 0]))).size:
            raise DustError(
                f"row {unusable[0] + 1} has no usable position: a value is missing or out of range "
                f"({unusable.size:,} such rows in all; row 1 is below the header). Correct or remove it."
            )
        return xyz


def sheet_positions(sheet: Sheet, column: dict[str, str] | None, title: str) -> Array:
    require_room(sheet.rows, columns=3)
    sources = position_sources(sheet, CatalogOptions(column=column or {}).column)
    report_sources(title, sources)
    recipe = Recipe(conversions_of(sources))
    while True:
        store = Store()
        store.reserve(sheet.rows)
        tally = Scanner(all_positions, store, threads=1).scan(sheet, recipe, sheet.pieces, rows_before=0)
        revised = recipe.revised(tally)
        if revised.conversions == recipe.conversions:
            recipe.judge(tally)
            return store.take("xyz", np.empty((0, 3)))
        recipe = revised
