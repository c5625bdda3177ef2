"""The columns of the roles → values in deg, pc, mas and mag, with stand-ins for missing values taken out."""

import re
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dustmpi.catalog.numbers import NumberReader, strings
from dustmpi.catalog.sheet import Cells, masked_column
from dustmpi.catalog.sources import Source, Sources, column_flag, quantity_of, standard_unit
from dustmpi.catalog.unit_names import is_other_kind, modulus_at_zero, scale
from dustmpi.errors import DustError
from dustmpi.units import Array

# Outside these ranges, a value or its error can only stand for a missing one.
POSSIBLE = {
    **dict.fromkeys(["l", "ra"], (-360.0, 360.0)),
    **dict.fromkeys(["b", "dec"], (-90.0, 90.0)),
    **dict.fromkeys(["distance", "x", "y", "z"], (-1e7, 1e7)),
    "parallax": (-98.0, 998.0),
    "distance_modulus": (-8.9, 30.0),
    "extinction": (-8.9, 98.0),
}


@dataclass(frozen=True)
class Extremes:
    """What some rows of a column show, in the file's unit. Adding joins earlier rows to later ones."""

    least: float = np.inf  # of the possible values
    most: float = -np.inf
    highest_negative: float = -np.inf  # of longitudes only
    impossible: int = 0  # how many values are
    example: float = np.nan  # the first of those

    def __add__(self, later: "Extremes") -> "Extremes":
        return Extremes(
            min(self.least, later.least),
            max(self.most, later.most),
            max(self.highest_negative, later.highest_negative),
            self.impossible + later.impossible,
            self.example if self.impossible else later.example,
        )


@dataclass(frozen=True)
class Conversion:
    """From one column to the standard unit of its role."""

    role: str
    source: Source
    name: str
    factor: float
    offset: float  # turns the logarithm of a distance into a modulus
    low: float  # the possible values, in the file's unit
    high: float

    @classmethod
    def of(cls, role: str, source: Source, name: str) -> Self:
        standard = standard_unit(role)
        factor = scale(source.unit or standard, standard)
        if factor is None:
            raise DustError(
                f"'{name}' is in '{source.unit}', which cannot be converted to {standard} for the {role}. "
                + _cure_for_unit(role, source)
            )
        offset = 0 if role.endswith("_error") else modulus_at_zero(source.unit) or 0
        low, high = ((limit - offset) / factor for limit in POSSIBLE[quantity_of(role)])
        return cls(role, source, name, factor, offset, low, high)

    def apply(self, raw: Array) -> tuple[Array, Extremes]:
        """The values in the standard unit, NaN where they are impossible."""
        found = Extremes(*_range(raw))
        if found.least < self.low or found.most > self.high:
            impossible = (raw < self.low) | (raw > self.high)
            example = raw[impossible.argmax()]
            raw = np.where(impossible, np.nan, raw)
            found = Extremes(*_range(raw), impossible=int(impossible.sum()), example=example)
        if self.role in ("l", "ra") and found.least < 0:
            found = replace(found, highest_negative=raw[raw < 0].max())
        return (raw if self.factor == 1 else raw * self.factor + self.offset), found

    def without_nines(self, found: Extremes) -> Self:
        """With a run of nines made impossible, if it lies beyond all the other values of the whole column."""
        quantity = quantity_of(self.role)
        is_far = quantity == "parallax" or (quantity == "distance" and found.most * self.factor >= 9999)
        if is_far and is_nines(found.most):
            return replace(self, high=np.nextafter(found.most, 0))
        # -99.9 is a longitude if others are negative too.
        if found.least == found.highest_negative and found.most >= 0 and is_nines(found.least):
            return replace(self, low=0)
        return self


def conversions_of(sources: Sources) -> list[Conversion]:
    return [Conversion.of(role, source, name) for role, source in sources.items() for name in source.names]


def number_reader(role: str, source: Source, name: str, decimal: str) -> NumberReader:
    """The reader of a column, which takes sexagesimal angles if the role is an angle."""
    if standard_unit(role) != "deg":
        return NumberReader(name, decimal)
    factor = scale(source.unit or "deg", "deg") or 1
    in_hours = role == "ra" and "d:m" not in source.unit
    return NumberReader(name, decimal, sexagesimal=((15 if in_hours else 1) / factor, 1 / factor))


def read_numbers(
    reader: NumberReader, source: Source, cells: Cells, first_row: int = 0, rows: Array | None = None
) -> Array:
    """The numbers of the reader's column in the source's unit. One whose row lacks its unit is missing.

    With `rows`, only those are given. Text is still parsed whole, so that a message has the row's number.
    """
    column = masked_column(cells, reader.name)
    if rows is not None:
        if column.dtype.kind in "fiu" and not source.unit_column:
            return reader.read(column.take(rows, axis=0))
        return read_numbers(reader, source, cells, first_row).take(rows)
    numbers = reader.read(column, first_row)
    if not source.unit_column:
        return numbers
    units, which = np.unique(strings(np.ma.array(cells[source.unit_column])), return_inverse=True)
    factors = [scale(unit.strip(), source.unit) if unit.strip() else np.nan for unit in units.tolist()]
    if (unknown := np.isfinite(numbers) & np.array([one is None for one in factors])[which]).any():
        raise DustError(
            f"row {first_row + unknown.argmax() + 1} of '{source.unit_column}' holds "
            f"'{units[which[unknown.argmax()]]}', which cannot be converted to {source.unit}. Correct it."
        )
    return numbers * np.array(factors, float)[which]


def in_usual_frame(values: dict[str, Array], sources: Sources) -> dict[str, Array]:
    """With ra and dec in ICRS, or x, y and z in the Galactic frame."""
    if frame := next((sources[role].frame for role in ("ra", "x") if role in sources), ""):
        from dustmpi.catalog.coordinates import converted

        return values | converted(values, frame)
    return values


def measure(conversions: list[Conversion], columns: list[Array]) -> tuple[dict[str, Array], list[Extremes]]:
    """The values of each role. Offsets become their mean size, and limits an error of half their interval."""
    values: dict[str, Array] = {}
    extremes = []
    for conversion, raw in zip(conversions, columns, strict=True):
        converted, found = conversion.apply(raw)
        extremes.append(found)
        role = conversion.role
        values[role] = (np.abs(values[role]) + np.abs(converted)) / 2 if role in values else converted
    for role in list(values):
        if f"{role}_lower" in values:
            values[f"{role}_error"] = (values.pop(f"{role}_upper") - values.pop(f"{role}_lower")) / 2
    return in_usual_frame(values, {one.role: one.source for one in conversions}), extremes


def is_nines(value: float) -> bool:
    return bool(re.fullmatch(r"-?99+(\.9+)?", f"{value:.7g}"))


def _range(values: Array) -> tuple[float, float]:
    return np.fmin.reduce(values, initial=np.inf), np.fmax.reduce(values, initial=-np.inf)


def _cure_for_unit(role: str, source: Source) -> str:
    """To relabel a column of another kind would hide the mistake, so only an unknown unit is to be named."""
    if not is_other_kind(source.unit, standard_unit(role)):
        return f"Give the unit by its usual name: {column_flag(role, f'{source.name}:UNIT')}."
    if role == "distance" and source.unit == "mas":
        return f"If it is a parallax, say {column_flag('parallax', source.name)}."
    return "Choose another column with --column."
