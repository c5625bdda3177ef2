"""One pass over the rows of a table, a block at a time: the rows that are kept, and what the values show."""

import logging
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self, TypeVar

import numpy as np

from dustmpi.catalog.measures import Conversion, Extremes, measure, number_reader, read_numbers
from dustmpi.catalog.plausibility import check_values, report_impossible
from dustmpi.catalog.selection import Selection, Values
from dustmpi.catalog.sheet import BLOCK_ROWS, Sheet
from dustmpi.catalog.sources import DISTANCES, quantity_of
from dustmpi.units import Array

log = logging.getLogger(__name__)

Result = TypeVar("Result")

_JUDGED_ROWS = 2000  # by which the units are judged, spread evenly over the table
_DISTANCE_ERRORS = [f"{role}_error" for role in DISTANCES]


@dataclass
class Tally:
    """What a pass has seen of some rows. It is small, and the same however the rows were divided."""

    extremes: list[Extremes]  # for each conversion
    rows: int = 0
    kept: int = 0
    dropped: Counter[str] = field(default_factory=Counter)  # by reason
    has_distance_errors: bool = False
    samples: list[Array] = field(default_factory=list)  # each (conversions, rows), as they stand in the file
    warnings: dict[str, str] = field(default_factory=dict)  # the first for each column

    def add(self, later: "Tally") -> None:
        self.extremes = [first + second for first, second in zip(self.extremes, later.extremes, strict=True)]
        self.rows += later.rows
        self.kept += later.kept
        self.dropped.update(later.dropped)
        self.has_distance_errors |= later.has_distance_errors
        self.samples += later.samples
        self.warnings |= {name: text for name, text in later.warnings.items() if name not in self.warnings}


@dataclass(frozen=True)
class Recipe:
    """How one table's columns become values.

    Two things show only in a whole column: that its largest value is a stand-in such as 9999, and that the
    distance errors are all blank. Then the recipe is `revised`, and the table is scanned again.
    """

    conversions: list[Conversion]
    has_checked_nines: bool = False

    @property
    def has_distance_errors(self) -> bool:
        return any(map(_is_distance_error, self.conversions))

    def empty_tally(self) -> Tally:
        return Tally([Extremes()] * len(self.conversions))

    def revised(self, tally: Tally) -> Self:
        conversions = self.conversions
        if not self.has_checked_nines:
            conversions = list(map(Conversion.without_nines, conversions, tally.extremes))
        if not tally.has_distance_errors and tally.rows:
            conversions = [conversion for conversion in conversions if not _is_distance_error(conversion)]
        return replace(self, conversions=conversions, has_checked_nines=True)

    def judge(self, tally: Tally) -> None:
        """Stop or warn, if the values are not what the recipe takes them for."""
        for warning in tally.warnings.values():
            log.warning("%s", warning)
        if tally.samples:
            check_values(self.conversions, np.concatenate(tally.samples, axis=1))
            for conversion, found in zip(self.conversions, tally.extremes, strict=True):
                report_impossible(conversion, found, tally.rows)


class Store:
    """Arrays that are filled a block at a time. Room that is never filled takes no memory."""

    def __init__(self) -> None:
        self.count = 0
        self._capacity = 0
        self._arrays: dict[str, Array] = {}

    def reserve(self, rows: int) -> None:
        """Make room for this many more rows."""
        if self.count + rows > self._capacity:
            self._capacity = max(self.count + rows, self._capacity * 3 // 2)
            for name, old in self._arrays.items():
                self._arrays[name] = self._like(old)
                self._arrays[name][: self.count] = old[: self.count]

    def append(self, block: dict[str, Array]) -> None:
        rows = len(block["xyz"])
        self.reserve(rows)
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


@dataclass(frozen=True)
class Scanner:
    """Adds to `store` the rows that `select` keeps."""

    select: Callable[[Values], Selection]
    store: Store
    threads: int

    def scan(self, sheet: Sheet, recipe: Recipe, pieces: Iterable[int], rows_before: int) -> Tally:
        """Scan some pieces of a table. Its rows are numbered from `rows_before`."""
        tally = recipe.empty_tally()
        jobs = (
            partial(self._process, recipe, columns, start, sheet.rows, rows_before)
            for start, columns in _blocks(sheet, recipe, pieces, tally.warnings)
        )
        for kept, seen in _in_order(jobs, self.threads):
            self.store.append(kept)
            tally.add(seen)
        return tally

    def _process(
        self, recipe: Recipe, columns: list[Array], start: int, table_rows: int, rows_before: int
    ) -> tuple[dict[str, Array], Tally]:
        values, extremes = measure(recipe.conversions, columns)
        kept, dropped = self.select(values)
        if "row" in kept:
            kept["row"] += rows_before + start
        errors = [values[role] for role in _DISTANCE_ERRORS if role in values]
        return kept, Tally(
            extremes,
            rows=len(columns[0]),
            kept=len(kept["xyz"]),
            dropped=Counter(dropped),
            has_distance_errors=any(not np.isnan(error).all() for error in errors),
            samples=[_sampled(columns, start, step=table_rows // _JUDGED_ROWS + 1)],
        )


def _is_distance_error(conversion: Conversion) -> bool:
    return quantity_of(conversion.role) in DISTANCES and conversion.role not in DISTANCES


def _blocks(
    sheet: Sheet, recipe: Recipe, pieces: Iterable[int], warnings: dict[str, str]
) -> Iterator[tuple[int, list[Array]]]:
    """The first row of each block, and its numbers for each conversion."""
    sources = [conversion.source for conversion in recipe.conversions]
    names = sheet.with_masks(name for source in sources for name in source.needs)
    readers = [number_reader(one.role, one.source, one.name, sheet.decimal) for one in recipe.conversions]
    for piece in pieces:
        start = sheet.edges[piece] if sheet.edges else 0
        for cells in sheet.blocks(names, piece):
            columns = [read_numbers(*pair, cells, start) for pair in zip(readers, sources, strict=True)]
            for reader in readers:
                if reader.warning:
                    warnings.setdefault(reader.name, reader.warning)
            for first in range(0, len(columns[0]), BLOCK_ROWS):
                yield start + first, [column[first : first + BLOCK_ROWS] for column in columns]
            start += len(columns[0])


def _sampled(columns: list[Array], start: int, step: int) -> Array:
    """Every `step`th row of the table; and for a column that is blank in those, a row where it is not."""
    rows: Array = np.arange(-start % step, len(columns[0]), step)
    for column in columns:
        if not (column[rows] > 0).any() and (positive := column > 0).any():
            rows = np.append(rows, positive.argmax())
    return np.array([column[rows] for column in columns])


def _in_order(jobs: Iterable[Callable[[], Result]], threads: int) -> Iterator[Result]:
    """The jobs' results. Sines and cosines cost more than reading does, and NumPy lets threads share them."""
    if threads == 1:
        yield from (job() for job in jobs)
        return
    with ThreadPoolExecutor(threads) as pool:
        running: deque[Future[Result]] = deque()
        for job in jobs:
            running.append(pool.submit(job))
            if len(running) > threads:  # no more, so that few blocks are in memory
                yield running.popleft().result()
        yield from (future.result() for future in running)
