"""One pass over the rows of a table, a block at a time: the rows that are kept, and what the values show."""

from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from operator import add
from typing import NamedTuple, Self, TypeVar

import numpy as np

from dustmpi.catalog.measures import Conversion, Extremes, measure, number_reader, read_numbers
from dustmpi.catalog.memory import require_memory, require_rows
from dustmpi.catalog.plausibility import check_values, report_impossible
from dustmpi.catalog.selection import Selection, Values
from dustmpi.catalog.sheet import BLOCK_ROWS, Cells, Sheet
from dustmpi.catalog.sources import DISTANCES, quantity_of
from dustmpi.catalog.where import Where
from dustmpi.units import Array

Label = TypeVar("Label")

JUDGED_ROWS = 2000  # by which the units are judged, spread evenly over the table
_DISTANCE_ERRORS = [f"{role}_error" for role in DISTANCES]
_STAR_BYTES = 56
_WAITING = 3  # jobs for each thread: enough to keep it busy, with few blocks in memory
_SPARE, _MOST_GROWTH = 1.1, 32  # of a store, over the rows that it expects and over those that it has


@dataclass(frozen=True)
class Tally:
    """What a pass has seen of some rows. It is small, and the same however the rows were divided."""

    extremes: list[Extremes]  # for each conversion
    rows: int = 0
    measured: int = 0  # those that passed --where
    kept: int = 0
    dropped: Counter[str] = field(default_factory=Counter)  # by reason
    has_distance_errors: bool = False
    samples: list[Array] = field(default_factory=list)  # each (conversions, rows), as they stand in the file
    warnings: dict[str, str] = field(default_factory=dict)  # the first for each column

    @staticmethod
    def of(parts: Sequence["Tally"]) -> "Tally":
        """That of several runs of rows, given in their order."""
        dropped, warnings = Counter[str](), dict[str, str]()
        for part in parts:
            dropped.update(part.dropped)
            warnings |= {name: text for name, text in part.warnings.items() if name not in warnings}
        return Tally(
            [reduce(add, each) for each in zip(*(part.extremes for part in parts), strict=True)],
            sum(part.rows for part in parts),
            sum(part.measured for part in parts),
            sum(part.kept for part in parts),
            dropped,
            any(part.has_distance_errors for part in parts),
            [sample for part in parts for sample in part.samples],
            warnings,
        )


Job = Callable[[], tuple[dict[str, Array], Tally]]  # gives a block's kept rows, by field


class Cut(NamedTuple):
    where: Where
    columns: dict[str, str]  # as its `columns_in` gives them for a table


@dataclass(frozen=True)
class Recipe:
    """How one table's columns become values.

    Two things show only in a whole column: that its largest value is a stand-in such as 9999, and that the
    distance errors are all blank. Then the recipe is `revised`, and the table is scanned again.
    """

    conversions: list[Conversion]
    select: Callable[[Values], Selection]
    cut: Cut | None = None
    has_checked_nines: bool = False

    @property
    def has_distance_errors(self) -> bool:
        return any(map(_is_distance_error, self.conversions))

    def empty_tally(self, warnings: Iterable[str] = ()) -> Tally:
        return Tally([Extremes()] * len(self.conversions), warnings={text: text for text in warnings})

    def jobs(self, sheet: Sheet, piece: int, judged: int = JUDGED_ROWS) -> Iterator[Job]:
        """Read a piece. Its jobs do the rest, on any thread, and sample about `judged` rows of the table."""
        names = [name for conversion in self.conversions for name in conversion.source.needs]
        names += self.cut.columns.values() if self.cut else ()
        start, step = sheet.edges[piece] if sheet.edges else 0, sheet.rows // judged + 1
        names = sheet.with_masks(names)
        if load := sheet.loader(names):
            yield lambda: self._process(load(), sheet.decimal, start, step)
            return
        for cells in sheet.blocks(names, piece):
            rows = len(cells[names[0]])
            for first in range(0, rows, BLOCK_ROWS):
                block = {name: column[first : first + BLOCK_ROWS] for name, column in cells.items()}
                yield partial(self._process, block, sheet.decimal, start + first, step)
            start += rows

    def revised(self, tally: Tally) -> Self:
        conversions = self.conversions
        if not self.has_checked_nines:
            conversions = list(map(Conversion.without_nines, conversions, tally.extremes))
        if not tally.has_distance_errors and tally.measured:
            conversions = [conversion for conversion in conversions if not _is_distance_error(conversion)]
        return replace(self, conversions=conversions, has_checked_nines=True)

    def judge(self, tally: Tally) -> None:
        """Stop or warn, if the values are not what the recipe takes them for."""
        if tally.measured:
            check_values(self.conversions, np.concatenate(tally.samples, axis=1))
            for conversion, found in zip(self.conversions, tally.extremes, strict=True):
                report_impossible(conversion, found, tally.measured)

    def _process(self, cells: Cells, decimal: str, start: int, step: int) -> tuple[dict[str, Array], Tally]:
        count, dropped, passing = len(next(iter(cells.values()))), Counter[str](), None
        if self.cut:
            holds, fails = self.cut.where.judge(cells, self.cut.columns, decimal, start)
            passing = np.flatnonzero(holds)
            dropped["outside --where"] = failed = int(np.count_nonzero(fails))
            dropped["missing a value that --where needs"] = count - failed - len(passing)
        readers = [number_reader(one.role, one.source, one.name, decimal) for one in self.conversions]
        columns = [
            read_numbers(reader, conversion.source, cells, start, passing)
            for reader, conversion in zip(readers, self.conversions, strict=True)
        ]
        values, extremes = measure(self.conversions, columns)
        kept, unusable = self.select(values)
        dropped.update(unusable)
        if "row" in kept:
            kept["row"] = start + (kept["row"] if passing is None else passing.take(kept["row"]))
        errors = [values[role] for role in _DISTANCE_ERRORS if role in values]
        return kept, Tally(
            extremes,
            rows=count,
            measured=len(columns[0]),
            kept=len(kept["xyz"]),
            dropped=dropped,
            has_distance_errors=any(not np.isnan(error).all() for error in errors),
            samples=[_sampled(columns, start, step)],
            warnings={reader.name: reader.warning for reader in readers if reader.warning},
        )


