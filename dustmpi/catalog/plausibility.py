"""Whether the values of the chosen columns make sense as what they are taken for."""

import numpy as np

from dustmpi.catalog import usual_names as usual
from dustmpi.catalog.measures import Conversion, Extremes, is_nines
from dustmpi.catalog.selection import modulus_to_distance
from dustmpi.catalog.sources import MEASURED, SKY, Source, Sources, column_flag, log, standard_unit
from dustmpi.catalog.unit_names import modulus_at_zero, scale
from dustmpi.errors import DustError
from dustmpi.units import Array

_USUAL_MODULI = (2.5, 20)  # mag: from 30 pc to the Magellanic Clouds
_LEAST_DISTANCE_ERROR = 5e-4  # over the distance. Gaia reaches that only within some 30 pc
_FEWEST_ANGLES = 10  # rows, for their range to say anything


def check_values(conversions: list[Conversion], sample: Array) -> None:
    """Stop, or warn, if a unit or the kind of an error is in doubt.

    `sample` has a row for each conversion, with numbers as they stand in the file.
    """
    sources = {conversion.role: conversion.source for conversion in conversions}
    values: dict[str, list[Array]] = {role: [] for role in sources}
    for conversion, raw in zip(conversions, sample, strict=True):
        if conversion.role.endswith("_error"):
            _check_deviation(conversion.role, conversion.source)
        if conversion.role in (*MEASURED, "extinction_error"):
            _check_unit(conversion.role, conversion.source, raw)
        values[conversion.role].append(conversion.apply(raw)[0])
    for role in MEASURED:
        if f"{role}_lower" in values:
            _check_limits(role, sources, *values[role], *values[f"{role}_lower"], *values[f"{role}_upper"])
        elif len(values.get(f"{role}_error", [])) == 2:
            _check_offsets(role, sources, *values[role], *values[f"{role}_error"])
    if "distance_error" in values:
        _check_distance_error(sources, values["distance"][0], values["distance_error"][0])
    for longitude, latitude in SKY:
        if longitude in values and not sources[longitude].unit:
            _check_angles((longitude, latitude), sources, *values[longitude], *values[latitude])


def report_impossible(conversion: Conversion, found: Extremes, rows: int) -> None:
    """Warn of the values that were taken as missing; stop if they show the column to be something else."""
    if not found.impossible:
        return
    role = conversion.role
    example = f"{found.impossible:,} value(s) of '{conversion.name}', such as {found.example:g},"
    unit = conversion.source.unit or standard_unit(role)
    is_colatitude = (
        role in ("b", "dec") and found.least >= 0 and 90 < found.example * conversion.factor <= 180
    )
    if is_colatitude and found.impossible > rows / 50:
        raise DustError(
            f"{example} cannot be the {role} in {unit}. If it is measured from the pole, convert it: "
            f"{role} is 90° less that. Otherwise choose another with --column."
        )
    is_wrong_column = standard_unit(role) == "deg" or (role == "distance_modulus" and found.least == np.inf)
    if is_wrong_column and found.impossible > rows / 2:
        raise DustError(f"{example} cannot be the {role} in {unit}. Check it with --column.")
    log.warning("%s cannot be real and are taken as missing.", example)


def likelier_unit(role: str, source: Source, raw: Array) -> str | None:
    """Another unit, if the median of a column is implausible in its own."""
    standard = standard_unit(role)
    factor = scale(source.unit or standard, standard) or 1
    size = _typical(raw) * factor
    is_named_for_pc = source.unit or usual.key(source.name) in ("distance", *usual.IN_PARSECS)
    suspects = {
        "distance": {"kpc": size < (20 if is_named_for_pc else 100), "pc": factor > 1 and size > 1e5},
        "parallax": {"arcsec": size < 0.05, "mas": factor > 1 and size > 200, "uas": size > 200},
        "extinction": {"mmag": size > 30},
        "extinction_error": {"mmag": size > 10},
    }
    return next((unit for unit, suspected in suspects.get(role, {}).items() if suspected), None)


