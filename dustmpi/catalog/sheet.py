"""What every format is reduced to: the headings of a table, and ways to load some of its columns."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dustmpi.catalog.usual_names import count_usual
from dustmpi.errors import DustError

Cells = dict[str, Any]  # for each name, an array of numbers or of text, perhaps masked

BLOCK_ROWS = 2**16  # rows that are converted at once; their temporary arrays stay near the cache
SAMPLE_ROWS = 1024  # rows by which the candidates for a role are compared
SAMPLE_RUNS = 8  # a large file's sample is this many runs of rows, spread evenly over it
_FEWEST_PIECES = 32  # so that the ranks' shares of a small file are still even
_SMALLEST_PIECE = 1024  # rows


@dataclass(frozen=True)
class Heading:
    """A column as its file describes it."""

    name: str
    unit: str = ""
    ucd: str = ""  # the IVOA's Unified Content Descriptor, such as pos.eq.ra
    description: str = ""
    frame: str = ""  # such as "fk5 J1975", if ra and dec are not ICRS, or x, y and z not Galactic
    datatype: str = ""  # as ECSV declares it, such as string or float64


class Sheet:
    """An open table. A format gives `load`, and may give cheaper ways to a sample and to a piece.

    A *piece* is a run of rows that can be read without the others. The pieces depend on the file alone, so
    that what is learnt from them does not depend on the number of ranks.
    """

    headings: list[Heading]
    rows: int  # an estimate, unless there are `edges`
    edges: list[int] | None = None  # where each piece starts and the last ends; None if there is only one
    decimal = ""  # the decimal mark of numbers held as text, if the file shows it
    is_text = False  # whether `load` gives the cells as they were typed
    has_assumed_encoding = False  # some text was not UTF-8; known once it has been loaded
    caveats: Sequence[str] = ()  # why it may not be all that the user takes it for

    @property
    def names(self) -> list[str]:
        return [heading.name for heading in self.headings]

    @property
    def pieces(self) -> range:
        return range(len(self.edges) - 1 if self.edges else 1)

    def load(self, names: list[str]) -> Cells:
        """Whole columns."""
        raise NotImplementedError

    def sample(self, names: list[str]) -> Cells:
        """About `SAMPLE_ROWS` rows, from all over the table."""
        columns = self.load(names)
        return {name: column[:: len(column) // SAMPLE_ROWS + 1] for name, column in columns.items()}

    def blocks(self, names: list[str], piece: int) -> Iterator[Cells]:
        """The rows of a piece, in order, a few at a time."""
        yield self.load(names)

    def loader(self, names: list[str]) -> Callable[[], Cells] | None:
        """For a small table, if the format allows: a `load` for another thread, which outlasts the sheet."""
        return None

    @contextmanager
    def explaining_errors(self) -> Iterator[None]:
        """Add the caveats to an error, which they may explain."""
        try:
            yield
        except DustError as error:
            raise DustError(" Note that ".join([str(error), *self.caveats])) from error

    def with_masks(self, names: Iterable[str]) -> list[str]:
        """The names, and those of the masks that astropy may have saved beside their columns."""
        names = list(dict.fromkeys(names))
        present = set(self.names)
        return names + [f"{name}.mask" for name in names if f"{name}.mask" in present]


class SeekableSheet(Sheet):
    """A table from which any run of rows can be read."""

    def __init__(self, headings: list[Heading], rows: int) -> None:
        self.headings = headings
        self.rows = rows
        step = min(max(rows // _FEWEST_PIECES, _SMALLEST_PIECE), BLOCK_ROWS)
        self.edges = [*range(0, max(rows, 1), step), rows]

    def read(self, names: list[str], start: int, stop: int) -> Cells:
        raise NotImplementedError

    def load(self, names: list[str]) -> Cells:
        return self.read(names, 0, self.rows)

    def sample(self, names: list[str]) -> Cells:
        if self.rows <= SAMPLE_ROWS:
            return self.read(names, 0, self.rows)
        starts = [self.rows * run // SAMPLE_RUNS for run in range(SAMPLE_RUNS)]
        return joined([self.read(names, start, start + SAMPLE_ROWS // SAMPLE_RUNS) for start in starts])

    def blocks(self, names: list[str], piece: int) -> Iterator[Cells]:
        assert self.edges is not None
        yield self.read(names, self.edges[piece], self.edges[piece + 1])


def choose_table(names: dict[str, list[str]]) -> tuple[str, list[str]]:
    """From the columns of each table, the title of the first that has usual ones; and the caveats."""
    if not names:
        raise DustError("it holds no table. Give a file with a row for each star.")
    title = max(names, key=lambda title: min(count_usual(names[title]), 2))
    others = [other for other in names if other != title and len(names[other]) > 1]
    return title, several_tables(title, others)


def column_named(name: str, present: Sequence[str]) -> str | None:
    """That very column, or else its only like in another letter case."""
    alike = [name] if name in present else [one for one in present if one.lower() == name.lower()]
    return alike[0] if len(alike) == 1 else None


def several_tables(title: str, others: list[str]) -> list[str]:
    cure = "To read another, save it in a file of its own, as astropy's Table.read and TOPCAT can."
    caveat = f"the file holds several tables; only {title} is read, and not {', '.join(others[:9])}. {cure}"
    return [caveat] if others else []


def joined(blocks: list[Cells]) -> Cells:
    """The rows of several blocks, as one."""
    return {name: np.ma.concatenate([block[name] for block in blocks]) for name in blocks[0]}


def masked_column(cells: Cells, name: str) -> Any:
    """A column, with the mask that `Sheet.with_masks` may have found for it."""
    if f"{name}.mask" not in cells:
        return cells[name]
    mask = np.asarray(cells[f"{name}.mask"])
    return np.ma.array(np.asarray(cells[name]), mask=mask if mask.dtype.kind in "bfiu" else mask == "True")


def distinct(headings: Iterable[Heading]) -> list[Heading]:
    """The headings with a name each: a blank one becomes colN, and a repeated one NAME#2, NAME#3, …"""
    named = []
    seen = Counter[str]()
    for number, heading in enumerate(headings, start=1):
        name = heading.name or f"col{number}"
        seen[name] += 1
        named.append(replace(heading, name=name if seen[name] == 1 else f"{name}#{seen[name]}"))
    return named
