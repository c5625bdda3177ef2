"""HDF5 tables: a compound dataset, as astropy writes, or a dataset for each column, as vaex does."""

import os
import re
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import h5py

from dustmpi.catalog.code_pages import decode
from dustmpi.catalog.formats.metadata import yaml_headings
from dustmpi.catalog.sheet import Cells, Heading, SeekableSheet, Sheet
from dustmpi.errors import DustError

_CHUNK_CACHE = 2**23  # bytes a dataset; a compressed chunk that does not fit is unpacked for each piece anew


def open_table(path: Path, stack: ExitStack) -> Sheet:
    try:
        file = h5py.File(path, "r", locking=False, rdcc_nbytes=_CHUNK_CACHE)
    except OSError:  # this process may have it open already, with a lock
        file = h5py.File(path, "r")
    stack.enter_context(file)
    items: list[Any] = []
    file.visititems(lambda _, item: items.append(item))
    datasets = [item for item in items if isinstance(item, h5py.Dataset) and item.ndim]
    arrays = [dataset for dataset in datasets if dataset.ndim == 1]
    if not arrays:
        raise DustError("it holds no table. Give a file with a row for each star.")
    if tables := [array for array in arrays if array.dtype.names]:
        sheet = _CompoundSheet(tables[0])
        sheet.has_more_tables = len(tables) > 1
        return sheet
    rows = max(map(len, arrays))
    return _DatasetsSheet([dataset for dataset in datasets if len(dataset) == rows])


class _CompoundSheet(SeekableSheet):
    def __init__(self, table: h5py.Dataset) -> None:
        meta = table.file.get(f"{table.name}.__table_column_meta__")
        known = yaml_headings(decode(line) for line in meta[:]) if meta else {}
        super().__init__([known.get(name, Heading(name)) for name in table.dtype.names], len(table))
        self._table = table

    def read(self, names: list[str], start: int, stop: int) -> Cells:
        records = self._table.fields(names)[start:stop]
        return {name: records[name] for name in names}


class _DatasetsSheet(SeekableSheet):
    def __init__(self, datasets: list[h5py.Dataset]) -> None:
        # vaex keeps a column in NAME/data, and its mask in NAME/mask.
        places = {re.sub(r"(?<=.)/data$", "", dataset.name): dataset for dataset in datasets}
        places = {
            f"{place[:-5]}.mask" if place.endswith("/mask") and place[:-5] in places else place: dataset
            for place, dataset in places.items()
        }
        shared = len(os.path.commonpath([place.rpartition("/")[0] or "/" for place in places]))
        headings = []
        self._datasets = {}
        for place, dataset in places.items():
            name = place[shared:].lstrip("/")
            attributes = {**dataset.file.get(place, dataset).attrs, **dataset.attrs}
            unit = _text(attributes.get("unit", attributes.get("units", "")))
            ucd, description = (_text(attributes.get(key, "")) for key in ("ucd", "description"))
            headings.append(Heading(name, unit, ucd, description))
            self._datasets[name] = dataset
        super().__init__(headings, len(datasets[0]))

    def read(self, names: list[str], start: int, stop: int) -> Cells:
        return {name: self._datasets[name][start:stop] for name in names}


def _text(attribute: Any) -> str:
    return decode(attribute) if isinstance(attribute, bytes) else str(attribute)
