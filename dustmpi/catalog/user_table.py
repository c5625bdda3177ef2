"""A user's table of positions, which is handed back as it was, with columns added."""

import logging
from pathlib import Path
from typing import Any

from dustmpi.catalog.formats import locate, naming, open_sheet
from dustmpi.catalog.formats.text import TextSheet
from dustmpi.catalog.formulas import defuse_table
from dustmpi.catalog.memory import require_room
from dustmpi.catalog.points import sheet_positions
from dustmpi.catalog.typed_rows import TypedRows
from dustmpi.catalog.whole_tables import sheet_table
from dustmpi.catalog.writing import format_of, write_table, writing

log = logging.getLogger(__name__)


class UserTable:
    """`xyz` holds the (M, 3) positions of its rows in pc, NaN where one is unusable.

    From text to text, the lines themselves are copied. Otherwise the table passes through astropy.
    """

    def __init__(self, path: Path, output: Path, column: dict[str, str] | None = None) -> None:
        self._output = output
        self._format = format_of(output)
        self._typed: TypedRows | None = None
        with naming(path), open_sheet(locate(path)) as sheet:
            self.names = sheet.names
            self.xyz = sheet_positions(sheet, column, str(path))
            require_room(sheet.rows, len(sheet.headings))
            if isinstance(sheet, TextSheet) and self._can_copy(sheet):
                self._typed = TypedRows(sheet)
            self._table = None if self._typed else sheet_table(sheet)
            has_unit_row = self._typed is not None and self._typed.layout.unit_line is not None
            self._loses_units = not has_unit_row and any(heading.unit for heading in sheet.headings)

    def _can_copy(self, sheet: TextSheet) -> bool:
        """An ECSV header declares the columns' types, which only another ECSV table has at hand."""
        return sheet.layout.is_ecsv if self._format.name == "ecsv" else bool(self._format.delimiters)

    def write(self, new: Any, *, overwrite: bool) -> None:
        """Write the table, and on its right the columns of the astropy table `new`."""
        if self._loses_units and not self._format.holds_units:
            log.warning("%s cannot hold the units and descriptions. To keep them, write .ecsv.", self._output)
        if self._typed:
            with writing(self._output, overwrite=overwrite) as path, path.open("wb") as file:
                file.writelines(self._typed.extended(new, self._format))
            return
        assert self._table is not None
        self._table.add_columns(list(new.itercols()))
        if self._format.is_for_spreadsheets:
            defuse_table(self._table)
        write_table(self._table, self._output, overwrite=overwrite)