class Store:
    """Arrays that are filled a block at a time. Room that is never filled takes no memory."""

    def __init__(self) -> None:
        self.count = 0
        self._capacity = 0
        self._arrays: dict[str, Array] = {}

    def reserve(self, rows: int, share: float = 1.0) -> None:
        """Make room for this many more rows; and for more to come, if they complete only a `share` of all."""
        if self.count + rows > self._capacity:
            require_rows(self.count + rows)
            require_memory((self.count + rows) * _STAR_BYTES)
            expected = (self.count + rows) * min(_SPARE / share, _MOST_GROWTH) if share < 1 else 0
            self._capacity = max(self.count + rows, self._capacity * 3 // 2, int(expected))
            for name, old in self._arrays.items():
                self._arrays[name] = self._like(old)
                self._arrays[name][: self.count] = old[: self.count]

    def append(self, block: dict[str, Array], share: float = 1.0) -> None:
        rows = len(block["xyz"])
        self.reserve(rows, share)
        for name, values in block.items():
            if name not in self._arrays:
                self._arrays[name] = self._like(values)
            self._arrays[name][self.count : self.count + rows] = values
        self.count += rows

    def take(self, name: str, empty: Array) -> Array:
        """An array, which leaves the store. It is `empty` if no row was added."""
        if not self.count:
            return empty
        array = self._arrays.pop(name)
        array.resize((self.count, *array.shape[1:]), refcheck=False)  # in place
        return array

    def _like(self, values: Array) -> Array:
        return np.empty((self._capacity, *values.shape[1:]), values.dtype)


def _is_distance_error(conversion: Conversion) -> bool:
    return quantity_of(conversion.role) in DISTANCES and conversion.role not in DISTANCES


def _sampled(columns: list[Array], start: int, step: int) -> Array:
    """Every `step`th row of the table; and for a column that is blank in those, a row where it is not."""
    rows: Array = np.arange(-start % step, len(columns[0]), step)
    for column in columns:
        if not (column[rows] > 0).any() and (positive := column > 0).any():
            rows = np.append(rows, positive.argmax())
    return np.array([column[rows] for column in columns])


def in_order(
    jobs: Iterable[tuple[Label, Job]], threads: int
) -> Iterator[tuple[Label, tuple[dict[str, Array], Tally]]]:
    """The jobs' results. Arrow and NumPy let threads share the decoding and the arithmetic."""
    if threads == 1:
        yield from ((label, job()) for label, job in jobs)
        return
    with ThreadPoolExecutor(threads) as pool:
        running: deque[Future[tuple[Label, tuple[dict[str, Array], Tally]]]] = deque()
        for labelled in jobs:
            running.append(pool.submit(lambda label, job: (label, job()), *labelled))
            if len(running) > _WAITING * threads:
                yield running.popleft().result()
        yield from (future.result() for future in running)
