"""Numbers as people write them: decimal commas, thousands marks, words for nothing, sexagesimal angles."""

import math
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any
from unicodedata import normalize

import numpy as np

from dustmpi.catalog.code_pages import decode
from dustmpi.errors import DustError
from dustmpi.units import Array

MISSING = ["", "-", "--", "---", "?", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "None", "NULL", "null", "\\N"]

_LOOKALIKES = str.maketrans("－＋．−–\u00a0\u2009\u202f’′″", "-+.--   ''\"")
_PLAIN = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eEdD][+-]?\d+)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(?P<group>[., '])\d{3}((?P=group)\d{3})*((?!(?P=group))[.,]\d*)?")
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # 1.234 is about one, or about a thousand
_SEXAGESIMAL = re.compile(
    r"([+-]?) ?(\d{1,3}) ?([:hd° ]) *([0-5]?\d(?:[.,]\d*)?)(?:[:m' ] *([0-6]?\d(?:[.,]\d*)?))?[ms'\"]*"
)


def is_number(cell: str) -> bool:
    cell = _tidy(cell)
    return any(form.fullmatch(cell) for form in (_PLAIN, _GROUPED, _SEXAGESIMAL))


def declared_missing(name: str, cells: list[str], nulls: list[str]) -> Array:
    """Which cells of a column of numbers have no digit, or are one of its `nulls`: -1 is -1.00 too."""
    numbers = NumberReader(name).read(np.array(["" if cell in nulls else cell for cell in cells], object))
    return np.isnan(numbers) | np.isin(numbers, np.array([_number(null, None) for null in nulls], float))


def decimal_mark(cells: Iterable[str]) -> str:
    """The decimal mark that these cells prove, or "" if they prove none or both."""
    marks = set()
    for cell in map(_tidy, cells):
        if not _AMBIGUOUS.fullmatch(cell) and (number := _PLAIN.fullmatch(cell) or _GROUPED.fullmatch(cell)):
            marks |= set(cell) & {".", ","} - {number.groupdict().get("group")}
    return marks.pop() if len(marks) == 1 else ""


@dataclass
class NumberReader:
    """Reads one column as floats, NaN where a cell is masked or has no digit."""

    name: str
    decimal: str = ""  # the file's mark
    sexagesimal: tuple[float, float] | None = None  # allows such angles: the worth of 1:00:00 and of 1d00m
    lenient: bool = False  # a cell that is no number gives NaN, not an error
    warning: str = ""  # set by `read` if a cell was doubtful

    def read(self, column: Any, first_row: int = 0) -> Array:
        """`first_row` is where in the table these cells begin."""
        values = np.asarray(column)
        if values.ndim == 2 and values.shape[1] == 1:
            values = values[:, 0]
        if values.ndim != 1 or values.dtype.kind not in "fiuOSUT":
            raise DustError(f"'{self.name}' does not hold one number a row. Choose another with --column.")
        if values.dtype.kind not in "fiu":
            values = self._parse(strings(values), first_row)
        values = np.ascontiguousarray(values, float)
        if np.any(mask := getattr(column, "mask", False)):
            values = np.where(np.ravel(mask), np.nan, values)
        return values

    def _parse(self, cells: list[str], first_row: int) -> Array:
        decimal = self.decimal
        if decimal == "," or "," in "".join(cells):
            decimal = decimal_mark(cells[:1000]) or decimal
        if decimal != ",":
            with suppress(ValueError):
                return np.fromiter((float(cell or "nan") for cell in cells), float, len(cells))
        values = np.empty(len(cells))
        for row, cell in enumerate(cells):
            try:
                values[row] = float(cell.replace(".", "?").replace(",", ".") if decimal == "," else cell)
            except ValueError:
                values[row] = self._unusual(_tidy(cell), first_row + row, decimal)
        return values

    def _unusual(self, cell: str, row: int, decimal: str) -> float:
        where = f"row {row + 1} of '{self.name}' holds '{cell[:40]}'"
        if not _AMBIGUOUS.fullmatch(cell) or cell[-4] == (decimal or "."):
            if (value := _number(cell, self.sexagesimal)) is not None:
                return value
            trouble = "which is not a number. Correct it, or leave the cell empty"
        elif decimal:
            self.warning = (
                self.warning or f"{where}, read as thousands because the decimal mark is '{decimal}'."
            )
            return float(cell[:-4] + cell[-3:])
        else:
            trouble = "where the comma may mark decimals or thousands. Use decimal points"
        if self.lenient:
            return math.nan
        raise DustError(f"{where}, {trouble}.")


def strings(values: Array) -> list[str]:
    """The cells of an array as text."""
    cells = values.tolist()
    if set(map(type, cells)) == {str}:
        return cells  # type: ignore[return-value]
    return [decode(cell) if isinstance(cell, bytes) else "" if cell is None else str(cell) for cell in cells]


def words(column: Any) -> Array:
    """The cells of a column as text to compare: stripped, composed alike, and "" where they are missing."""
    texts = (normalize("NFC", text.strip()) for text in strings(np.ma.array(column)))
    return np.array(["" if text in MISSING else text for text in texts], object)


def _tidy(cell: str) -> str:
    return cell.translate(_LOOKALIKES).strip().lstrip("='\"").rstrip('°"')  # ="1.5" is a spreadsheet's text


def _number(cell: str, sexagesimal: tuple[float, float] | None) -> float | None:
    if cell.startswith("#") or not re.search(r"\d", cell):  # #DIV/0! and its like
        return math.nan
    if not _PLAIN.fullmatch(cell) and (grouped := _GROUPED.fullmatch(cell)):
        cell = cell.replace(grouped["group"], "")
    cell = cell.replace(",", ".")
    if _PLAIN.fullmatch(cell):
        return float(cell.lower().replace("d", "e"))
    if sexagesimal and (parts := _SEXAGESIMAL.fullmatch(cell)):
        sign, whole, mark, minutes, seconds = parts.groups("0")
        worth = 15 * sexagesimal[1] if mark == "h" else sexagesimal[mark in "d°"]
        return float(sign + "1") * worth * (int(whole) + float(minutes) / 60 + float(seconds) / 3600)
    return None
