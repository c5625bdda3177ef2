"""A Parquet table as Arrow holds it, to be written again with more columns."""

from pathlib import Path
from typing import Any

import pyarrow as pa
from pyarrow import parquet

from dustmpi.catalog.formats.parquet import ParquetSheet


class ArrowRows:
    """Keeps what an astropy table has no place for: nulls, dates, lists, categories and a pandas index."""

    def __init__(self, sheet: ParquetSheet) -> None:
        self._table = sheet.as_arrow()

    def write(self, path: Path, new: Any) -> None:
        """Write the table, with the columns of the astropy table `new` on its right."""
        table = self._table
        for column in new.itercols():
            values = pa.array(column.value)
            details = {"unit": str(column.unit or ""), "description": column.description or ""}
            table = table.append_column(pa.field(column.name, values.type, metadata=details), values)
        parquet.write_table(table, path)