def _typical(raw: Array) -> float:
    """The median of the positive values that are no stand-ins; NaN if there is none."""
    present = np.sort(raw[(raw > 0) & (raw < 1e9)])
    while present.size and is_nines(present[-1]):
        present = present[present < present[-1]]
    return present[len(present) // 2] if present.size else np.nan


def _check_deviation(role: str, source: Source) -> None:
    if usual.NO_DEVIATION.search(source.name) and not source.unit_chosen:
        with_unit = column_flag(role, f"{source.name}:UNIT")
        raise DustError(
            f"'{source.name}' has the name of a variance, a weight or a ratio, and the {role} must be a "
            f"standard deviation. Convert it; or if it is one, say {with_unit}."
        )


def _check_unit(role: str, source: Source, raw: Array) -> None:
    """Stop if a column with no unit is implausible in the standard one; warn if the file's own unit is."""
    median = _typical(raw)
    if role == "distance_modulus" and median < _USUAL_MODULI[0] and modulus_at_zero(source.unit) is None:
        doubt = f"its median of {median:.3g} gives only {modulus_to_distance(median):.3g} pc"
        log.warning("'%s' is read as a distance modulus, but %s. Check what it is.", source.name, doubt)
    if source.unit_chosen or not (other := likelier_unit(role, source, raw)):
        return
    doubt = f"its median is {median:.3g}, so it may be {other}"
    cure = f"Say {column_flag(role, f'{source.name}:{other}')} (or :{source.unit or standard_unit(role)})."
    if role == "distance" and other == "kpc":
        if _USUAL_MODULI[0] < median < _USUAL_MODULI[1]:
            doubt += (
                f" ({1000 * median:,.0f} pc) or a distance modulus ({modulus_to_distance(median):,.0f} pc)"
            )
            cure += f" For a modulus, say {column_flag('distance_modulus', source.name)}."
        if usual.key(source.name) == "dist":  # as a cone search calls its angle
            cure += " If it is an angle, name another column: --column parallax=NAME."
        if usual.key(source.name).startswith(("log", "lg", "ln")):
            doubt = f"its median is {median:.3g}, and its name is that of a logarithm"
            cure = f"Convert it; or if it is none, give its unit: {column_flag(role, f'{source.name}:UNIT')}."
    if not source.unit:
        raise DustError(f"'{source.name}' has no unit; {doubt}. {cure}")
    log.warning("'%s' is read as %s, but %s. %s", source.name, source.unit, doubt, cure)


def _limit_flags(role: str, lower: str, upper: str) -> str:
    return f"{column_flag(f'{role}_lower', lower)} {column_flag(f'{role}_upper', upper)}"


def _check_limits(role: str, sources: Sources, value: Array, lower: Array, upper: Array) -> None:
    within = np.count_nonzero((lower <= value) & (value <= upper))
    outside = np.count_nonzero((value < lower) | (upper < value))
    if outside <= within / 3:
        return
    low, high = sources[f"{role}_lower"], sources[f"{role}_upper"]
    if np.count_nonzero((upper <= value) & (value <= lower)) > outside / 2:
        raise DustError(
            f"'{low.name}' is above '{high.name}'. Say {_limit_flags(role, high.name, low.name)}."
        )
    doubt = (
        f"'{low.name}' and '{high.name}' enclose '{sources[role].name}' in only {within:,} of "
        f"{within + outside:,} rows checked, so they may be offsets and not limits. If they are offsets, say "
        f"{column_flag(f'{role}_error', f'{low.name},{high.name}')}"
    )
    if not low.chosen:
        raise DustError(f"{doubt}; if limits, {_limit_flags(role, low.name, high.name)}.")
    log.warning("%s.", doubt)


def _check_offsets(role: str, sources: Sources, value: Array, first: Array, second: Array) -> None:
    """Offsets that nearly always lie on either side of the value are likely to be its limits."""
    rows = np.count_nonzero(np.isfinite(value + first + second))
    rising = np.count_nonzero((first <= value) & (value <= second))
    falling = np.count_nonzero((second <= value) & (value <= first))
    if max(rising, falling) <= 0.75 * rows:
        return
    error = sources[f"{role}_error"]
    lower, upper = error.names if rising >= falling else reversed(error.names)
    doubt = (
        f"'{lower}' and '{upper}' enclose '{sources[role].name}' in {max(rising, falling):,} of {rows:,} "
        "rows checked, so they may be limits and not offsets. If they are limits, say "
        + _limit_flags(role, lower, upper)
    )
    if not error.chosen:
        raise DustError(f"{doubt}; if offsets, {column_flag(f'{role}_error', error.name)}.")
    log.warning("%s.", doubt)


def _check_distance_error(sources: Sources, distance: Array, error: Array) -> None:
    source = sources["distance_error"]
    ratio = _typical(np.abs(error)) / _typical(distance)
    doubt = (
        f"'{source.name}' is typically {ratio:.2g} times '{sources['distance'].name}', so it may have "
        f"another unit. Give it: {column_flag('distance_error', f'{source.name}:UNIT')}."
    )
    if source.unit_chosen:
        return
    if ratio > 3:
        raise DustError(doubt)
    if ratio < _LEAST_DISTANCE_ERROR:
        doubt += " If it is a share of the distance, multiply it by that first."
        if not source.unit and np.nanmin(error) < np.nanmax(error):  # a constant may stand for "exact"
            raise DustError(doubt)
        log.warning("%s", doubt)


def _check_angles(frame: tuple[str, str], sources: Sources, longitude: Array, latitude: Array) -> None:
    """Warn of longitudes small enough not to be degrees; stop if they just fill the other unit's circle."""
    longitude = longitude[np.isfinite(longitude)]
    latitude = latitude[np.isfinite(latitude)]
    if min(len(longitude), len(latitude)) < _FEWEST_ANGLES:
        return
    role = frame[0]
    source = sources[role]
    widest = np.abs(longitude).max()
    if 0 < np.abs(latitude).max() <= np.pi / 2 and widest <= 2 * np.pi:
        fills_circle = np.ptp(longitude) > 5 and (
            widest > 6.02 or 3.01 < widest <= np.pi
        )  # not 6° or 3° of sky
        flags = " ".join(column_flag(one, f"{sources[one].name}:rad") for one in frame)
        doubt = f"both angles are small enough to be radians. If so, say {flags}"
    elif role == "ra" and widest <= 24:
        fills_circle = np.ptp(longitude) > 20 and np.ptp(latitude) > 60
        doubt = f"it never exceeds 24. If it is in hours, say {column_flag(role, f'{source.name}:h')}"
    else:
        return
    if fills_circle:
        in_degrees = column_flag(role, f"{source.name}:deg")
        raise DustError(f"'{source.name}' has no unit, and {doubt}; if not, {in_degrees}.")
    log.warning("'%s' is read as deg, but %s.", source.name, doubt)
