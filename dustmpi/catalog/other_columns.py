"""Go back to a catalogue's files for columns that its read did not keep."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dustmpi.catalog.derived import with_derived
from dustmpi.catalog.formats import locate, naming, open_sheet
from dustmpi.catalog.listing import files_of
from dustmpi.catalog.numbers import NumberReader, is_number, words
from dustmpi.catalog.sheet import Sheet, column_named, masked_column
from dustmpi.errors import DustError
from dustmpi.spelling import nearest_or_all
from dustmpi.units import Array


def other_columns(
    provenance: Mapping[str, Any], rows: Array, names: Sequence[str], paths: Sequence[str | Path] = ()
) -> dict[str, Array]:
    """For the stars of these `rows`: numbers or text, and NaN or "" where a file lacks the column.

    `paths` stand in for those in the `provenance`, if the files have moved.
    """
    if not names or not len(rows):
        return {}
    if not (paths := paths or provenance.get("files", [])):
        raise DustError(f"these stars were not read from a file, so '{names[0]}' cannot be looked up.")
    wanted, places = np.unique(rows, return_inverse=True)
    parts: dict[str, list[Array]] = {name: [] for name in names}
    start, present = 0, set[str]()
    for file in (file for path in paths for file in files_of(path)):
        with naming(file), open_sheet(locate(file)) as sheet:
            sheet = with_derived(sheet, names, file)
            present.update(sheet.names)
            start = _collect(sheet, start, wanted, parts)
    for name in (name for name in names if name.lower() not in map(str.lower, present)):
        cure = nearest_or_all(name, sorted(present), "columns")
        raise DustError(f"--against {name} names no column of the catalogue. {cure}")
    if start != provenance.get("rows"):
        raise DustError(
            f"the files have {start:,} rows, and the stars were read from {provenance.get('rows', 0):,}. "
            "Give the same files, in the same order."
        )
    return {name: _joined(parts[name])[places] for name in parts}


def column_of_numbers(sheet: Sheet, name: str, flag: str) -> Array:
    """A whole column, NaN where a cell is blank. `flag` is the one that named it."""
    sheet = with_derived(sheet, [name])
    if not (stored := column_named(name, sheet.names)):
        cure = nearest_or_all(name, sheet.names, "columns")
        raise DustError(f"{flag} {name} names no column of the table. {cure}")
    reader, parts, start = NumberReader(stored, sheet.decimal), [np.empty(0)], 0
    for cells in (
        cells for piece in sheet.pieces for cells in sheet.blocks(sheet.with_masks([stored]), piece)
    ):
        parts.append(reader.read(masked_column(cells, stored), start))
        start += len(parts[-1])
    return np.concatenate(parts)


def _collect(sheet: Sheet, start: int, wanted: Array, parts: dict[str, list[Array]]) -> int:
    """Add the cells of a table whose rows count from `start`, and return where they end."""
    held = {name: stored for name in parts if (stored := column_named(name, sheet.names))}
    for piece in sheet.pieces:
        for cells in sheet.blocks(sheet.with_masks(held.values() or sheet.names[:1]), piece):
            stop = start + len(next(iter(cells.values())))
            rows = wanted[slice(*np.searchsorted(wanted, [start, stop]))] - start
            for name, found in parts.items():
                column = (
                    masked_column(cells, held[name])[rows] if name in held else np.full(len(rows), np.nan)
                )
                if column.ndim != 1:
                    raise DustError(f"'{name}' has several values in a row. Name one, as {name}[0].")
                found.append(_plain(name, column, sheet.decimal))
            start = stop
    return start


def _plain(name: str, column: Any, decimal: str) -> Array:
    if column.dtype.kind in "fiu":
        return NumberReader(name).read(column)
    texts = words(column)
    if all(map(is_number, filter(None, texts))):
        return NumberReader(name, decimal, lenient=True).read(texts)
    return texts.astype(str)


def _joined(parts: list[Array]) -> Array:
    if all(part.dtype.kind == "f" for part in parts):
        return np.concatenate(parts)
    texts = (
        part if part.dtype.kind != "f" else np.where(np.isnan(part), "", np.char.mod("%g", part))
        for part in parts
        if len(part)
    )
    return np.concatenate(list(texts))
