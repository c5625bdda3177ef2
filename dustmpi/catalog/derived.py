"""Columns that a table holds without listing them: an element of an array, or a key in its folder's name."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np

from dustmpi.catalog.numbers import strings
from dustmpi.catalog.sheet import Cells, Heading, Sheet, masked_column
from dustmpi.catalog.usual_names import XP_ELEMENTS
from dustmpi.errors import DustError

_ELEMENT = re.compile(r"([^,:]+?)\[(\d+)\]")
_NULL_KEY = "__HIVE_DEFAULT_PARTITION__"


def with_derived(sheet: Sheet, mentions: Iterable[str], file: str | Path | None = None) -> Sheet:
    """With any such columns that the user `mentions`, as in E[3]:mag, and those that are known by name."""
    mentions, headings = list(mentions), {heading.name: heading for heading in sheet.headings}
    added, elements = {}, {}
    for array, index in (found for text in [*XP_ELEMENTS, *mentions] for found in _ELEMENT.findall(text)):
        if array in headings and (name := f"{array}[{index}]") not in headings:
            added[name] = replace(headings[array], name=name, ucd=XP_ELEMENTS.get(name, ""), description="")
            elements[name] = array, int(index)
    keys = {key: value for key, value in _partition_keys(file).items() if key not in headings}
    keys = {key: value for key, value in keys.items() if key.lower() in map(str.lower, mentions)}
    added |= {key: Heading(key) for key in keys}
    return _DerivedSheet(sheet, list(added.values()), elements, keys) if added else sheet


def _partition_keys(file: str | Path | None) -> dict[str, str]:
    """Those of Hive's layout, as in stars/Norder=1/Npix=47.parquet."""
    parts = [*Path(file).parent.parts, Path(file).stem] if file else []
    pairs = (part.partition("=") for part in parts if "=" in part)
    return {key: "" if value == _NULL_KEY else unquote(value) for key, _, value in pairs}


class _DerivedSheet(Sheet):
    def __init__(
        self, sheet: Sheet, added: list[Heading], elements: dict[str, tuple[str, int]], keys: dict[str, str]
    ) -> None:
        self._sheet, self._elements, self._keys = sheet, elements, keys
        self.headings = [*sheet.headings, *added]
        self.rows, self.edges, self.decimal, self.caveats = (
            sheet.rows,
            sheet.edges,
            sheet.decimal,
            sheet.caveats,
        )

    def load(self, names: list[str]) -> Cells:
        return self._derived(self._sheet.load(self._stored(names)), names)

    def sample(self, names: list[str]) -> Cells:
        return self._derived(self._sheet.sample(self._stored(names)), names)

    def blocks(self, names: list[str], piece: int) -> Iterator[Cells]:
        return (self._derived(cells, names) for cells in self._sheet.blocks(self._stored(names), piece))

    def _stored(self, names: list[str]) -> list[str]:
        stored = [self._elements.get(name, [name])[0] for name in names if name not in self._keys]
        return self._sheet.with_masks(stored or self.names[:1])  # type: ignore[arg-type]

    def _derived(self, cells: Cells, names: list[str]) -> Cells:
        rows = len(next(iter(cells.values())))
        for name in names:
            if name in self._keys:
                key = self._keys[name]
                cells[name] = np.full(rows, int(key)) if key.isdecimal() else np.full(rows, key, object)
            elif name in self._elements:
                array, index = self._elements[name]
                cells[name] = _element(masked_column(cells, array), array, index)
        return {name: cells[name] for name in names}


def _element(column: Any, name: str, index: int) -> Any:
    """Of an array in each row, which text writes as [1.5, 2.5]. A row whose array is shorter lacks it."""
    width = column.shape[1] if column.ndim == 2 else 0
    if index < width:
        return column[:, index]
    if column.ndim == 1 and column.dtype.kind in "OSUT":
        arrays = [_items(cell) for cell in column.tolist()]
        width = max(map(len, arrays), default=0)
        if index < width or not width:
            return np.array(
                strings(np.array([each[index] if index < len(each) else None for each in arrays], object)),
                object,
            )
    if not len(column) or (column.dtype.kind == "f" and column.ndim == 1 and np.isnan(column).all()):
        return np.full(len(column), np.nan)
    if not width:
        raise DustError(f"'{name}' does not hold a list of values in each row. Leave out the [{index}].")
    raise DustError(f"'{name}' has {width} values in each row, so its last is {name}[{width - 1}].")


def _items(cell: Any) -> list[Any]:
    if isinstance(cell, str | bytes):
        return re.findall(r"[^\s,\[\]()]+", cell if isinstance(cell, str) else cell.decode())
    return [] if np.ndim(cell) == 0 else np.ma.array(cell).tolist()
