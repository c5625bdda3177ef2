"""HDF5 tables: a compound dataset, as astropy writes, or a dataset for each column, as vaex does."""

import os
import re
from contextlib import ExitStack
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
    texts = [item.name for item in items if isinstance(item, h5py.Group) and {"data", "indices"} <= set(item)]
    datasets = [
        one for one in items if isinstance(one, h5py.Dataset) and one.ndim and one.parent.name not in texts
    ]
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
    sheet = _DatasetsSheet(table) if isinstance(table, dict) else _CompoundSheet(table)
    sheet.caveats = caveats + [f"vaex's columns of text are not read: {', '.join(texts)}."] * bool(texts)
    return sheet


def _columns(datasets: list[h5py.Dataset]) -> dict[str, h5py.Dataset]:
    """By place. vaex keeps a column in NAME/data, and its mask in NAME/mask."""
    places = {re.sub(r"(?<=.)/data$", "", dataset.name): dataset for dataset in datasets}
    return {
        f"{place[:-5]}.mask" if place.endswith("/mask") and place[:-5] in places else place: dataset
        for place, dataset in places.items()
    }


class _CompoundSheet(SeekableSheet):
    def __init__(self, table: h5py.Dataset) -> None:
        meta = table.file.get(f"{table.name}.__table_column_meta__")
        known = yaml_headings(decode(line) for line in meta[:]) if meta else {}
        super().__init__([known.get(name, Heading(name)) for name in table.dtype.names], len(table))
        self._table = table

    def read(self, names: list[str], start: int, stop: int) -> Cells:
        records = _readable(self._table).fields(names)[start:stop]
        return {name: records[name] for name in names}


class _DatasetsSheet(SeekableSheet):
    def __init__(self, columns: dict[str, h5py.Dataset]) -> None:
        shared = len(os.path.commonpath([place.rpartition("/")[0] or "/" for place in columns]))
        headings = []
        self._datasets = {}
        for place, dataset in columns.items():
            name = place[shared:].lstrip("/")
            attributes = {**dataset.file.get(place, dataset).attrs, **dataset.attrs}
            unit = _text(attributes.get("unit", attributes.get("units", "")))
            ucd, description = (_text(attributes.get(key, "")) for key in ("ucd", "description"))
            headings.append(Heading(name, unit, ucd, description))
            self._datasets[name] = dataset, attributes.get("_FillValue", attributes.get("missing_value"))
        super().__init__(headings, len(dataset))

    def read(self, names: list[str], start: int, stop: int) -> Cells:
        cells = {}
        for name in names:
            dataset, null = self._datasets[name]
            values = _readable(dataset)[start:stop]
            cells[name] = values if null is None else np.ma.array(values, mask=np.isin(values, null))
        return cells


def _readable(dataset: h5py.Dataset) -> h5py.Dataset:
    settings = dataset.id.get_create_plist()
    for code, *_ in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            raise DustError(
                f"it is compressed by the HDF5 filter {_PLUGINS.get(code, code)}, which is a plugin. "
                "Run pip install hdf5plugin, and set HDF5_PLUGIN_PATH to hdf5plugin.PLUGIN_PATH."
            )
    return dataset


def _text(attribute: Any) -> str:
    return decode(attribute) if isinstance(attribute, bytes) else str(attribute)
