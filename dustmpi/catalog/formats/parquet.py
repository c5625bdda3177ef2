"""Parquet tables. Each row group is a piece."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import lru_cache
from itertools import accumulate
from pathlib import Path
from typing import Any

import pyarrow as pa
from pyarrow import parquet

from dustmpi.catalog.code_pages import decode
from dustmpi.catalog.formats.arrow import prepare_arrow, to_numpy
from dustmpi.catalog.formats.metadata import yaml_headings
from dustmpi.catalog.sheet import BLOCK_ROWS, SAMPLE_ROWS, Cells, Heading, Sheet, joined

_BUFFER_BYTES = 2**18  # for each column; without one, Arrow reads all of a row group at once
_SAMPLED_GROUPS = 2  # each costs a page of every column


def open_table(path: Path, stack: ExitStack) -> Sheet:
    prepare_arrow()
    file = pa.OSFile(str(path))  # which closes when the sheet and any `loader` are gone
    return ParquetSheet(parquet.ParquetFile(file, buffer_size=_BUFFER_BYTES, pre_buffer=False))


class ParquetSheet(Sheet):
    def __init__(self, file: Any) -> None:
        self.headings, self.is_astropys = _described(file.schema_arrow.serialize().to_pybytes())
        self.rows = file.metadata.num_rows
        sizes = [file.metadata.row_group(group).num_rows for group in range(file.num_row_groups)]
        self.edges = [0, *accumulate(sizes or [0])]
        self.file = file

    def load(self, names: list[str]) -> Cells:
        return _cells(self.file.read(names, use_threads=prepare_arrow()), names)

    def sample(self, names: list[str]) -> Cells:
        groups = self.file.num_row_groups
        chosen = sorted({groups * part // _SAMPLED_GROUPS for part in range(_SAMPLED_GROUPS)})
        starts = [next(self._batches(names, group, SAMPLE_ROWS // len(chosen)), None) for group in chosen]
        return joined([start for start in starts if start] or [self.load(names)])

    def blocks(self, names: list[str], piece: int) -> Iterator[Cells]:
        return self._batches(names, piece, BLOCK_ROWS)

    def loader(self, names: list[str]) -> Callable[[], Cells] | None:
        is_small = 0 < self.rows <= 2 * BLOCK_ROWS and len(self.pieces) == 1
        return (lambda: _cells(self.file.read(names, use_threads=False), names)) if is_small else None

    def _batches(self, names: list[str], group: int, rows: int) -> Iterator[Cells]:
        if self.rows:
            for batch in self.file.iter_batches(rows, [group], names, use_threads=prepare_arrow()):
                yield _cells(batch, names)


class ArrowRows:
    """A table to be written again with more columns. It keeps its nulls, dates, lists and pandas index."""

    def __init__(self, sheet: ParquetSheet) -> None:
        self._table = sheet.file.read(use_threads=prepare_arrow())

    def write(self, path: Path, new: Any) -> None:
        """Write the table, with the columns of the astropy table `new` on its right."""
        table = self._table
        for column in new.itercols():
            values = pa.array(column.value)
            details = {"unit": str(column.unit or ""), "description": column.description or ""}
            table = table.append_column(pa.field(column.name, values.type, metadata=details), values)
        parquet.write_table(table, path)


def _cells(table: Any, names: list[str]) -> Cells:
    return {name: to_numpy(table[name]) for name in names}


@lru_cache(maxsize=1)  # a survey's files have one schema
def _described(serialized: bytes) -> tuple[list[Heading], bool]:
    """The headings of a schema, and whether astropy wrote it."""
    schema = pa.ipc.read_schema(pa.py_buffer(serialized))
    meta = (schema.metadata or {}).get(b"table_meta_yaml")
    known = yaml_headings(decode(meta).splitlines()) if meta else {}
    return [known.get(field.name) or _heading(field) for field in schema], bool(meta)


def _heading(field: Any) -> Heading:
    meta = field.metadata or {}
    return Heading(field.name, *(decode(meta.get(key, b"")) for key in (b"unit", b"ucd", b"description")))
