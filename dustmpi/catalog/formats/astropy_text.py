"""The text formats that are left to astropy, which reads them whole."""

import re
from collections.abc import Sequence
from fnmatch import fnmatch
from pathlib import Path
from typing import Any

import numpy as np

from dustmpi.catalog.code_pages import decode, is_utf8
from dustmpi.catalog.formats.in_memory import MemorySheet
from dustmpi.catalog.formats.unpacking import plain_name
from dustmpi.catalog.memory import require_memory
from dustmpi.catalog.numbers import declared_missing
from dustmpi.catalog.sheet import Sheet
from dustmpi.errors import DustError

_BEGINNINGS = {
    "mrt": rb"(?s).*\nByte-by-byte Description of file",
    "ipac": rb"(\\[^\n]*\n|[ \t\r]*\n)*((\|[^\n]*\n){1,4} [^|\n]*\n|\|.*\n(\|[^\d\n]*\n){1,3}\s*\Z)",
    "html": rb"(?is)\s*(?=<).*<table",
    "latex": rb"\s*\\begin\{(table|tabular)",
    "aastex": rb"\s*\\begin\{deluxetable",
    "sextractor": rb"# +1 +\w+[^\n]*\n# +\d+ +\w",
    "daophot": rb"#K ",
    "rdb": rb"(#[^\n]*\n)*[^\n]*\n\d*[NS](\t\d*[NS])+\r?\n",
}
_MEMORY_PER_BYTE = 20  # of the file


def kind_of(start: bytes) -> str | None:
    """astropy's name for the format of a file that begins so."""
    return next((kind for kind, form in _BEGINNINGS.items() if re.match(form, start)), None)


def readme_of(path: Path) -> Path | None:
    """The CDS ReadMe beside a data file that describes it."""
    for readme in (path.with_name(name) for name in ("ReadMe", "ReadMe.txt", "README", "README.txt")):
        if readme.is_file():
            with readme.open("rb") as file:
                described = re.findall(r"(?i)Byte-by-byte Description of file:(.*)", decode(file.read(2**22)))
            if any(fnmatch(plain_name(path), name) for name in re.split(r"[,\s]+", " ".join(described))):
                return readme
    return None


def read(path: Path, **keywords: Any) -> Sheet:
    from astropy.io import ascii

    class Masking(ascii.TableOutputter):
        """astropy knows a null only as the header spells it, and not the dashes that CDS tables have too."""

        def __call__(self, columns: list[Any], meta: Any) -> Any:
            for column in (one for one in columns if issubclass(one.type, ascii.NumType)):
                unparsed = re.findall(r"^\S{0,40}\s*\?=(\S+)", getattr(column, "description", None) or "")
                missing = declared_missing(column.name, column.str_vals, [*column.fill_values, *unparsed])
                column.mask = missing | getattr(column, "mask", False)
                column.str_vals = np.where(column.mask, "0", column.str_vals).tolist()
            return super().__call__(columns, meta)

    require_memory(_MEMORY_PER_BYTE * path.stat().st_size)
    keywords["outputter_cls"] = Masking
    if "readme" in keywords:  # the CDS reader finds a file in the ReadMe by its name
        table = ascii.read(str(path.absolute()), guess=False, **keywords)
    else:
        lines = decode(path.read_bytes()).lstrip("\ufeff").splitlines()
        if keywords["format"] == "ipac":
            _check_alignment(lines)
        table = ascii.read(lines, guess=False, **keywords)
    if {"RAh", "RAm", "DE-", "DEd", "DEm"} <= set(table.colnames) and "RAdeg" not in table.colnames:
        _join_angles(table)
    sheet = MemorySheet(table)
    sheet.has_assumed_encoding = not is_utf8(path.read_bytes())
    return sheet


def _join_angles(table: Any) -> None:
    """CDS splits a position over seven columns. Their descriptions are all that names the equinox."""
    south = np.asarray(table["DE-"]) == "-"
    table["RAdeg"] = 15 * _sexagesimal(table, ["RAh", "RAm", "RAs"])
    table["DEdeg"] = _sexagesimal(table, ["DEd", "DEm", "DEs"]) * np.where(south, -1, 1)
    for whole, part in (("RAdeg", "RAh"), ("DEdeg", "DEd")):
        table[whole].unit = "deg"
        table[whole].description = f"joined from {part} and the rest: {table[part].description}"


def _sexagesimal(table: Any, names: list[str]) -> Any:
    return sum(table[name].value / 60**power for power, name in enumerate(names) if name in table.colnames)


def _check_alignment(lines: Sequence[str]) -> None:
    """Refuse an IPAC table with text under a bar of its header, which astropy would quietly cut off."""
    bars = [bar.start() for bar in re.finditer(r"\|", next(line for line in lines if line.startswith("|")))]
    for number, line in enumerate(lines, start=1):
        if not line.startswith(("|", "\\")) and any(line[bar : bar + 1].strip() for bar in bars):
            raise DustError(f"line {number} has a cell that runs under a bar of the IPAC header. Align it.")
