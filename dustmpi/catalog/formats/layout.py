"""Finding the table in the first lines of a text file: its delimiter, names, units and first row."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

from dustmpi.catalog.formats.metadata import yaml_headings
from dustmpi.catalog.numbers import decimal_mark, is_number
from dustmpi.catalog.sheet import Heading, distinct
from dustmpi.catalog.unit_names import is_unit
from dustmpi.catalog.usual_names import LABEL, count_usual
from dustmpi.errors import DustError

_DELIMITERS = "\t;|, "  # a space stands for any white space
_SAMPLE = 40  # rows of numbers to judge by
_QUOTED = r""""((?:[^"]|"")*)"(?!\S)|'([^']*)'(?!\S)|"""
_WORD = re.compile(_QUOTED + r"(\S+)")
_WORD_WITH_UNIT = re.compile(_QUOTED + r"([^\W\d]\S* [\[(][^\s\])]+[\])](?!\S)|\S+)")  # Dist [kpc]
_GROUPING = re.compile("[\"'[(]")
_RULE = re.compile(r"(?=.*?[-=]{3})[-=+|;,:\s]*+")
_COMMENT = re.compile(r'\s*"?#(?![A-Z/0]{3,}[!?]|N/A)')  # but not a spreadsheet's #N/A or #VALUE!
_VIZIER_COLUMN = re.compile(r"#Column\t(?P<name>[^\t]+)\t(\(\S*\)\t)?(?P<description>.*)\[ucd=(?P<ucd>.*)\]")


@dataclass(frozen=True)
class TextLayout:
    """Where and how a text file holds its table."""

    delimiter: str
    headings: list[Heading]
    first: int  # the line after the header, from 0
    header: list[str]  # the cells of the line of names
    decimal: str
    header_line: int | None = None  # from 0
    unit_line: int | None = None
    is_ecsv: bool = False

    @property
    def has_row_names(self) -> bool:
        """Whether the header leaves out the first column, as R's does."""
        return 0 < len(self.header) < len(self.headings)

    def split(self, lines: Iterable[str]) -> Iterator[list[str]]:
        """The cells of each row."""
        if self.is_ecsv:
            return csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True)
        if self.header[:1] == ["_1"] and self.delimiter in "\t;|":
            lines = (_with_whole_target(line, self.delimiter.join(self.header)) for line in lines)
        return _split(lines, self.delimiter, len(self.headings))


def is_rule(line: str) -> bool:
    return bool(_RULE.fullmatch(line))


def is_remark(line: str) -> bool:
    """Whether a line is a comment or a rule."""
    return bool(_COMMENT.match(line)) or is_rule(line)


