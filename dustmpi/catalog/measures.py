"""The columns of the roles → values in deg, pc, mas and mag, with no doubtful unit let through quietly."""

import logging
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from dustmpi.catalog import usual_names as usual
from dustmpi.catalog.numbers import numbers
from dustmpi.catalog.roles import SKY, Source, column_flag
from dustmpi.catalog.unit_names import scale
from dustmpi.errors import DustError
from dustmpi.units import Array

log = logging.getLogger(__name__)

# Outside these ranges, a value or its error can only stand for a missing one.
_POSSIBLE = {
    **dict.fromkeys(["l", "ra"], (-360.0, 360.0)),
    **dict.fromkeys(["b", "dec"], (-90.0, 90.0)),
    **dict.fromkeys(["distance", "x", "y", "z"], (-1e7, 1e7)),
    "parallax": (-98.0, 998.0),
    "extinction": (-8.9, 98.0),
}


def measure(columns: Mapping[str, Any], sources: dict[str, Source], decimal: str) -> dict[str, Array]:
    """The values of each role, NaN where missing. Limits become an `_error` of half their interval."""
    values = {}
    for role, source in sources.items():
        parts = [_convert(columns[name], name, role, source, decimal) for name in source.names]
        values[role] = parts[0] if len(parts) == 1 else (np.abs(parts[0]) + np.abs(parts[1])) / 2
    for role in list(values):
        if f"{role}_lower" in values:
            lower, upper = values.pop(f"{role}_lower"), values.pop(f"{role}_upper")
            _check_limits(role, sources, values[role], lower, upper)
            values[f"{role}_error"] = (upper - lower) / 2
    for longitude, latitude in SKY:
        if longitude in values and not sources[longitude].unit:
            _check_angles(longitude, sources[longitude], values[longitude], values[latitude])
    return values


def _convert(column: Any, name: str, role: str, source: Source, decimal: str) -> Array:
    kind = role.partition("_")[0]
    standard = usual.UNITS[kind]
    factor = scale(source.unit or standard, standard)
    if factor is None:
        raise DustError(
            f"'{name}' is in '{source.unit}', which cannot be converted to {standard} for the {role}. Choose "
            f"another column, or correct the unit, as in {column_flag(role, f'{source.name}:{standard}')}."
        )
    in_hours = role == "ra" and "d:m" not in source.unit
    sexagesimal = ((15 if in_hours else 1) / factor, 1 / factor) if standard == "deg" else None
    raw = numbers(column, name, decimal, sexagesimal)
    if role in ("distance", "parallax", "extinction") and not source.unit_chosen:
        _check_unit(role, source, raw, factor)
    absent = _stand_ins(raw, kind, factor)
    if absent.size:
        example = f"{absent.size:,} value(s) of '{name}', such as {raw[absent[0]]:g},"
        if standard == "deg" and absent.size > len(raw) / 2:
            raise DustError(
                f"{example} cannot be the {role} in {source.unit or standard}. Check it with --column."
            )
        log.warning("%s cannot be real and are taken as missing.", example)
        raw = raw.copy()
        raw[absent] = np.nan
    return raw if factor == 1 else raw * factor


def _is_nines(value: float) -> bool:
    return bool(re.fullmatch(r"-?99+(\.9+)?", f"{value:.7g}"))


def _stand_ins(raw: Array, kind: str, factor: float) -> Array:
    """The rows that hold an impossible value, or a run of nines that lies beyond all the other values."""
    low, high = (bound / factor for bound in _POSSIBLE[kind])
    least, most = np.fmin.reduce(raw, initial=np.inf), np.fmax.reduce(raw, initial=-np.inf)
    if least < low or most > high:
        possible = raw[(raw >= low) & (raw <= high)]
        ends = possible.min(initial=np.inf), possible.max(initial=-np.inf)
    else:
        ends = least, most
    if _is_nines(ends[1]) and (kind == "parallax" or (kind == "distance" and ends[1] * factor >= 9999)):
        high = np.nextafter(ends[1], 0)
    # -99.9 is a longitude if others are negative too.
    if (
        kind in ("l", "ra")
        and ends[0] < 0 <= ends[1]
        and _is_nines(ends[0])
        and raw[raw > ends[0]].min() >= 0
    ):
        low = 0
    return np.flatnonzero((raw < low) | (raw > high)) if least < low or most > high else np.empty(0, int)


