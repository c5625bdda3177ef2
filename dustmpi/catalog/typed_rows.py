"""A text table as it was typed, to be written again with more columns."""

import json
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from dustmpi.catalog.formats.layout import TextLayout, is_rule
from dustmpi.catalog.formats.text import VERBATIM, TextSheet
from dustmpi.catalog.formulas import defused, is_formula, report_defused
from dustmpi.catalog.writing import Format

_BATCH_ROWS = 2**14


class TypedRows:
    """Each line as it was typed, to be written in the format `form`.

    If the layout is kept, so is every line. Otherwise the names, units and rows get the format's delimiter.
    """

    def __init__(self, sheet: TextSheet, form: Format, *, keeps_layout: bool) -> None:
        self._layout = sheet.layout
        self._head = sheet.head
        self._body = [(stored, bool(row)) for row, stored in sheet.records() if row or keeps_layout]
        self._keeps_layout = keeps_layout
        self._encoding = sheet.file.encoding or "utf-8"
        self._has_mark = sheet.has_mark
        first_line = self._head[0] if self._head else self._body[0][0]
        self._ending = first_line[len(first_line.rstrip("\r\n")) :] or "\n"
        delimiter = sheet.layout.delimiter if keeps_layout else form.delimiters[0]
        self._joiner = _Joiner(sheet.layout, delimiter, defuses=form.is_for_spreadsheets)

    def write(self, path: Path, new: Any) -> None:
        """Write the file, in its own encoding, with the columns of the astropy table `new` on its right."""
        with path.open("w", encoding=self._encoding, errors=VERBATIM, newline="") as file:
            file.write("\ufeff" if self._has_mark else "")
            file.writelines(
                line + self._ending for line in chain(self._head_lines(new), self._body_lines(new))
            )
        report_defused(self._joiner.defused)

    def _head_lines(self, new: Any) -> Iterator[str]:
        layout = self._layout
        joiner = self._joiner
        place, entries = _ecsv_entries(self._head, new) if layout.is_ecsv and self._keeps_layout else (0, [])
        for number, line in enumerate(self._head):
            if number == place:
                yield from entries
            if layout.has_row_names and number in (layout.header_line, layout.unit_line):
                line = re.sub(r"^( *#+ *)? *", rf'\1""{layout.delimiter}', line)
            if number == layout.header_line:
                yield joiner.heading(line, new.colnames)
            elif number == layout.unit_line:
                units = [str(column.unit or "").replace(" ", "") for column in new.itercols()]
                yield joiner.heading(line, units)
            elif self._keeps_layout and number >= layout.first and is_rule(line):
                yield joiner.heading(line, ["---"] * len(new.columns))
            elif self._keeps_layout:
                yield joiner.remark(line)
        if layout.header_line is None:
            names = [heading.name for heading in layout.headings]
            yield joiner.join(names + new.colnames)

    def _body_lines(self, new: Any) -> Iterator[str]:
        added = self._added_rows(new)
        for stored, is_row in self._body:
            yield self._joiner.row(stored, next(added)) if is_row else self._joiner.remark(stored)

    def _added_rows(self, new: Any) -> Iterator[Sequence[str]]:
        for start in range(0, len(new), _BATCH_ROWS):
            columns = [self._cells(column[start : start + _BATCH_ROWS]) for column in new.itercols()]
            yield from zip(*columns, strict=True)

    def _cells(self, column: Any) -> list[str]:
        cells: Any = np.asarray(column).astype(str).tolist()
        return [cell.replace(".", ",") for cell in cells] if self._layout.decimal == "," else cells


class _Joiner:
    """Adds cells to lines."""

    def __init__(self, layout: TextLayout, delimiter: str, *, defuses: bool) -> None:
        self.delimiter = delimiter
        self.defused = Counter[str]()
        self._old_delimiter = layout.delimiter
        self._split = layout.split
        self._names = [heading.name for heading in layout.headings]
        self._needs_quotes = re.compile(r'["\s]|^$|^[\'(\[#]' if delimiter == " " else f'["\r\n{delimiter}]')
        # A quick look at the whole line, which passes most on which only numbers have signs.
        suspect = rf"[=@]|[+-](?![\d.]+([eE][+-]?\d+)?\s*([{self._old_delimiter}]|$))"
        self._may_have_formula = re.compile(suspect if defuses else "(?!)")

    def heading(self, stored: str, added: Sequence[str]) -> str:
        """A line above the rows, which may be written as a comment."""
        comment = re.match(r" *#+ *|", stored)
        assert comment
        if self.delimiter != self._old_delimiter:
            return self.row(stored[comment.end() :], added)
        return comment[0] + self.row(stored[comment.end() :], added)

    def remark(self, stored: str) -> str:
        """A line that is no row, such as a title or a total. It gets no cells."""
        text = stored.rstrip("\r\n")
        cells = next(self._split([text]), []) if self._may_have_formula.search(text) else []
        if any(map(is_formula, cells)):
            self.defused["the remarks"] += sum(map(is_formula, cells))
            text = self.join(list(map(defused, cells)))
        return text

    def row(self, stored: str, added: Sequence[str]) -> str:
        text = stored.rstrip("\r\n")
        cells = next(self._split([text]), [])
        missing = [""] * (len(self._names) - len(cells))
        suspects = cells if self._may_have_formula.search(text) else []
        formulas = [name for name, cell in zip(self._names, suspects, strict=False) if is_formula(cell)]
        if not formulas and self.delimiter == self._old_delimiter and len(cells) <= len(self._names):
            return text + self.delimiter + self.join([*missing, *added])
        self.defused.update(formulas)
        cells = list(map(defused, cells)) if formulas else cells
        return self.join([*cells[: len(self._names)], *missing, *added])

    def join(self, cells: Sequence[str]) -> str:
        quoted = (
            '"' + cell.replace('"', '""') + '"' if self._needs_quotes.search(cell) else cell for cell in cells
        )
        return self.delimiter.join(quoted)


def _ecsv_entries(head: list[str], new: Any) -> tuple[int, list[str]]:
    """The lines that describe the new columns in an ECSV header, and the line that they go before."""
    start = 1 + next(number for number, line in enumerate(head) if line.startswith("# datatype:"))
    end = next(number for number in range(start, len(head)) if re.match(r"# \w|[^#]", head[number]))
    indent = head[start].partition("-")[0]
    entries = []
    for column in new.itercols():
        entry = {"name": column.name, "unit": str(column.unit or ""), "datatype": column.dtype.name}
        entry["description"] = column.description or ""
        entries.append(f"{indent}- {json.dumps({key: value for key, value in entry.items() if value})}")
    return end, entries
