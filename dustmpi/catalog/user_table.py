"""A user's table of positions, which is handed back as it was, with columns added."""

import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

from dustmpi.catalog.formats import locate, naming, open_sheet
from dustmpi.catalog.formats.parquet import ArrowRows, ParquetSheet
from dustmpi.catalog.formats.text import TextSheet
from dustmpi.catalog.formulas import defuse_table
from dustmpi.catalog.memory import require_room
from dustmpi.catalog.points import FindSources, scan_positions
from dustmpi.catalog.roles import position_sources
from dustmpi.catalog.sheet import Sheet
from dustmpi.catalog.typed_rows import TypedRows
from dustmpi.catalog.whole_tables import sheet_table
from dustmpi.catalog.writing import format_of, known_format, write_table, writing
from dustmpi.units import Array

log = logging.getLogger(__name__)


class UserTable:
    """`xyz` holds the (M, 3) positions of its rows in pc, NaN where one is unusable.

    From text to text, and from Parquet to Parquet, the rows are copied as they are stored. Otherwise the
    table passes through astropy.
    """

    def __init__(
        self,
        path: Path,
        output: Path,
        column: dict[str, str] | None = None,
        *,
        find: FindSources = position_sources,
        color: Callable[[Sheet], Array | None] = lambda sheet: None,
    ) -> None:
        """`find` chooses the columns of the positions, and `color` reads one more."""
        self._output = output
        self._format = format_of(output)
        self._stored: TypedRows | ArrowRows | None = None
        with naming(path), open_sheet(locate(path)) as sheet:
            self.names = sheet.names
            require_room(sheet.rows, len(sheet.headings))
            keeps_units = self._format.holds_units
            if isinstance(sheet, TextSheet) and self._can_copy(sheet):
                keeps_layout = self._keeps_layout(path, sheet)
                keeps_units = keeps_layout or sheet.layout.unit_line is not None
                self._stored = TypedRows(sheet, self._format, keeps_layout=keeps_layout)
            elif isinstance(sheet, ParquetSheet) and self._format.name == "parquet" and not sheet.is_astropys:
                self._stored = ArrowRows(sheet)  # astropy's own header must describe every column
            self._table = None if self._stored else sheet_table(sheet)
            # These come last, so that a VOTable is parsed once.
            self.xyz, self.distance_errors = scan_positions(sheet, column, str(path), find)
            self.colors = color(sheet)
            self._loses_units = any(heading.unit for heading in sheet.headings) and not keeps_units

    def _can_copy(self, sheet: TextSheet) -> bool:
        """An ECSV header declares the columns' types, which only another ECSV table has at hand."""
        return sheet.layout.is_ecsv if self._format.name == "ecsv" else bool(self._format.delimiters)

    def _keeps_layout(self, path: Path, sheet: TextSheet) -> bool:
        """The same suffix asks for no change, whatever the delimiter; another asks for its format."""
        if given := known_format(path):
            return given == self._format or (sheet.layout.is_ecsv and self._format.name == "ecsv")
        is_same_kind = sheet.layout.is_ecsv == (self._format.name == "ecsv")
        return is_same_kind and sheet.layout.delimiter in self._format.delimiters

    def write(self, new: Any, *, overwrite: bool) -> None:
        """Write the table, and on its right the columns of the astropy table `new`."""
        if self._loses_units:
            log.warning("%s cannot hold the units and descriptions. To keep them, write .ecsv.", self._output)
        if self._stored:
            with writing(self._output, overwrite=overwrite) as path:
                self._stored.write(path, new)
            return
        assert self._table is not None
        self._table.add_columns(list(new.itercols()))
        if self._format.is_for_spreadsheets:
            defuse_table(self._table)
        write_table(self._table, self._output, overwrite=overwrite)
