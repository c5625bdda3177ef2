"""Delimited text. pyarrow reads a regular table at full speed; any other is read line by line."""

import codecs
import csv
import io
import logging
import mmap
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv

from dustmpi.catalog.layout import Layout, find_layout, is_remark, split
from dustmpi.catalog.numbers import MISSING
from dustmpi.catalog.sheet import Sheet
from dustmpi.catalog.unpacking import decode, prepare_arrow
from dustmpi.errors import DustError

log = logging.getLogger(__name__)

_HEAD = 2**18  # bytes in which the table must begin
_COMMENT_LINE = re.compile(rb'[\r\n][ \t]*"?#')
_TOTAL = re.compile(r'(?i)[\s,;|"]*(grand total|totals?|sum|mean|average|median)\s*:?[\s"]*[\s,;|]')
_BLANKS = [" " * width for width in range(1, 33)]


def text_sheet(path: Path) -> Sheet:
    with path.open("rb") as file:
        data = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    start = len(codecs.BOM_UTF8) if data[:3] == codecs.BOM_UTF8 else 0
    head = data[start : start + _HEAD].splitlines(keepends=True)
    if 4 * data[:1024].count(0) > len(data[:1024]):
        raise DustError("it is not text, FITS, VOTable, HDF5 or Parquet. Save the table as one of those.")
    lines = [decode(line) for line in head[:5000]]
    layout = find_layout(lines)
    first = layout.first
    while first < len(lines) - 1 and (is_remark(lines[first]) or not lines[first].strip()):
        first += 1
    start += sum(map(len, head[:first]))
    rows = (len(data) - start) * len(head[first:]) // sum(map(len, head[first:]))
    body = _Body(path, data, start, first, layout)
    return Sheet(layout.headings, rows, body.load, body.load_text, layout.decimal)


@dataclass(frozen=True)
class _Body:
    """The rows of a text table, which begin at the byte `start` of `data`, on the line `first`."""

    path: Path
    data: mmap.mmap
    start: int
    first: int
    layout: Layout

    @property
    def names(self) -> list[str]:
        return [heading.name for heading in self.layout.headings]

    def load(self, names: list[str]) -> dict[str, Any]:
        table = self._at_speed(names)
        if table is None:
            return self.load_text(names)
        return {name: table[name].to_numpy() for name in names}

    def load_text(self, names: list[str]) -> dict[str, Any]:
        places, rows = [self.names.index(name) for name in names], self._rows()
        chunks: list[list[Any]] = [[] for _ in names]
        while batch := list(islice(rows, 4096)):  # Arrow holds text in a quarter of Python's memory
            for place, column in zip(places, chunks, strict=True):
                column.append(pa.array([row[place] for row in batch], pa.string()))
        return {
            name: pa.chunked_array(column, pa.string()) for name, column in zip(names, chunks, strict=True)
        }

    def _at_speed(self, names: list[str]) -> pa.Table | None:
        """The columns as floats, or None if any line or cell needs a closer look."""
        if self.layout.delimiter == " " or self._has_comments():
            return None
        if any(_TOTAL.match(decode(line)) for line in self.data[-4096:].splitlines()):
            return None
        body = pa.py_buffer(self.data).slice(self.start)
        quoted = self.data.find(b'"', self.start) >= 0
        try:
            table = arrow_csv.read_csv(
                body,
                arrow_csv.ReadOptions(column_names=self.names, block_size=2**19, use_threads=prepare_arrow()),
                arrow_csv.ParseOptions(delimiter=self.layout.delimiter, quote_char=quoted and '"'),
                arrow_csv.ConvertOptions(
                    include_columns=names,
                    column_types=dict.fromkeys(names, pa.float64()),
                    null_values=MISSING + _BLANKS,
                    decimal_point=self.layout.decimal or ".",
                ),
            )
        except pa.ArrowInvalid:
            return None
        if all(column.null_count for column in table.columns):
            blank = np.logical_and.reduce([column.is_null().to_numpy() for column in table.columns])
            if blank.any():
                return None
        if quoted:  # a stray quote would swallow lines
            text = np.frombuffer(body, np.uint8)[:-1]
            breaks = sum(np.count_nonzero(text[at : at + _HEAD] == 10) for at in range(0, len(text), _HEAD))
            if len(table) != breaks + 1:
                return None
        return table

    def _has_comments(self) -> bool:
        return self.data.find(b"#", self.start) >= 0 and bool(_COMMENT_LINE.search(self.data, self.start))

    def _rows(self) -> Iterator[list[str]]:
        """Each row with a cell for every column. Blank lines, comments and repeated headers are no rows."""
        delimiter, width, header = self.layout.delimiter, len(self.names), self.layout.header
        number = self.first
        oddities: dict[str, list[int]] = {}

        def lines() -> Iterator[str]:
            nonlocal number
            with self.path.open("rb") as file:
                file.seek(self.start)
                for line in io.TextIOWrapper(file, "latin-1"):  # byte for byte, with any line ending
                    number += 1
                    line = line if line.isascii() else decode(line.encode("latin-1")).lstrip("\ufeff")
                    if _TOTAL.match(line):
                        oddities.setdefault("are totals, not rows, and are skipped", []).append(number)
                    elif line[:1].isdigit() or not is_remark(line):
                        yield line
                    elif line.startswith("#Table"):  # VizieR's next table
                        log.warning("the file holds several tables; only the first is read.")
                        return
                    elif len(re.findall(r"\d+", line)) >= width:
                        oddities.setdefault("are comments, and are skipped", []).append(number)

        try:
            last = number
            for row in split(lines(), delimiter):
                if number > last + 1 and any(
                    "\n" in cell and cell.count(delimiter) >= width - 1 for cell in row
                ):
                    raise csv.Error("a quote is left open")
                last = number
                if not "".join(row).replace("\x1a", "").strip():  # old DOS ends a file with \x1a
                    continue
                if header and row[0].strip() == header[0] and [cell.strip() for cell in row] == header:
                    continue
                if len(row) != width or not (row[1] or row[-1]):
                    if _is_note(row, delimiter):
                        oddities.setdefault("are notes, not rows, and are skipped", []).append(number)
                        continue
                    if "".join(row[width:]).strip() or (delimiter == " " and len(row) < width):
                        raise DustError(
                            f"line {number} has {len(row)} cells, and the header has {width}. Correct the "
                            "line; quote a cell that holds the delimiter, and write nan in an empty one."
                        )
                    if len(row) < len("\n".join(header).rstrip().split("\n")):
                        oddities.setdefault("lack cells, taken to be their last", []).append(number)
                yield row + [""] * (width - len(row))
        except csv.Error as error:
            raise DustError(
                f"the text from line {last + 1} on is no table row: {error}. Correct it."
            ) from error
        for what, where in oddities.items():
            log.warning("%d line(s) %s; the first is line %d.", len(where), what, where[0])


def _is_note(row: list[str], delimiter: str) -> bool:
    """Whether a line that does not fill the columns is prose, such as a footer."""
    if delimiter == " ":
        return sum(cell.strip("().,:").isalpha() for cell in row) * 2 >= len(row)
    return not "".join(row[1:]).strip() and any(map(str.isalpha, row[0]))
