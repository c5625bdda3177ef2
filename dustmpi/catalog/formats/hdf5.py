"""HDF5 tables: a compound dataset, as astropy writes, or a dataset for each column, as vaex does."""

import os
import re
from contextlib import ExitStack
from itertools import pairwise
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from dustmpi.catalog.code_pages import decode
from dustmpi.catalog.formats.metadata import yaml_headings
from dustmpi.catalog.sheet import Cells, Heading, SeekableSheet, Sheet, choose_table
from dustmpi.errors import DustError

_CHUNK_CACHE = 2**23  # bytes a dataset; a compressed chunk that does not fit is unpacked for each piece anew
_PLUGINS = {32001: "Blosc", 32004: "LZ4", 32008: "Bitshuffle", 32015: "Zstandard", 32026: "Blosc2"}


def open_table(path: Path, stack: ExitStack) -> Sheet:
    try:
        file = h5py.File(path, "r", locking=False, rdcc_nbytes=_CHUNK_CACHE)
    except OSError:  # this process may have it open already, with a lock
        file = h5py.File(path, "r")
    stack.enter_context(file)
    items: list[Any] = []
    file.visititems(lambda _, item: items.append(item))
    datasets = [item for item in items if isinstance(item, h5py.Dataset) and item.ndim]
    tables: dict[str, Any] = {one.name: one for one in datasets if one.ndim == 1 and one.dtype.names}
    names = {title: list(table.dtype.names) for title, table in tables.items()}
    columns = _columns([one for one in datasets if not one.dtype.names and "__table_column" not in one.name])
    for rows in sorted({len(one) for one in columns.values() if one.ndim == 1}, reverse=True):
        alike = {place: one for place, one in columns.items() if len(one) == rows}
        title = f"{os.path.commonpath(list(alike))} ({rows:,} rows)"
        tables[title], names[title] = alike, [Path(place).name for place in alike]
    title, caveats = choose_table(names)
    if any(re.fullmatch(r"block\d+_values|values_block_\d+", name) for one in names.values() for name in one):
        caveats = [
            "pandas has packed its columns into blocks, which are not read. Convert it in Python: "
            f"pandas.read_hdf({path.name!r}).to_parquet('stars.parquet')."
        ]
    table = tables[title]
    sheet = _DatasetsSheet(table, file) if isinstance(table, dict) else _CompoundSheet(table)
    sheet.caveats = caveats
    return sheet


def _columns(datasets: list[h5py.Dataset]) -> dict[str, Any]:
    """By place. vaex keeps a column in NAME/data, with NAME/mask, or with NAME/indices if it is text."""
    columns = {}
    for dataset in datasets:
        place, _, part = dataset.name.rpartition("/")
        if (
            not place
            or "data" not in dataset.parent
            or part not in ("data", "mask", "indices", "null_bitmap")
        ):
            columns[dataset.name] = dataset
        elif part == "data":
            columns[place] = _Strings(dataset) if "indices" in dataset.parent else dataset
        elif part == "mask":
            columns[f"{place}.mask"] = dataset
    return columns


class _Strings:
    """Text that is stored end to end, with the places where its cells begin."""

    ndim = 1

    def __init__(self, data: h5py.Dataset) -> None:
        self.attrs = data.attrs
        self._data, self._starts = data, data.parent["indices"]

    def __len__(self) -> int:
        return len(self._starts) - 1

    def __getitem__(self, rows: slice) -> Any:
        starts = self._starts[rows.start : rows.stop + 1]
        text = self._data[starts[0] : starts[-1]].tobytes()
        return np.array([text[first:last] for first, last in pairwise(starts - starts[0])], bytes)


class _CompoundSheet(SeekableSheet):
    def __init__(self, table: h5py.Dataset) -> None:
        meta = table.file.get(f"{table.name}.__table_column_meta__")
        known = yaml_headings(decode(line) for line in meta[:]) if meta else {}
        super().__init__([known.get(name, Heading(name)) for name in table.dtype.names], len(table))
        self._table = table

    def read(self, names: list[str], start: int, stop: int) -> Cells:
        records = _unpacked(self._table.fields(names), self._table, slice(start, stop))
        return {name: records[name] for name in names}


class _DatasetsSheet(SeekableSheet):
    def __init__(self, columns: dict[str, Any], file: h5py.File) -> None:
        shared = len(os.path.commonpath([place.rpartition("/")[0] or "/" for place in columns]))
        headings = []
        self._datasets = {}
        for place, dataset in columns.items():
            name = place[shared:].lstrip("/")
            attributes = {**file.get(place, dataset).attrs, **dataset.attrs}
            unit = _text(attributes.get("unit", attributes.get("units", "")))
            ucd, description = (_text(attributes.get(key, "")) for key in ("ucd", "description"))
            headings.append(Heading(name, unit, ucd, description))
            self._datasets[name] = dataset, attributes.get("_FillValue", attributes.get("missing_value"))
        super().__init__(headings, len(dataset))

    def read(self, names: list[str], start: int, stop: int) -> Cells:
        cells = {}
        for name in names:
            dataset, null = self._datasets[name]
            values = _unpacked(dataset, dataset, slice(start, stop))
            cells[name] = values if null is None else np.ma.array(values, mask=np.isin(values, null))
        return cells


def _unpacked(view: Any, dataset: h5py.Dataset, rows: slice) -> Any:
    try:
        return view[rows]
    except OSError:
        settings = dataset.id.get_create_plist()
        for code, *_ in map(settings.get_filter, range(settings.get_nfilters())):
            if not h5py.h5z.filter_avail(code):
                raise DustError(
                    f"it is compressed by the HDF5 filter {_PLUGINS.get(code, code)}, which is a plugin. "
                    "Run pip install hdf5plugin, and set HDF5_PLUGIN_PATH to hdf5plugin.PLUGIN_PATH."
                ) from None
        raise


def _text(attribute: Any) -> str:
    return decode(attribute) if isinstance(attribute, bytes) else str(attribute)
