"""VOTables, which astropy parses from end to end."""

import mmap
import re
from xml.etree import ElementTree

from astropy.io.votable import parse

from dustmpi.catalog.formats.metadata import declared_frame
from dustmpi.catalog.formats.unpacking import PlainFile
from dustmpi.catalog.sheet import Cells, Heading, Sheet, distinct, several_tables
from dustmpi.errors import DustError


class VoSheet(Sheet):
    def __init__(self, file: PlainFile) -> None:
        self.rows = 0
        self.has_assumed_encoding = bool(file.encoding) and not file.encoding.startswith("utf")
        self._path = file.path
        self._parsed: Cells = {}  # kept, so that the sample and the stars cost one pass together
        self.headings = distinct(self._read_header())
        with file.path.open("rb") as opened, mmap.mmap(opened.fileno(), 0, access=mmap.ACCESS_READ) as text:
            titles = re.findall(rb"""<(?:\w+:)?TABLE\b(?:[^>]*name=["']([^"']*))?""", text)
        if not self.headings:
            raise DustError("it holds no table. Give a file with a row for each star.")
        self.caveats = several_tables("the first", [title.decode() or "the next" for title in titles[1:]])

    def load(self, names: list[str]) -> Cells:
        if unparsed := [name for name in self.names if name in names and name not in self._parsed]:
            places = [self.names.index(name) for name in unparsed]
            with self._path.open("rb") as file:
                array = parse(file, columns=places, table_number=0, verify="ignore").get_first_table().array
            # Some versions of astropy keep a field for each column that they skip.
            held = self.names if len(array.dtype.names) == len(self.headings) else unparsed
            fields = dict(zip(held, array.dtype.names, strict=True))
            self._parsed |= {name: array[fields[name]] for name in unparsed}
            self.rows = len(array)
        return {name: self._parsed[name] for name in names}

    def _read_header(self) -> list[Heading]:
        headings: list[Heading] = []
        systems: dict[str, dict[str, str]] = {}
        with self._path.open("rb") as file:
            for event, element in ElementTree.iterparse(file, events=["start", "end"]):
                tag = element.tag.rpartition("}")[2]
                if event == "end":
                    if tag == "FIELD":
                        headings.append(_heading(element, systems))
                    elif tag == "TABLE" and headings:
                        break
                elif tag == "COOSYS":
                    systems[element.get("ID", "")] = dict(element.attrib)
                elif tag == "TABLE":
                    self.rows = int(element.get("nrows") or 0)
                elif tag == "STREAM" and element.get("href"):
                    raise DustError(
                        "its rows are behind a link, and only local files are read. Save it whole."
                    )
                elif tag in ("TABLEDATA", "STREAM"):
                    break
        return headings


def _heading(field: ElementTree.Element, systems: dict[str, dict[str, str]]) -> Heading:
    name, unit = field.get("name") or field.get("ID", ""), field.get("unit", "")
    if (system := systems.get(field.get("ref") or "?")) or len(systems) != 1:
        frame = declared_frame(system or {}, "ra")
    else:  # a file's only system goes for its equatorial columns
        frame = declared_frame(next(iter(systems.values())), name)
    description = " ".join(field.findtext("{*}DESCRIPTION", "").split())
    return Heading(name, unit if unit.strip("-") else "", field.get("ucd", ""), description, frame)
