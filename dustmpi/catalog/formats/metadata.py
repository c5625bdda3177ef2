"""What files declare beside their cells: astropy's YAML, frames, and how an archive's query ended."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

from dustmpi.catalog.sheet import Heading
from dustmpi.errors import DustError

_J2000 = 2451545.0  # Julian date
_FIRST_OF_FK5 = 1984  # FITS takes an earlier equinox for FK4's, if it names no frame
# VOTable's INFO and PARAM elements, and the lines of comment that VizieR and IPAC make of them.
_REMARK = re.compile(r"(?m)<(?:\w+:)?(?:INFO|PARAM)\s([^>]*)>(?:<!\[CDATA\[)?([^<\]]*)|^(?:#INFO|\\)(.*)()")


def yaml_headings(lines: Iterable[str]) -> dict[str, Heading]:
    """The headings that astropy saves in ECSV, FITS, HDF5 and Parquet files, by name."""
    import yaml

    # This loader leaves every value as text, where astropy's would import its tables and coordinates.
    header = yaml.load("\n".join(lines), getattr(yaml, "CBaseLoader", yaml.BaseLoader))
    meta = _mapping(header.get("meta"))
    objects = _mapping(meta.get("__serialized_columns__"))
    headings = {}
    for column in header["datatype"]:
        name = column["name"]
        whole, _, part = name.rpartition(".")  # coord.ra is part of a SkyCoord
        described = objects.get(name, {}).get("__info__", {}) | column
        own = _mapping(described.get("meta"))
        headings[name] = Heading(
            name,
            _text(column.get("unit")),
            _text(own.get("ucd")),
            _text(described.get("description")),
            _text(own.get("frame")) or declared_frame(objects.get(whole, meta), part),
            _text(column.get("datatype")),
        )
    return headings


def declared_frame(declared: Mapping[str, Any], column: str) -> str:
    """The `Heading.frame` of a column, by the keywords of a SkyCoord, a FITS header or a VOTable's COOSYS."""
    if not re.fullmatch(r"(?i)(ra|dec?)(_?deg)?|[xyz]", column):
        return ""
    declared = {str(key).lower(): value for key, value in declared.items()}
    names = (_text(declared.get(key)).lower() for key in ("frame", "radesys", "radecsys", "system"))
    kind, year = _text(declared.get("representation_type")), _year(declared.get("equinox"))
    frame = next((name for name in names if name and (kind or re.search("fk[45]|icrs", name))), "")
    is_axis = len(column) == 1
    if is_axis != (kind == "cartesian") or frame == "galactic":
        return ""
    if "fk4" in frame or (not frame and 0 < year < _FIRST_OF_FK5):
        return f"fk4 B{year or 1950:g}"
    if ("fk5" in frame and year and abs(year - 2000) > 0.01) or (not frame and 0 < year < 2000):
        return f"fk5 J{year:g}"
    return "icrs" * is_axis if re.search("fk5|icrs", frame) else frame  # they agree to 0.1″


def archive_caveats(text: str) -> list[str]:
    """What an archive wrote around the rows. Stops if that is an error."""
    remarks = [(tag + line, content) for tag, content, line, _ in _REMARK.findall(text)]
    if any(
        re.search("(?s)QUERY_STATUS.*OVERFLOW|OVERFLOW.*QUERY_STATUS|truncated res", one)
        for one, _ in remarks
    ):
        return ["the archive cut this result short. For the other stars, raise the query's limit on rows."]
    for remark, content in remarks:
        said = " ".join((content.strip() or remark).split())[:300]
        if "QUERY_STATUS" in remark and "ERROR" in remark:
            raise DustError(f'the archive ended this result with an error: "{said}" Run the query again.')
        if re.match(r"""\s*Error=|.*name=["']Error["']""", remark):  # VizieR's, which may be harmless
            return [f'the archive reported an error: "{said}" If rows are missing, run the query again.']
    return []


def _year(equinox: Any) -> float:
    """Of a Time, of one in YAML, or of text such as B1950. 0 if there is none."""
    if date := _mapping(equinox):
        return 2000 + (float(date.get("jd1", _J2000)) + float(date.get("jd2", 0)) - _J2000) / 365.25
    found = re.search(r"\d{4}(\.\d+)?", str(getattr(equinox, "jyear", equinox)))
    return float(found[0]) if found else 0


def _mapping(node: Any) -> dict[str, Any]:
    """A mapping, which YAML writes as a list of pairs if it is ordered."""
    if isinstance(node, list):
        return {key: value for pair in node if isinstance(pair, dict) for key, value in pair.items()}
    return node if isinstance(node, dict) else {}


def _text(node: Any) -> str:
    return node if isinstance(node, str) and node not in ("null", "~") else ""
