"""Making a table fit a format that lacks some of its types or names, with as little change as will do."""

import json
import logging
import re
import unicodedata
from typing import TYPE_CHECKING, Any

import numpy as np

from dustmpi.catalog.numbers import strings

if TYPE_CHECKING:
    from astropy.table import Table

log = logging.getLogger(__name__)

_HOLD_VECTORS = ("ecsv", "fits", "votable", "hdf5", "parquet")
_HOLD_COMPLEX = ("ecsv", "fits", "votable", "hdf5")
# What a cell of text cannot hold, and gets a space for.
_FORBIDDEN = {"ipac": r"[\r\n\t]", "basic": r"[\r\n]", "votable": r"[\x00-\x08\x0b\x0c\x0e-\x1f]"}
_LONGEST_NAME = {"fits": 60, "ipac": 36}  # with room for a number or ".mask"


def adapted(table: "Table", form: str) -> "Table":
    """A table that astropy can write in the format `form`. The arrays that need no change are shared."""
    from astropy.table import Column

    table = table.copy(copy_data=False)
    for name in table.colnames:
        if isinstance(table[name], Column):
            table.replace_column(name, _adapted_column(table[name], form), copy=False)
    if form in _LONGEST_NAME:
        _rename(table, form)
    return table


def in_ascii(text: str) -> str:
    """Without accents, and with Python's escapes for the other characters that ASCII lacks."""
    letters = "".join(char for char in unicodedata.normalize("NFKD", text) if not unicodedata.combining(char))
    return re.sub(r"[^ -~]", " ", letters.encode("ascii", "backslashreplace").decode())


def _adapted_column(column: Any, form: str) -> Any:
    from astropy.table import Column, MaskedColumn

    values = np.asarray(column)
    mask = np.ma.getmaskarray(column)
    kind = values.dtype.kind
    is_vector = values.ndim > 1 and (form not in _HOLD_VECTORS or kind not in "biuf" or not values.size)
    if is_vector or kind in "OVMm" or (kind == "c" and form not in _HOLD_COMPLEX):
        cells = np.ma.array(values, mask=mask) if values.ndim > 1 else values
        mask = mask if mask.ndim == 1 and not mask.dtype.names else np.zeros(len(values), bool)
        values = np.array([_as_text(cell) for cell in cells], str)
    if values.dtype.kind in "SU":
        values = _text_for(form, np.where(mask, values.dtype.type(), values), column.name)
        mask = np.zeros(len(values), bool)
    else:
        values = values.astype(_type_for(form, values), copy=False)
    details = {key: getattr(column, key) for key in ("name", "unit", "description", "meta")}
    if not mask.any():
        return Column(values, copy=False, **details)
    if values.dtype.kind == "f":
        values = np.where(mask, np.nan, values).astype(values.dtype)
    column = MaskedColumn(values, mask=mask, **details)
    if form == "fits" and values.dtype.kind != "f":
        _mark_nulls(column)
    return column


def _as_text(cell: Any) -> str:
    if isinstance(cell, np.ndarray | np.void):
        cell = cell.tolist()
    if isinstance(cell, list | tuple | dict):
        return json.dumps(cell, default=_as_text, ensure_ascii=False)
    return strings(np.array([cell], object))[0]


def _text_for(form: str, values: Any, name: str) -> Any:
    if form in ("fits", "hdf5"):  # they hold bytes, which astropy reads as UTF-8
        return (
            values
            if values.dtype.kind == "S"
            else np.array([cell.encode() for cell in values.tolist()], bytes)
        )
    cells = strings(values)
    if (forbidden := _FORBIDDEN.get(form)) and re.search(forbidden, "".join(cells)):
        log.warning(
            "this format cannot hold the line breaks or control characters in '%s': they become spaces.", name
        )
        cells = [re.sub(forbidden, " ", cell) for cell in cells]
    return np.array(cells, str)


def _type_for(form: str, values: Any) -> Any:
    """The narrowest type of the format's that holds these numbers."""
    kind = values.dtype.newbyteorder("=")
    if kind == np.float16:
        return np.float32
    if form in ("fits", "votable") and kind == np.int8:
        return np.int16
    if form in ("fits", "votable", "ipac") and kind.kind == "u" and kind.itemsize > 1:
        if values.max(initial=0) <= np.iinfo(np.int64).max:
            return f"i{min(2 * kind.itemsize, 8)}"
        return kind if form == "fits" else str
    return kind


def _mark_nulls(column: Any) -> None:
    """FITS marks a missing integer by a value, which no row may have. Failing that, a mask is saved too."""
    if column.dtype.kind == "i" and (least := np.iinfo(column.dtype).min) not in np.ma.compressed(column):
        column.fill_value = least
    else:
        column.fill_value = 0 if column.dtype.kind == "b" else column.fill_value
        column.info.serialize_method["fits"] = "data_mask"


def _rename(table: "Table", form: str) -> None:
    """FITS takes names in ASCII. IPAC takes letters, digits and underscores."""
    changes = []
    for name in table.colnames:
        plain = in_ascii(name).strip() or "_"
        if form == "ipac":
            plain = re.sub(r"\W", "_", plain)
        new = plain = plain[: _LONGEST_NAME[form]]
        copies = 1
        while new != name and new in table.colnames:
            copies += 1
            new = f"{plain}_{copies}"
        if new != name:
            table.rename_column(name, new)
            changes.append(f"'{name}' is written as '{new}'")
    if changes:
        log.warning("%s cannot hold some names: %s.", form.upper(), "; ".join(changes))
