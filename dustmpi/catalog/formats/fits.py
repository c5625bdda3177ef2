"""FITS tables: binary ones, stored by row or by column, and ASCII ones."""

import re
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from dustmpi.catalog.formats.metadata import declared_frame, yaml_headings
from dustmpi.catalog.numbers import declared_missing
from dustmpi.catalog.sheet import Cells, Heading, SeekableSheet, Sheet, choose_table, distinct
from dustmpi.errors import DustError
from dustmpi.units import Array

_YAML_START = "--BEGIN-ASTROPY-SERIALIZED-COLUMNS--"
_YAML_END = "--END-ASTROPY-SERIALIZED-COLUMNS--"
_YAML_WIDTH = 70  # astropy breaks a longer line there, with a backslash


def open_table(path: Path, stack: ExitStack) -> Sheet:
    file = stack.enter_context(path.open("rb"))
    # Only the file is closed: closing astropy's list would first copy every column into memory.
    extensions = fits.open(file, character_as_bytes=True)
    tables = {
        f"HDU {number} {table.name}".strip(): table
        for number, table in enumerate(extensions)
        if isinstance(table, fits.BinTableHDU | fits.TableHDU)
    }
    title, caveats = choose_table({title: _named(table.header) for title, table in tables.items()})
    table = tables[title]
    rows = table.header["NAXIS2"]
    if table.fileinfo()["datLoc"] + table.header["NAXIS1"] * rows > path.stat().st_size:
        raise DustError(f"it ends before its {rows:,} rows do. Copy or download it again.")
    sheet = _AsciiSheet(table) if isinstance(table, fits.TableHDU) else _BinarySheet(table, path)
    sheet.caveats = caveats
    return sheet


def _named(header: Any) -> list[str]:
    """Give each column a name of its own, which astropy needs; and those names."""
    keys = [f"TTYPE{number}" for number in range(1, header["TFIELDS"] + 1)]
    for key, heading in zip(keys, distinct(Heading(str(header.get(key) or "")) for key in keys), strict=True):
        if header.get(key) != heading.name:
            header[key] = heading.name
    return [header[key] for key in keys]


class _AsciiSheet(Sheet):
    def __init__(self, table: Any) -> None:
        self.headings = _headings(table)
        self.rows = table.header["NAXIS2"]
        self._table = table

    def load(self, names: list[str]) -> Cells:
        return {name: self._column(name) for name in names}

    def _column(self, name: str) -> Any:
        """Parsed here, since astropy puts 0 in a blank cell and in a null one."""
        column = self._table.columns[name]
        stored = np.char.strip(np.asarray(self._table.data)[name])
        null = str(self._table.header.get(f"TNULL{self.names.index(name) + 1}", "")).strip()
        if column.format.format == "A":
            return np.where(stored == null.encode(), b"", stored)
        missing = declared_missing(name, np.char.decode(stored, "latin-1").tolist(), [null])
        stored = np.char.replace(np.where(missing, b"0", stored), b"D", b"E")
        return np.ma.array(
            _scaled(stored.astype(int if column.format.format == "I" else float), column), mask=missing
        )


class _BinarySheet(SeekableSheet):
    """Each run of rows is mapped anew, since the pages of astropy's memory map would stay resident."""

    def __init__(self, table: Any, path: Path) -> None:
        self._table = table
        self._path = path
        self._start = table.fileinfo()["datLoc"]
        self._record = table.columns.dtype.newbyteorder(">")
        self._formats = {column.name: column for column in table.columns}
        # A column-oriented table has one row, whose cells are the columns.
        lengths = {self._record[name].shape[:1] for name in self._formats}
        varying = any(column.format.p_format for column in table.columns)
        self._by_column = (
            table.header["NAXIS2"] == 1 and len(lengths) == 1 and lengths != {()} and not varying
        )
        super().__init__(_headings(table), lengths.pop()[0] if self._by_column else table.header["NAXIS2"])

    def load(self, names: list[str]) -> Cells:
        """Through astropy, which knows every type of cell."""
        cells = {}
        for name in names:
            values = np.asarray(self._table.data[name])
            if values.dtype.kind == "S":
                values = np.char.rstrip(values)  # FITS pads text with spaces
            values = np.ma.array(values, mask=self._nulls(name, np.asarray(self._table.data)[name]))
            cells[name] = values[0] if self._by_column else values
        return cells

    def read(self, names: list[str], start: int, stop: int) -> Cells:
        records = np.memmap(self._path, self._record, "r", self._start, (self._table.header["NAXIS2"],))
        columns = records[0] if self._by_column else records
        return {name: self._physical(name, np.array(columns[name][start:stop])) for name in names}

    def _physical(self, name: str, stored: Array) -> Any:
        column = self._formats[name]
        if column.format.format == "L":
            return stored == ord("T")
        if column.format.format in "XPQ":  # bits and arrays of varying length, which can play no role
            return np.zeros((len(stored), 0))
        values, nulls = _scaled(stored, column), self._nulls(name, stored)
        return values if nulls is False else np.ma.array(values, mask=nulls)

    def _nulls(self, name: str, stored: Array) -> Any:
        column = self._formats[name]
        if column.format.format == "L":
            return stored == 0
        # The standard has it for integers alone, and astropy drops it for floats.
        null = self._table.header.get(f"TNULL{self.names.index(name) + 1}")
        return isinstance(null, int | float) and column.format.format in "BIJKED" and stored == null


def _scaled(stored: Array, column: Any) -> Array:
    if column.bscale in (None, 1) and column.bzero in (None, 0):
        return stored
    return stored.astype(float) * (column.bscale or 1) + (column.bzero or 0)


def _headings(table: Any) -> list[Heading]:
    header = table.header
    known = _astropy_headings([str(line) for line in header.get("COMMENT", [])])
    headings = []
    for number, column in enumerate(table.columns, start=1):
        heading = known.get(column.name, Heading(column.name))
        # VizieR gives the UCD and the description in the comments of cards.
        remarks = [header.comments[key] for key in (f"TBCOL{number}", f"TFORM{number}") if key in header]
        remarked = re.search(r"UCD=(\S+)", " ".join(remarks))
        remark = re.sub(r"^label for (field|column)\s+\d+$", "", header.comments[f"TTYPE{number}"])
        headings.append(
            replace(
                heading,
                unit=column.unit or heading.unit,
                ucd=header.get(f"TUCD{number}") or (remarked[1] if remarked else heading.ucd),
                description=heading.description or str(header.get(f"TCOMM{number}") or remark),
                frame=heading.frame or declared_frame(header, column.name),
            )
        )
    return headings


def _astropy_headings(comments: list[str]) -> dict[str, Heading]:
    if _YAML_START not in comments or _YAML_END not in comments:
        return {}
    lines = [""]
    for comment in comments[comments.index(_YAML_START) + 1 : comments.index(_YAML_END)]:
        lines[-1] += comment[:_YAML_WIDTH]
        if len(comment) <= _YAML_WIDTH:
            lines.append("")
    return yaml_headings(lines)
