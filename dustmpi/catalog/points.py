"""From files or tables to positions, one for each row."""

import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dustmpi.catalog.arrays import is_frame
from dustmpi.catalog.derived import with_derived
from dustmpi.catalog.formats import locate, naming, open_sheet
from dustmpi.catalog.formats.in_memory import MemorySheet
from dustmpi.catalog.measures import conversions_of
from dustmpi.catalog.memory import require_room
from dustmpi.catalog.options import CatalogOptions
from dustmpi.catalog.roles import names_positions, position_sources, report_sources
from dustmpi.catalog.scanning import Recipe, Store, Tally
from dustmpi.catalog.selection import all_positions
from dustmpi.catalog.sheet import Sheet
from dustmpi.catalog.sources import DISTANCES, ERROR_PARTS, Sources, log
from dustmpi.errors import DustError
from dustmpi.units import Array

FindSources = Callable[[Sheet, dict[str, str]], tuple[Sources, list[str]]]


@dataclass(frozen=True)
class DistanceErrors:
    """Those of a table's rows, each normal in what the table gives: a distance, a parallax or a modulus."""

    role: str
    relative: Array  # of the distance, to first order; NaN where it is missing

    def shares(self, rows: Array, scores: Array) -> Array:
        """The distances at rising standard scores, over the stated ones, as (rows, scores)."""
        shifts = np.multiply.outer(self.relative[rows], scores)
        if self.role == "parallax":
            return 1 / (1 - shifts).clip(1e-6)
        return (1 + shifts).clip(0) if self.role == "distance" else np.exp(shifts)


def table_positions(table: Any, column: dict[str, str] | None = None) -> Array:
    """The (M, 3) positions of a table's rows in pc, NaN where one is unusable. `column` gives roles."""
    return sheet_positions(MemorySheet(table), column, "Positions")


def is_position_table(values: Any) -> bool:
    """Whether `values` are a table to be read by its headings, and not an array of x, y and z.

    A pandas frame can be either: it is an array if none of its names says what its columns are.
    """
    if is_frame(values):
        return names_positions(MemorySheet(values))
    has_fields = getattr(getattr(values, "dtype", None), "names", None) is not None
    return has_fields or isinstance(values, Mapping)


def read_positions(path: str | Path, column: dict[str, str] | None = None) -> Array:
    """The (M, 3) positions in a file, in pc and in its order. Every row must have one."""
    with naming(path), open_sheet(locate(path)) as sheet:
        with _advising_points_column():
            xyz = sheet_positions(sheet, column, str(path))
        if not len(xyz):
            raise DustError("it has no rows.")
        if (unusable := np.flatnonzero(np.isnan(xyz[:, 0]))).size:
            raise DustError(
                f"row {unusable[0] + 1} has no usable position: a value is missing or out of range "
                f"({unusable.size:,} such rows in all; row 1 is below the header). Correct or remove it."
            )
        return xyz


@contextmanager
def _advising_points_column() -> Iterator[None]:
    """In errors and warnings. In a solve, --column would go to the catalogue."""

    def reworded(text: str) -> str:
        return text.replace("--column", "--points-column")

    def reword(record: logging.LogRecord) -> bool:
        record.msg, record.args = reworded(record.getMessage()), ()
        return True

    log.addFilter(reword)
    try:
        yield
    except DustError as error:
        raise DustError(reworded(str(error))) from error
    finally:
        log.removeFilter(reword)


def sheet_positions(sheet: Sheet, column: dict[str, str] | None, title: str) -> Array:
    return scan_positions(sheet, column, title, position_sources)[0]


def scan_positions(
    sheet: Sheet, column: dict[str, str] | None, title: str, find: FindSources
) -> tuple[Array, DistanceErrors | None]:
    """The positions, and any errors of their distances, from the columns that `find` chooses."""
    require_room(sheet.rows, columns=3)
    column = CatalogOptions(column=column or {}).column
    sheet = with_derived(sheet, column.values())
    with sheet.explaining_errors():
        sources, notes = find(sheet, column)
    report_sources(title, sources, notes)
    try:
        return _scan(sheet, sources, title)
    except DustError as error:
        plain = {role: source for role, source in sources.items() if not role.endswith(ERROR_PARTS)}
        if any(sources[role].chosen for role in sources.keys() - plain.keys()) or plain == sources:
            raise
        xyz, _ = _scan(sheet, plain, title)  # which fails likewise, unless the errors were at fault
        log.warning("%s: the distances' errors cannot be used: %s", title, error)
        return xyz, DistanceErrors("distance", np.full(len(xyz), np.nan))


def _scan(sheet: Sheet, sources: Sources, title: str) -> tuple[Array, DistanceErrors | None]:
    recipe = Recipe(conversions_of(sources), all_positions)
    while True:
        store, tallies = Store(), [recipe.empty_tally(sheet.caveats)]
        store.reserve(sheet.rows)
        for kept, seen in (job() for piece in sheet.pieces for job in recipe.jobs(sheet, piece)):
            store.append(kept)
            tallies.append(seen)
        revised = recipe.revised(tally := Tally.of(tallies))
        if revised.conversions == recipe.conversions:
            break
        recipe = revised
    for warning in tally.warnings.values():
        log.warning("%s: %s", title, warning)
    recipe.judge(tally)
    xyz = store.take("xyz", np.empty((0, 3)))
    if not recipe.has_distance_errors:
        return xyz, None
    role = next(role for role in DISTANCES if role in sources)
    return xyz, DistanceErrors(role, store.take("relative_error", np.empty(0)))
