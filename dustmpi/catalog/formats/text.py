"""Delimited text. Arrow reads a regular table at full speed; any other is read line by line."""

import codecs
import csv
import logging
import mmap
import re
from collections import defaultdict
from collections.abc import Iterator
from itertools import islice

import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv

from dustmpi.catalog.code_pages import decode, is_utf8
from dustmpi.catalog.formats.arrow import prepare_arrow, to_numpy
from dustmpi.catalog.formats.layout import find_layout, is_remark
from dustmpi.catalog.formats.unpacking import PlainFile
from dustmpi.catalog.numbers import MISSING
from dustmpi.catalog.sheet import SAMPLE_ROWS, SAMPLE_RUNS, Cells, Sheet, several_tables
from dustmpi.errors import DustError

log = logging.getLogger(__name__)

VERBATIM = "surrogateescape"  # lets bytes that are not UTF-8 pass through text unchanged

_ESCAPED = re.compile("[\udc80-\udcff]")  # what VERBATIM makes of those bytes
_HEAD = 2**18  # bytes in which the table must begin
_HEAD_LINES = 5000
_BATCH_ROWS = 2**14  # read line by line at once; Python takes 60 bytes for each cell
_SAMPLED_BYTES = 2**14  # in each run of a large file's sample, unless its rows are wide
_FEWEST_SAMPLED = 16  # rows in such a run
_COMMENT_LINE = re.compile(rb'[\r\n][ \t]*"?#')
_TOTAL = re.compile(r'(?i)[\s,;|"]*(grand total|totals?|sum|mean|average|median)\s*:?[\s"]*[\s,;|]')
_BLANKS = [" " * width for width in range(1, 33)]


