"""VOTables, which astropy parses from end to end."""

import re
from xml.etree import ElementTree

from astropy.io.votable import parse

from dustmpi.catalog.formats.unpacking import PlainFile
from dustmpi.catalog.sheet import Cells, Heading, Sheet, distinct
from dustmpi.errors import DustError


class VoSheet(Sheet):
    def __init__(self, file: PlainFile) -> None:
        self.rows = 0
        self.has_assumed_encoding = file.encoding == "cp1252"
        self._path = file.path
        self._parsed: Cells = {}  # kept, so that the sample and the stars cost one pass together
        self.headings = distinct(self._read_header())

    def load(self, names: list[str]) -> Cells:
        if unparsed := [name for name in self.names if name in names and name not in self._parsed]:
            places = [self.names.index(name) for name in unparsed]
            with self._path.open("rb") as file:
                tables = list(parse(file, columns=places, table_number=0, verify="ignore").iter_tables())
            if not tables:
                raise DustError("it holds no table. Give a file with a row for each star.")
            self.has_more_tables = len(tables) > 1
            array = tables[0].array
            # Some versions of astropy keep a field for each column that they skip.
            held = self.names if len(array.dtype.names) == len(self.headings) else unparsed
            fields = dict(zip(held, array.dtype.names, strict=True))
            self._parsed |= {name: array[fields[name]] for name in unparsed}
            self.rows = len(array)
        return {name: self._parsed[name] for name in names}

    def _read_header(self) -> list[Heading]:
        headings: list[Heading] = []
        frames: dict[str | None, str] = {}
        with self._path.open("rb") as file:
            for event, element in ElementTree.iterparse(file, events=["start", "end"]):
                tag = element.tag.rpartition("}")[2]
                if event == "end":
                    if tag == "FIELD":
                        headings.append(_heading(element, frames))
                    elif tag == "TABLE" and headings:
                        break
                elif tag == "COOSYS":
                    frames[element.get("ID", "")] = _foreign_frame(element)
                elif tag == "TABLE":
                    self.rows = int(element.get("nrows") or 0)
                elif tag == "STREAM" and element.get("href"):
                    raise DustError(
                        "its rows are behind a link, and only local files are read. Save it whole."
                    )
                elif tag in ("TABLEDATA", "STREAM"):
                    break
        return headings


def _heading(field: ElementTree.Element, frames: dict[str | None, str]) -> Heading:
    unit = field.get("unit", "")
    return Heading(
        field.get("name") or field.get("ID", ""),
        unit if unit.strip("-") else "",
        field.get("ucd", ""),
        " ".join(field.findtext("{*}DESCRIPTION", "").split()),
        frames.get(field.get("ref"), ""),
    )


def _foreign_frame(system: ElementTree.Element) -> str:
    name = system.get("system", "").removeprefix("eq_")
    equinox = system.get("equinox", "B1950" if name == "FK4" else "J2000")
    return f"{name} {equinox}" if name in ("FK4", "FK5") and not re.match("J?2000", equinox) else ""
