"""Numbers as people write them: decimal commas, thousands marks, words for nothing, sexagesimal angles."""

import logging
import math
import re
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np

from dustmpi.catalog.unpacking import decode
from dustmpi.errors import DustError
from dustmpi.units import Array

log = logging.getLogger(__name__)

MISSING = ["", "-", "--", "---", "?", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "None", "NULL", "null", "\\N"]

_LOOKALIKES = str.maketrans("−–\u00a0\u2009\u202f’′″", "--   ''\"")
_PLAIN = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eEdD][+-]?\d+)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(?P<group>[., '])\d{3}((?P=group)\d{3})*((?!(?P=group))[.,]\d*)?")
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # 1.234 is about one, or about a thousand
_SEXAGESIMAL = re.compile(
    r"([+-]?) ?(\d{1,3}) ?([:hd° ]) *([0-5]?\d(?:[.,]\d*)?)(?:[:m' ] *([0-6]?\d(?:[.,]\d*)?))?[ms'\"]*"
)


def is_number(cell: str) -> bool:
    cell = _tidy(cell)
    return any(form.fullmatch(cell) for form in (_PLAIN, _GROUPED, _SEXAGESIMAL))


def decimal_mark(cells: Iterable[str]) -> str:
    """The decimal mark that these cells prove, or "" if they prove none or both."""
    marks = set()
    for cell in map(_tidy, cells):
        if not _AMBIGUOUS.fullmatch(cell) and (number := _PLAIN.fullmatch(cell) or _GROUPED.fullmatch(cell)):
            marks |= set(cell) & {".", ","} - {number.groupdict().get("group")}
    return marks.pop() if len(marks) == 1 else ""


def numbers(
    column: Any, name: str, decimal: str = "", sexagesimal: tuple[float, float] | None = None
) -> Array:
    """A column as floats, NaN where a cell is masked or has no digit.

    `decimal` is the file's mark. `sexagesimal` allows such angles, and gives the worth of 1:00:00 and 1d00m.
    """
    values = np.asarray(column)
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if values.ndim != 1 or values.dtype.kind not in "fiuOSUT":
        raise DustError(f"'{name}' does not hold one number a row. Choose another column with --column.")
    if values.dtype.kind not in "fiu":
        values = _parse(_strings(values), name, decimal, sexagesimal)
    values = np.require(values, float, ["C", "W"])
    if np.any(mask := getattr(column, "mask", False)):
        values = np.where(np.ravel(mask), np.nan, values)
    return values


def typed(column: Any, name: str, decimal: str) -> Array:
    """A column of text as integers or floats if that loses nothing, or else as trimmed text."""
    texts = [cell.strip() for cell in _strings(np.asarray(column))]
    cells, missing = np.array(texts, str), np.fromiter(map(set(MISSING).__contains__, texts), bool)
    filled = "\n".join(cells[~missing].tolist())
    # Words, leading zeros and plus signs on whole numbers are the marks of names.
    if re.search(r"(?m)^([^\d\n]+$|-?0\d|\+\d+$)|_", filled):
        return cells
    try:
        if filled and not re.search(r"[^-\d\n]", filled):
            values = np.where(missing, "0", cells).astype(np.int64)
        else:
            values = numbers(cells, name, decimal)
    except (DustError, OverflowError, ValueError):
        return cells
    return np.ma.array(values, mask=missing) if missing.any() else values


def _strings(values: Array) -> list[str]:
    cells = values.tolist()
    if set(map(type, cells)) == {str}:
        return cells  # type: ignore[return-value]
    return [decode(cell) if isinstance(cell, bytes) else "" if cell is None else str(cell) for cell in cells]


def _tidy(cell: str) -> str:
    return cell.translate(_LOOKALIKES).strip().lstrip("='\"").rstrip('°"')  # ="1.5" is a spreadsheet's text


def _parse(cells: list[str], name: str, decimal: str, sexagesimal: tuple[float, float] | None) -> Array:
    decimal = decimal_mark(cells[:1000]) or decimal
    if decimal != ",":
        with suppress(ValueError):
            return np.fromiter(map(float, cells), float, len(cells))
    values, warned = np.empty(len(cells)), False
    for row, cell in enumerate(cells):
        try:
            values[row] = float(cell.replace(".", "?").replace(",", ".") if decimal == "," else cell)
            continue
        except ValueError:
            cell = _tidy(cell)
        where = f"row {row + 1} of '{name}' holds '{cell[:40]}'"
        if _AMBIGUOUS.fullmatch(cell) and cell[-4] != (decimal or "."):
            if not decimal:
                raise DustError(
                    f"{where}, where the comma may mark decimals or thousands. Use decimal points."
                )
            if not warned:
                log.warning("%s, read as thousands because the decimal mark is '%s'.", where, decimal)
            values[row], warned = float(cell[:-4] + cell[-3:]), True
        elif (value := _number(cell, sexagesimal)) is not None:
            values[row] = value
        else:
            raise DustError(f"{where}, which is not a number. Correct it, or leave the cell empty.")
    return values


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