class TextSheet(Sheet):
    """`head` holds the lines above the first row, as they are in the file."""

    is_text = True

    def __init__(self, file: PlainFile) -> None:
        self.file = file
        with file.path.open("rb") as opened:
            self._data = data = mmap.mmap(opened.fileno(), 0, access=mmap.ACCESS_READ)
        if 4 * data[:1024].count(0) > len(data[:1024]):
            raise DustError("it is not text, FITS, VOTable, HDF5 or Parquet. Save the table as one of those.")
        self.has_mark = data[:3] == codecs.BOM_UTF8
        start = len(codecs.BOM_UTF8) if self.has_mark else 0
        stored = data[start : start + _HEAD].splitlines(keepends=True)
        lines = [decode(line) for line in stored[:_HEAD_LINES]]
        self.layout = find_layout(lines)
        first = self.layout.first
        while first < len(lines) - 1 and (is_remark(lines[first]) or not lines[first].strip()):
            first += 1
        self.head = [line.decode(errors=VERBATIM) for line in stored[:first]]
        self._start = start + sum(map(len, stored[:first]))
        self.headings = self.layout.headings
        self.rows = (len(data) - self._start) * len(stored[first:]) // (sum(map(len, stored[first:])) or 1)
        self.decimal = self.layout.decimal
        self.has_assumed_encoding = not is_utf8(data[start : self._start])
        self._has_reported = False
        if self.layout.has_row_names:
            self.caveats = ["the header is one name short, so the first column is taken to name the rows."]
        if b"\n#Table" in data[:_HEAD]:  # VizieR's
            titles = [decode(title).strip(" \t\r:") for title in re.findall(rb"\n#Table(.*)", data)]
            self.caveats = several_tables(titles[0], titles[1:])

    def load(self, names: list[str]) -> Cells:
        """The cells as text."""
        return self._columns([row for row, _ in self.records() if row], names)

    def sample(self, names: list[str]) -> Cells:
        size = len(self._data) - self._start
        if self.rows <= SAMPLE_ROWS and size <= _HEAD:
            stored = self._data[self._start :].splitlines()
        else:
            length = max(_SAMPLED_BYTES, _FEWEST_SAMPLED * size // max(self.rows, 1))
            starts = [self._start + size * run // SAMPLE_RUNS for run in range(SAMPLE_RUNS)]
            runs = [self._data[start : start + length].splitlines()[1:-1] for start in starts]
            stored = [line for run in runs for line in run[: SAMPLE_ROWS // SAMPLE_RUNS]]
        lines = [line for line in map(decode, stored) if not is_remark(line) and not _TOTAL.match(line)]
        rows = [row for line in lines for row in self.layout.split([line[:100_000]])]
        width = len(self.headings)
        return self._columns([row for row in rows if len(row) >= width and not any(row[width:])], names)

    def blocks(self, names: list[str], piece: int) -> Iterator[Cells]:
        if cells := self._at_speed(names):
            yield cells
            return
        rows = (row for row, _ in self.records() if row)
        while batch := list(islice(rows, _BATCH_ROWS)):
            yield self._columns(batch, names)

    def records(self) -> Iterator[tuple[list[str], str]]:
        """The cells of each row, one for every column, and its text in the file.

        Blank lines, comments, totals and notes are no rows, and have no cells. Repeated headers are
        left out.
        """
        delimiter = self.layout.delimiter
        width = len(self.headings)
        lines = _Lines(self.file, self._start, len(self.head), width)
        last = lines.number
        try:
            for row in self.layout.split(lines):
                if lines.number > last + 1 and any(
                    "\n" in cell and cell.count(delimiter) >= width - 1 for cell in row
                ):
                    raise csv.Error("a quote is left open")
                last = lines.number
                stored = lines.stored
                self.has_assumed_encoding |= not stored.isascii() and bool(_ESCAPED.search(stored))
                yield from (([], skipped) for skipped in lines.skipped)
                lines.stored, lines.skipped = "", []
                if self._is_row(row, lines):
                    yield row + [""] * (width - len(row)), stored
                elif not self._is_header(row):
                    yield [], stored
            yield from (([], skipped) for skipped in lines.skipped)
        except csv.Error as error:
            raise DustError(
                f"the text from line {last + 1} on is no table row: {error}. Correct it."
            ) from error
        if not self._has_reported:
            lines.report()
            self._has_reported = True

    def _is_row(self, row: list[str], lines: "_Lines") -> bool:
        delimiter = self.layout.delimiter
        header = self.layout.header
        width = len(self.headings)
        if not "".join(row).replace("\x1a", "").strip():  # old DOS ends a file with \x1a
            return False
        if self._is_header(row):
            return False
        if len(row) == width and (self.layout.is_ecsv or row[1] or row[-1]):
            return True
        if _is_note(row, delimiter):
            lines.note("are notes, not rows, and are skipped")
            return False
        if "".join(row[width:]).strip() or (delimiter == " " and len(row) < width):
            raise DustError(
                f"line {lines.number} has {len(row)} cells, and the header has {width}. Correct the "
                "line; quote a cell that holds the delimiter, and write nan in an empty one."
            )
        if any(header[len(row) :]):
            lines.note("lack cells, taken to be their last")
        return True

    def _is_header(self, row: list[str]) -> bool:
        header = self.layout.header
        return (
            bool(header and row) and row[0].strip() == header[0] and [cell.strip() for cell in row] == header
        )

    def _columns(self, rows: list[list[str]], names: list[str]) -> Cells:
        places = {name: self.names.index(name) for name in names}
        return {name: np.array([row[place] for row in rows], object) for name, place in places.items()}

    def _at_speed(self, names: list[str]) -> Cells | None:
        """The columns as floats, unless ECSV declares words; or None if any cell needs a closer look."""
        if self.layout.delimiter == " " or self._has_comments():
            return None
        if any(_TOTAL.match(decode(line)) for line in self._data[-4096:].splitlines()):
            return None
        body = pa.py_buffer(self._data).slice(self._start)
        words = {heading.name for heading in self.headings if heading.datatype in ("string", "bool")}
        quoted = self._data.find(b'"', self._start) >= 0
        try:
            table = arrow_csv.read_csv(
                body,
                arrow_csv.ReadOptions(column_names=self.names, block_size=2**19, use_threads=prepare_arrow()),
                arrow_csv.ParseOptions(delimiter=self.layout.delimiter, quote_char=quoted and '"'),
                arrow_csv.ConvertOptions(
                    include_columns=names,
                    column_types={name: pa.string() if name in words else pa.float64() for name in names},
                    null_values=MISSING + _BLANKS,
                    decimal_point=self.layout.decimal or ".",
                ),
            )
        except pa.ArrowInvalid:
            return None
        if quoted:  # a stray quote would swallow lines
            text = np.frombuffer(body, np.uint8)[:-1]
            breaks = sum(np.count_nonzero(text[at : at + _HEAD] == 10) for at in range(0, len(text), _HEAD))
            if len(table) != breaks + 1:
                return None
        cells = {name: to_numpy(table[name]) for name in names}
        may_have_blank_rows = all(column.null_count for column in table.columns)
        if may_have_blank_rows and np.logical_and.reduce([np.isnan(cells[name]) for name in names]).any():
            return None
        return cells

    def _has_comments(self) -> bool:
        has_sign = self._data.find(b"#", self._start) >= 0  # far quicker than the pattern
        return has_sign and bool(_COMMENT_LINE.search(self._data, self._start))


class _Lines:
    """The lines from the byte `start` on that may be rows of `width` cells. `number` is that of the last."""

    def __init__(self, file: PlainFile, start: int, number: int, width: int) -> None:
        self.number = number
        self._file = file
        self._start = start
        self._width = width
        self.stored = ""  # the lines of the row that is being split
        self.skipped: list[str] = []  # the remarks before it
        self._oddities: defaultdict[str, list[int]] = defaultdict(list)

    def __iter__(self) -> Iterator[str]:
        with self._file.path.open(encoding="utf-8", errors=VERBATIM, newline="") as file:
            file.seek(self._start)
            for stored in file:
                self.number += 1
                line = stored if stored.isascii() else decode(stored.encode(errors=VERBATIM)).lstrip("\ufeff")
                is_in_quotes = bool(self.stored)
                if is_in_quotes or line[:1].isdigit() or not (_TOTAL.match(line) or is_remark(line)):
                    self.stored += stored
                    yield line
                    continue
                if line.startswith("#Table"):
                    return
                self.skipped.append(stored)
                if _TOTAL.match(line):
                    self.note("are totals, not rows, and are skipped")
                elif len(re.findall(r"\d+", line)) >= self._width:
                    self.note("are comments, and are skipped")

    def note(self, oddity: str) -> None:
        self._oddities[oddity].append(self.number)

    def report(self) -> None:
        for oddity, numbers in self._oddities.items():
            name, count = self._file.path.name, len(numbers)
            log.warning("%s: %d line(s) %s; the first is line %d.", name, count, oddity, numbers[0])


def _is_note(row: list[str], delimiter: str) -> bool:
    """Whether a line that does not fill the columns is prose, such as a footer."""
    if delimiter == " ":
        return sum(cell.strip("().,:").isalpha() for cell in row) * 2 >= len(row)
    return not "".join(row[1:]).strip() and (any(map(str.isalpha, row[0])) or row[0].startswith("```"))
