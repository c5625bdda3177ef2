"""Tables in memory: astropy's, pandas', Arrow's, and whatever astropy can make a table of."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from dustmpi.catalog.arrays import is_frame, is_pandas
from dustmpi.catalog.formats.metadata import declared_frame
from dustmpi.catalog.sheet import Cells, Heading, Sheet, distinct
from dustmpi.errors import DustError
from dustmpi.units import to_galactic


class MemorySheet(Sheet):
    def __init__(self, table: Any) -> None:
        columns = list(_frame_columns(table) if is_frame(table) else _table_columns(_as_table(table)))
        self.headings = distinct(heading for heading, _ in columns)
        self.rows = len(columns[0][1]) if columns else 0
        self._columns = dict(zip(self.names, (values for _, values in columns), strict=True))

    def load(self, names: list[str]) -> Cells:
        return {name: _plain(self._columns[name]) for name in names}


def _as_table(table: Any) -> Any:
    from astropy.table import Table

    if isinstance(table, Table):
        return table
    if hasattr(table, "to_pydict"):  # Arrow's
        from dustmpi.catalog.formats.arrow import to_numpy

        table = {name: to_numpy(table[name]) for name in table.column_names}
    try:
        table = dict(table) if isinstance(table, Mapping) else table
        return Table({"coord": table} if hasattr(table, "transform_to") else table, copy=False)
    except (TypeError, ValueError) as error:
        raise DustError(
            f"a {type(table).__name__} cannot be taken as a table. Give an astropy table, a pandas frame or "
            "a dict of columns; Catalog.read takes the name of a file."
        ) from error


def _frame_columns(frame: Any) -> Iterator[tuple[Heading, Any]]:
    for name, series in frame.items():
        yield Heading(".".join(map(str, name)) if isinstance(name, tuple) else str(name)), series


def _table_columns(table: Any) -> Iterator[tuple[Heading, Any]]:
    declared = dict(table.meta)
    if isinstance(keywords := declared.get("keywords"), dict):  # IPAC's
        declared |= {key: one.get("value") for key, one in keywords.items() if isinstance(one, dict)}
    for name, column in table.columns.items():
        if hasattr(column, "transform_to"):
            yield from _coordinate_columns(name, column)
        else:
            unit = str(getattr(column, "unit", None) or "")
            ucd, frame = (str((column.info.meta or {}).get(key, "")) for key in ("ucd", "frame"))
            frame = frame or declared_frame(declared, name)
            yield Heading(name, unit, ucd, column.info.description or "", frame), column


def _coordinate_columns(name: str, coordinates: Any) -> Iterator[tuple[Heading, Any]]:
    """A SkyCoord of any frame as Galactic columns, named as astropy names them in a file."""
    from dustmpi.catalog.coordinates import galactic_xyz

    xyz, has_distances = galactic_xyz(coordinates)
    l, b, distance = to_galactic(xyz)
    yield Heading(f"{name}.l", "deg", "pos.galactic.lon"), l
    yield Heading(f"{name}.b", "deg", "pos.galactic.lat"), b
    if has_distances:
        yield Heading(f"{name}.distance", "pc", "pos.distance"), distance


def _plain(column: Any) -> Any:
    if not is_pandas(column):
        return np.ma.array(np.asarray(column), mask=getattr(column, "mask", False))
    if column.dtype.kind in "fiu":
        return column.to_numpy(float, na_value=np.nan)
    return column.to_numpy(object, na_value=None)
