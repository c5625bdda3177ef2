"""A text table as it was typed, to be written again with more columns."""

import codecs
import json
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from dustmpi.catalog.code_pages import decode, encode_like
from dustmpi.catalog.formats.layout import is_rule
from dustmpi.catalog.formats.text import TextSheet
from dustmpi.catalog.formulas import defused, report_defused
from dustmpi.catalog.writing import Format

_BATCH_ROWS = 2**14


class TypedRows:
    """The bytes of each line. A line is copied, unless the delimiter changes or a cell is a formula."""

    def __init__(self, sheet: TextSheet) -> None:
        self.layout = sheet.layout
        self.head = sheet.head
        self.rows = [stored for _, stored in sheet.records()]
        self.encoding = sheet.file.encoding
        self.has_mark = sheet.has_mark or sheet.file.had_mark

    def delimiter_for(self, form: Format) -> str:
        """The table's own if the format allows it, as CSV allows semicolons."""
        return self.layout.delimiter if self.layout.delimiter in form.delimiters else form.delimiters[0]

    def extended(self, new: Any, form: Format) -> Iterator[bytes]:
        """The file, in its own encoding, with the columns of the astropy table `new` on its right."""
        lines = self._lines(new, form)
        if self.has_mark:
            yield "\ufeff".encode(self.encoding or "utf-8")
        yield from codecs.iterencode(map(decode, lines), self.encoding) if self.encoding else lines

    def _lines(self, new: Any, form: Format) -> Iterator[bytes]:
        ending = re.search(rb"\r\n|\r|\n", b"".join(self.head + self.rows[:1]) + b"\n")
        assert ending
        joiner = _Joiner(self, self.delimiter_for(form), ending[0], defuses=form.is_for_spreadsheets)
        yield from self._head(new, form, joiner)
        for start in range(0, len(self.rows), _BATCH_ROWS):
            rows = slice(start, start + _BATCH_ROWS)
            columns = [self._cells(column[rows]) for column in new.itercols()]
            yield from map(joiner.row, self.rows[rows], zip(*columns, strict=True))
        report_defused(joiner.defused)

    def _head(self, new: Any, form: Format, joiner: "_Joiner") -> Iterator[bytes]:
        layout = self.layout
        keeps_remarks = joiner.delimiter == layout.delimiter and layout.is_ecsv == (form.name == "ecsv")
        head = [line + joiner.ending * (not line.endswith((b"\r", b"\n"))) for line in self.head]
        if form.name == "ecsv":
            place, entries = _ecsv_entries(head, new)
            head[place - 1] += b"".join(entry.encode() + joiner.ending for entry in entries)
        for number, line in enumerate(head):
            if number == layout.header_line:
                yield joiner.heading(line, new.colnames)
            elif number == layout.unit_line:
                yield joiner.heading(
                    line, [str(column.unit or "").replace(" ", "") for column in new.itercols()]
                )
            elif keeps_remarks and number >= layout.first and is_rule(decode(line)):
                yield joiner.heading(line, ["---"] * len(new.columns))
            elif keeps_remarks:
                yield line
        if layout.header_line is None:
            yield (
                joiner.join([heading.name for heading in layout.headings] + new.colnames).encode()
                + joiner.ending
            )

    def _cells(self, column: Any) -> list[str]:
        cells = np.asarray(column).astype(str).tolist()
        return [cell.replace(".", ",") for cell in cells] if self.layout.decimal == "," else cells


class _Joiner:
    """Adds cells to lines."""

    def __init__(self, rows: TypedRows, delimiter: str, ending: bytes, *, defuses: bool) -> None:
        self.delimiter = delimiter
        self.ending = ending
        self.defused = Counter[str]()
        self._old_delimiter = rows.layout.delimiter
        self._split = rows.layout.split
        self._names = [heading.name for heading in rows.layout.headings]
        self._needs_quotes = re.compile(r'["\s]|^$|^[\'(\[#]' if delimiter == " " else f'["\r\n{delimiter}]')
        # A quick look at the whole line, which passes most on which only numbers have signs.
        suspect = rf"[=@]|[+-](?![\d.]+([eE][+-]?\d+)?\s*([{self._old_delimiter}]|$))"
        self._may_have_formula = re.compile(suspect if defuses else "(?!)")

    def heading(self, stored: bytes, added: Sequence[str]) -> bytes:
        """A line above the rows, which may be written as a comment."""
        comment = re.match(rb" *#+ *|", stored)
        assert comment
        if self.delimiter != self._old_delimiter:
            return self.row(stored[comment.end() :], added)
        return comment[0] + self.row(stored[comment.end() :], added)

    def row(self, stored: bytes, added: Sequence[str]) -> bytes:
        text = decode(stored).rstrip("\r\n")
        cells = next(self._split([text]), [])
        missing = [""] * (len(self._names) - len(cells))
        safe = list(map(defused, cells)) if self._may_have_formula.search(text) else cells
        if safe == cells and self.delimiter == self._old_delimiter and len(cells) <= len(self._names):
            text += self.delimiter + self.join([*missing, *added])
        else:
            self.defused.update(
                name for name, *pair in zip(self._names, cells, safe, strict=False) if len(set(pair)) > 1
            )
            text = self.join([*safe[: len(self._names)], *missing, *added])
        return encode_like(text, stored) + self.ending

    def join(self, cells: Sequence[str]) -> str:
        quoted = (
            '"' + cell.replace('"', '""') + '"' if self._needs_quotes.search(cell) else cell for cell in cells
        )
        return self.delimiter.join(quoted)


def _ecsv_entries(head: list[bytes], new: Any) -> tuple[int, list[str]]:
    """The lines that describe the new columns in an ECSV header, and the line that they go before."""
    start = 1 + next(number for number, line in enumerate(head) if line.startswith(b"# datatype:"))
    end = next(number for number in range(start, len(head)) if re.match(rb"# \w|[^#]", head[number]))
    indent = decode(head[start]).partition("-")[0]
    entries = []
    for column in new.itercols():
        entry = {"name": column.name, "unit": str(column.unit or ""), "datatype": column.dtype.name}
        entry["description"] = column.description or ""
        entries.append(f"{indent}- {json.dumps({key: value for key, value in entry.items() if value})}")
    return end, entries
