"""Units as files spell them. The usual ones are listed here, so that few reads import astropy's."""

import math
import re
from contextlib import suppress

_ANGLES = {
    **dict.fromkeys(["deg", "degree", "degrees", "°", "d:m:s", "dms"], 1.0),
    **dict.fromkeys(["h", "hr", "hour", "hours", "hourangle", "h:m:s", "hms"], 15.0),
    **dict.fromkeys(["rad", "radian", "radians"], 180 / math.pi),
}
_SCALES = {
    "deg": _ANGLES,
    "mas": {"mas": 1.0, "arcsec": 1e3, "uas": 1e-3, "µas": 1e-3, "μas": 1e-3},
    "pc": {"pc": 1.0, "parsec": 1.0, "parsecs": 1.0, "kpc": 1e3, "ly": 0.3066013937855506},
    "mag": {"mag": 1.0, "mags": 1.0, "magnitude": 1.0, "magnitudes": 1.0, "mmag": 1e-3},
}
_KNOWN = {name for scales in _SCALES.values() for name in scales}


def is_unit(text: str) -> bool:
    return text.strip("\"'[]()").lower() in _KNOWN


def modulus_at_zero(unit: str) -> float | None:
    """For the log₁₀ of a length, which CDS writes as [pc]: the distance modulus where that is 0."""
    found = re.fullmatch(r"\[(\w+)\]|(?:dex|log|log10)\((\w+)\)", unit.replace(" ", ""))
    length = found and _SCALES["pc"].get(found[1] or found[2])
    return 5 * math.log10(length / 10) if length else None


def scale(unit: str, standard: str) -> float | None:
    """One `unit` in `standard`, which is deg, mas, pc or mag. None if it is not of that kind."""
    if modulus_at_zero(unit) is not None:
        return 5 if standard == "mag" else None
    if (name := unit.strip("\"' ").lower()) in _SCALES[standard]:
        return _SCALES[standard][name]
    if archive := re.fullmatch(r"\w+\[(\w+)\]", unit):  # Angle[deg], in early Gaia files
        return scale(archive[1], standard)
    if name in _KNOWN and not {standard, *(kind for kind in _SCALES if name in _SCALES[kind])} <= {
        "deg",
        "mas",
    }:
        return None
    from astropy import units

    with suppress(ValueError, TypeError):
        parsed = units.Unit(unit)
        if isinstance(parsed, units.UnitBase):  # not a logarithm, which no factor converts
            return float(parsed.to(standard))
    return None


def is_other_kind(unit: str, standard: str) -> bool:
    """Whether `unit` is understood, and measures something else than `standard` does."""
    if not unit or scale(unit, standard) is not None:
        return False
    if is_unit(unit):
        return True
    from astropy import units

    formats = ("generic", "cds")
    parsed = (units.Unit(unit, format=name, parse_strict="silent") for name in formats)
    return not all(isinstance(one, units.UnrecognizedUnit) for one in parsed)


def split_unit(name: str) -> tuple[str, str]:
    """A column's name less any unit written into it, as in `Dist [kpc]` or `dist_kpc`; and that unit."""
    for form, must_be_known in (
        (r"(.*\S)\s*\[(?!\d+\]$)(.+)\]", False),  # but not an element of an array
        (r"(.*\S)\s*\((.+)\)", True),
        (r"(.*\S)\s+\(((?![JB]?\d{4}|ICRS).+)\)", False),
        (r"(.*?[^\s_/,.])(?:\s+in\s+|[\s_/,.]+)([^\W_]{2,})", True),
    ):
        if (parts := re.fullmatch(form, name)) and (is_unit(parts[2]) or not must_be_known):
            return parts[1], parts[2].strip()
    return name, ""
