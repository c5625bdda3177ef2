"""The YAML in which astropy describes the columns of ECSV, FITS, HDF5 and Parquet files."""

from collections.abc import Iterable
from typing import Any

from dustmpi.catalog.sheet import Heading

_J2000 = 2451545.0  # Julian date


def yaml_headings(lines: Iterable[str]) -> dict[str, Heading]:
    """The headings, by name."""
    import yaml

    # This loader leaves every value as text, where astropy's would import its tables and coordinates.
    header = yaml.load("\n".join(lines), getattr(yaml, "CBaseLoader", yaml.BaseLoader))
    objects = _mapping(_mapping(header.get("meta")).get("__serialized_columns__"))
    headings = {}
    for column in header["datatype"]:
        name = column["name"]
        whole = objects.get(name.rpartition(".")[0], {})  # the SkyCoord that coord.ra is part of
        described = objects.get(name, {}).get("__info__", {}) | column
        headings[name] = Heading(
            name,
            _text(column.get("unit")),
            _text(_mapping(described.get("meta")).get("ucd")),
            _text(described.get("description")),
            _foreign_frame(whole),
            _text(column.get("datatype")),
        )
    return headings


def _mapping(node: Any) -> dict[str, Any]:
    """A mapping, which YAML writes as a list of pairs if it is ordered."""
    if isinstance(node, list):
        return {key: value for pair in node if isinstance(pair, dict) for key, value in pair.items()}
    return node if isinstance(node, dict) else {}


def _text(node: Any) -> str:
    return node if isinstance(node, str) and node not in ("null", "~") else ""


def _foreign_frame(coordinates: dict[str, Any]) -> str:
    frame = _text(coordinates.get("frame"))
    if frame == "fk5":  # at the equinox J2000 it is within 0.1″ of ICRS
        equinox = _mapping(coordinates.get("equinox"))
        date = float(equinox.get("jd1", _J2000)) + float(equinox.get("jd2", 0))
        return "" if abs(date - _J2000) < 1 else "fk5 of an equinox other than J2000"
    if frame == "icrs" and coordinates.get("representation_type") == "cartesian":
        return "icrs"  # x, y and z along the equatorial axes
    return "" if frame in ("icrs", "galactic") else frame