def _sample(values: Array) -> Array:
    return values[:: len(values) // 2000 + 1]


def _check_unit(role: str, source: Source, raw: Array, factor: float) -> None:
    """Stop if a column with no unit is implausible in the standard one; warn if the file's own unit is."""
    present = _sample(raw) if (_sample(raw) > 0).any() else _sample(raw[raw > 0])
    present = np.sort(present[(present > 0) & (present < 1e9)])
    while present.size and _is_nines(present[-1]):
        present = present[present < present[-1]]
    if not present.size:
        return
    median, standard = present[len(present) // 2], usual.UNITS[role]
    size = median * factor
    in_parsecs = source.unit or usual.key(source.name) in ("distance", *usual.IN_PARSECS)
    suspects = {
        "distance": {"kpc": size < (20 if in_parsecs else 100), "pc": factor > 1 and size > 1e5},
        "parallax": {"arcsec": size < 0.05, "mas": factor > 1 and size > 200, "uas": size > 200},
        "extinction": {"mmag": size > 30},
    }
    if other := next((unit for unit, suspected in suspects[role].items() if suspected), None):
        doubt = f"its median is {median:.3g}, so it may be {other}"
        cure = f"Say {column_flag(role, f'{source.name}:{other}')} (or :{source.unit or standard})."
        if role == "distance" and usual.key(source.name) == "dist":  # as a cone search calls its angle
            cure += " If it is an angle, name another column: --column parallax=NAME."
        if not source.unit:
            raise DustError(f"'{source.name}' has no unit; {doubt}. {cure}")
        log.warning("'%s' is read as %s, but %s. %s", source.name, source.unit, doubt, cure)


def _check_limits(role: str, sources: dict[str, Source], value: Array, lower: Array, upper: Array) -> None:
    within = np.count_nonzero((lower <= value) & (value <= upper))
    outside = np.count_nonzero((value < lower) | (upper < value))
    if outside <= within / 3:
        return
    low, high = sources[f"{role}_lower"], sources[f"{role}_upper"]
    doubt = (
        f"'{low.name}' and '{high.name}' enclose '{sources[role].name}' in only {within:,} of "
        f"{within + outside:,} rows, so they may be offsets and not limits. If they are offsets, say "
        f"{column_flag(f'{role}_error', f'{low.name},{high.name}')}"
    )
    if not low.chosen:
        limits = f"{column_flag(f'{role}_lower', low.name)} {column_flag(f'{role}_upper', high.name)}"
        raise DustError(f"{doubt}; if limits, {limits}.")
    log.warning("%s.", doubt)


def _check_angles(role: str, source: Source, longitude: Array, latitude: Array) -> None:
    """Warn of a field so narrow in longitude that its angles may not be degrees."""
    wide, high = (np.fmax.reduce(np.abs(_sample(angle)), initial=0) for angle in (longitude, latitude))
    if len(longitude) >= 10 and 0 < high <= np.pi / 2 and wide <= 2 * np.pi:
        doubt = "both angles are small enough to be radians; if so, add :rad to both, as in"
        log.warning(
            "'%s' is read as deg, but %s %s.", source.name, doubt, column_flag(role, f"{source.name}:rad")
        )
    elif len(longitude) >= 10 and role == "ra" and wide <= 24:
        doubt = "it never exceeds 24; if it is in hours, say"
        log.warning(
            "'%s' is read as deg, but %s %s.", source.name, doubt, column_flag(role, f"{source.name}:h")
        )