def _split(lines: Iterable[str], delimiter: str, width: int) -> Iterator[list[str]]:
    """The cells of each row. A quoted cell may span lines, except between spaces."""
    if delimiter == " ":
        return (_words(line, width) for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def find_layout(lines: list[str]) -> TextLayout:
    """The layout of a file that starts with `lines`. With no header, the columns are col1, col2 and so on."""
    if lines[0].startswith("# %ECSV"):
        return _ecsv_layout(lines)
    if header := next((line for line in lines if line.startswith(("_1\t", "_1;", "_1|"))), ""):
        lines = [line if is_remark(line) else _with_whole_target(line, header) for line in lines]
    bare = None
    for delimiter in _DELIMITERS:
        rows = (_cells(line, delimiter) if delimiter in line else [] for line in lines)
        above: list[list[str]] = []
        numeric: dict[int, list[str]] = {}
        for index, row in enumerate(rows):
            above.append(row)
            if not is_remark(lines[index]) and sum(map(is_number, row)) >= 2:
                numeric[index] = row
                if len(numeric) == _SAMPLE:
                    break
        if not numeric:
            continue
        width = Counter(map(len, reversed(numeric.values()))).most_common(1)[0][0]
        start = next(index for index, row in numeric.items() if len(row) == width)
        decimal = decimal_mark(cell for index, row in numeric.items() if index >= start for cell in row)
        if delimiter == " ":
            above = [_cells(line, delimiter, width) for line in lines[:start]]
        filled = [row for row in numeric.values() if len(row) == width]
        unnamed = {index for index in range(start) if _lacks_row_names(above[index], filled)}
        headers = [i for i in range(start) if i in unnamed or _may_be_header(above[i], width, delimiter)]
        headers = [index for index in headers if not is_rule(lines[index])]
        if headers:
            # Names rather than units, then the fullest line, then the nearest.
            at = max(headers, key=lambda i: (len({c for c in above[i] if c and not is_unit(c)}), i))
            units = next((i for i in range(at + 1, min(at + 3, start)) if _is_unit_row(above[i])), None)
            blank = [""] * (at in unnamed)
            headings = _headings(blank + above[at], blank + above[units] if units else [], lines[:at])
            return TextLayout(delimiter, headings, (units or at) + 1, above[at], decimal, at, units)
        if bare is None or width > len(bare.headings):
            bare = TextLayout(delimiter, _headings([""] * width, [], []), start, [], decimal)
    return bare or _empty_layout(lines)


def _empty_layout(lines: list[str]) -> TextLayout:
    """A header with no rows, as a tile of a survey may be."""
    for at, line in enumerate(lines):
        for delimiter in _DELIMITERS:
            rest = [_cells(later, delimiter) for later in lines[at + 1 : at + 9] if not is_remark(later)]
            rest = [row for row in rest if any(row)]
            if count_usual(names := _cells(line, delimiter)) >= 3 and all(map(_is_unit_row, rest)):
                headings = _headings(names, rest[0] if rest else [], lines[:at])
                return TextLayout(delimiter, headings, len(lines), names, "", at)
    raise DustError(
        "it has no rows of numbers. A text table needs a line of column names and then a line for each "
        "star, with commas, semicolons, tabs, bars or spaces between the cells."
    )


def _with_whole_target(line: str, header: str) -> str:
    """VizieR copies the user's targets into a first column _1, with any delimiter that they hold."""
    return line.replace(header[2], " ", max(line.count(header[2]) - header.count(header[2]), 0))


def _lacks_row_names(names: list[str], rows: list[list[str]]) -> bool:
    """Whether a header is one name short, over a first column of distinct names or whole numbers."""
    if len(names) != len(rows[0]) - 1 or count_usual(names) < 2:
        return False
    if not any(row[len(names) - (not names[-1])] for row in rows):  # the rows merely end in a delimiter
        return False
    firsts = {row[0] for row in rows if row[0].isdigit() or not is_number(row[0])}
    is_named = LABEL.fullmatch(names[0]) and all(re.fullmatch(r"-?\d+[.,]\d+", row[1]) for row in rows)
    return len(firsts) == len(rows) and not is_named


def _ecsv_layout(lines: list[str]) -> TextLayout:
    """ECSV declares its layout."""
    at = next((index for index, line in enumerate(lines) if line.strip() and line[0] != "#"), None)
    if at is None:
        raise DustError("its ECSV header is followed by no table. Copy or download it again.")
    known = yaml_headings(line[2:].rstrip("\r\n") for line in lines[1:at] if line.startswith("# "))
    delimiter = "," if any(re.match(r"# delimiter: *['\"]?,", line) for line in lines[:at]) else " "
    names = next(csv.reader([lines[at].rstrip()], delimiter=delimiter, skipinitialspace=True))
    headings = distinct(known.get(name, Heading(name)) for name in names)
    return TextLayout(delimiter, headings, at + 1, names, ".", at, is_ecsv=True)


def _words(line: str, width: int) -> list[str]:
    """A word in brackets is the unit of the name before it, unless the line would then lack cells."""
    if not _GROUPING.search(line):
        return line.split()
    found = _WORD_WITH_UNIT.findall(line)
    if len(found) < width and len(apart := _WORD.findall(line)) == width:
        found = apart
    return [double.replace('""', '"') or single or word for double, single, word in found]


def _cells(line: str, delimiter: str, width: int = 0) -> list[str]:
    line = re.sub(r"^ *#+ *", "", line)  # a header may be written as a comment
    return [cell.strip() for cell in next(_split([line[:100_000]], delimiter, width), [])]


def _may_be_header(row: list[str], width: int, delimiter: str) -> bool:
    names = {cell for cell in row if cell}
    # Empty cells at the end of a line may or may not have their delimiters.
    fits = len(row) == width or (delimiter != " " and len(row) >= width - 1)
    return fits and len(names) >= 2 and 2 * sum(map(is_number, names)) < len(names)


def _is_unit_row(row: list[str]) -> bool:
    # A dash stands for no unit, and 1/pc is that of the column that a query adds.
    return (any(map(is_unit, row)) or set(row) - {"", "1/pc"} == {"-"}) and not any(map(is_number, row))


def _headings(names: list[str], units: list[str], comments: list[str]) -> list[Heading]:
    known = {
        found["name"]: Heading(found["name"], ucd=found["ucd"], description=found["description"].strip())
        for found in map(_VIZIER_COLUMN.match, comments)
        if found
    }
    # To CDS, brackets mean a logarithm. Others put them around every unit, or those of angles too.
    if not known and (
        {"[deg]", "[mag]"} & set(units) or not any(is_unit(one) for one in units if one.isalpha())
    ):
        units = [unit.strip("[]") for unit in units]
    units = [unit[1:-1] if unit.startswith("(") else unit for unit in units]
    headings = []
    for index, name in enumerate(names):
        described = known.get(name, Heading(name))
        unit = units[index].strip('"') if index < len(units) and units[index].strip("-") else described.unit
        headings.append(replace(described, unit=unit))
    return distinct(headings)
