"""Every column of a file, as an astropy table."""

import logging
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from dustmpi.catalog import usual_names as usual
from dustmpi.catalog.code_pages import ASSUMED
from dustmpi.catalog.formats import locate, naming, open_sheet
from dustmpi.catalog.memory import require_room
from dustmpi.catalog.numbers import MISSING, NumberReader, strings
from dustmpi.catalog.sheet import Heading, Sheet, masked_column
from dustmpi.errors import DustError

if TYPE_CHECKING:
    from astropy.table import Table


log = logging.getLogger(__name__)

# The marks of a label: words, leading zeros, a plus on a whole number, 1_000, and 1E3 or 2D5.
_LABEL = re.compile(r"(?m)^((?![+-]?inf$)[^\d\n]+$|-?0\d|\+\d+$|\d+[EDd]\d+$)|_")
_TOO_LONG_FOR_A_FLOAT = re.compile(r"(?m)^-?\d{16,}$")


def read_table(path: str | Path) -> "Table":
    """Every column of a file, as an astropy table with the file's units, UCDs and descriptions."""
    with naming(path), open_sheet(locate(path)) as sheet, sheet.explaining_errors():
        for caveat in sheet.caveats:
            log.warning("%s: %s", path, caveat)
        return sheet_table(sheet)


def sheet_table(sheet: Sheet) -> "Table":
    from astropy.table import Table

    require_room(sheet.rows, len(sheet.headings))
    cells = sheet.load(sheet.names)
    if sheet.has_assumed_encoding:
        log.warning(
            "the table is not in UTF-8, so %s is assumed. If names look wrong, save it as UTF-8.", ASSUMED
        )
    if sheet.is_text:
        cells |= {one.name: _typed(cells[one.name], one, sheet.decimal) for one in sheet.headings}
    table = Table()
    for heading in sheet.headings:
        if heading.name.endswith(".mask") and heading.name.removesuffix(".mask") in cells:
            continue
        values = _without_objects(masked_column(cells, heading.name))
        table[heading.name] = values if np.ma.is_masked(values) else np.asarray(values)
        column = table[heading.name]
        column.unit = heading.unit or None
        column.description = heading.description or None
        column.meta.update(
            {key: text for key, text in (("ucd", heading.ucd), ("frame", heading.frame)) if text}
        )
    return table


def _typed(column: Any, heading: Heading, decimal: str) -> Any:
    """A column of text as integers or floats if that loses nothing, or else as trimmed text."""
    texts = [cell.strip() for cell in strings(np.asarray(column))]
    cells = np.array(texts, str)
    missing = np.fromiter(map(set(MISSING).__contains__, texts), bool, len(texts))
    filled = "\n".join(cells[~missing].tolist())
    if heading.datatype == "bool":
        return np.ma.array(np.isin(cells, ["True", "true", "T", "1"]), mask=missing)
    if heading.datatype == "string" or (not heading.datatype and _LABEL.search(filled)):
        return cells
    try:
        if filled and not re.search(r"[^-\d\n]", filled) and not heading.datatype.startswith("float"):
            values = np.where(missing, "0", cells).astype(np.int64)
        else:
            values = NumberReader(heading.name, decimal).read(cells)
    except (DustError, OverflowError, ValueError):
        return cells
    is_guess = not heading.datatype and values.dtype.kind == "f"
    if is_guess and (
        _TOO_LONG_FOR_A_FLOAT.search(filled) or _are_labels(cells[~missing], values[~missing], heading)
    ):
        return cells
    return np.ma.array(values, mask=missing) if missing.any() else values


def _are_labels(cells: Any, values: Any, heading: Heading) -> bool:
    """Whether a last zero tells, as it does between the planets 12.1 and 12.10."""
    if heading.unit or usual.key(heading.name) in usual.KEYS:
        return False
    if usual.LABEL.fullmatch(heading.name):
        return bool(np.char.endswith(cells, "0").any())
    decimals = np.char.find(cells, ".") >= 0
    spellings = len(set(cells[decimals].tolist()))
    return (
        spellings > len(set(values[decimals].tolist())) and not np.char.count(np.char.lower(cells), "e").any()
    )


def _without_objects(column: Any) -> Any:
    """Strings of varying length, which readers hold as Python objects, as an ordinary column of text."""
    values = np.asarray(column)
    if values.dtype.kind != "O" or values.ndim != 1:
        return column
    kinds = set(map(type, values)) - {type(None)}
    blank = np.ma.getmaskarray(column) | np.fromiter((cell is None for cell in values), bool, len(values))
    if kinds <= {str, bytes, np.str_, np.bytes_}:
        return np.where(blank, "", np.array(strings(values), str))
    return np.ma.array(values.astype(bool) if kinds == {bool} else values, mask=blank)
