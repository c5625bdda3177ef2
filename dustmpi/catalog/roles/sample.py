"""Some rows of the candidate columns, by which they are compared before the table is read."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from dustmpi.catalog.measures import Conversion, in_usual_frame, number_reader, read_numbers
from dustmpi.catalog.numbers import MISSING, strings
from dustmpi.catalog.sheet import Cells, Sheet
from dustmpi.catalog.sources import Source, Sources
from dustmpi.errors import DustError
from dustmpi.units import Array


class Sample:
    def __init__(self, sheet: Sheet, names: Iterable[str]) -> None:
        self._sheet = sheet
        self._names = sheet.with_masks(names)

    @cached_property
    def _cells(self) -> Cells:
        return self._sheet.sample(self._names)

    def raw(self, role: str, source: Source, part: int = 0) -> Array:
        """The numbers as they stand in the file; NaN for whatever is none."""
        name = source.names[part]
        reader = number_reader(role, source, name, self._sheet.decimal)
        reader.lenient = True
        try:
            return read_numbers(reader, source, self._cells)
        except DustError:
            return np.full(len(self._cells[name]), np.nan)

    def values(self, role: str, source: Source, part: int = 0) -> Array:
        """The numbers in the role's standard unit; NaN also for those that the role cannot have."""
        raw = self.raw(role, source, part)
        try:
            return Conversion.of(role, source, source.names[part]).apply(raw)[0]
        except DustError:
            return raw * np.nan

    def coordinates(self, sources: Sources) -> dict[str, Array]:
        """The values of a direction or of x, y and z, in the usual frame."""
        return in_usual_frame({role: self.values(role, source) for role, source in sources.items()}, sources)

    def error(self, role: str, sources: Sources) -> Array | None:
        """The error of a role, in its standard unit, if `sources` have one."""
        if error := sources.get(f"{role}_error"):
            parts = np.abs([self.values(role, error, part) for part in range(len(error.names))])
            value = self.values(role, sources[role])
            are_limits = (parts.min(axis=0) < value) & (value < parts.max(axis=0))  # whatever their names say
            return np.where(are_limits, np.ptp(parts, axis=0) / 2, parts.mean(axis=0))
        if f"{role}_lower" in sources:
            lower, upper = (self.values(role, sources[role + end]) for end in ("_lower", "_upper"))
            return np.abs(upper - lower) / 2
        return None

    def holds_words(self, role: str, source: Source) -> bool:
        """Whether a column is filled with something other than numbers, such as flags or names."""
        if np.isfinite(self.raw(role, source)).any():
            return False
        cells = np.asarray(self._cells[source.name])
        return cells.dtype.kind not in "fiu" and bool(
            {cell.strip() for cell in strings(cells)} - set(MISSING)
        )
