"""A table whose rows are shared out among the ranks, so that none has to hold them all."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Generic, Protocol, Self, TypeVar

import numpy as np

from dustmpi.runtime.ranks import Team
from dustmpi.units import Array

_GOLDEN = 0.6180339887498949
_ROWS_AT_ONCE = 2**18


class Columns(Protocol):
    """A dataclass in which every array has a row for each star."""

    def __len__(self) -> int: ...
    def select(self, index: Array | slice) -> Self: ...


class Rows:
    """Makes a dataclass whose fields are arrays, or None, a table."""

    xyz: Array

    def __len__(self) -> int:
        return len(self.xyz)

    def select(self, index: Array | slice) -> Self:
        return _by_column(self, lambda column: _rows_of(column, index))


Table = TypeVar("Table", bound=Columns, covariant=True)
AnyTable = TypeVar("AnyTable", bound=Columns)


@dataclass(frozen=True, eq=False)
class Shared(Generic[Table]):
    """The ranks' `own` tables, joined in rank order. Its `len` counts all the rows.

    Methods are collective, and what they give does not depend on how the rows are shared.
    """

    own: Table
    team: Team
    edges: Array  # rank r holds the rows from edges[r] to edges[r + 1]

    @staticmethod
    def joining(own: AnyTable, team: Team) -> "Shared[AnyTable]":
        return Shared(own, team, np.cumsum([0, *team.allgather(len(own))]))

    @staticmethod
    def of(table: "AnyTable | Shared[AnyTable]", team: Team) -> "Shared[AnyTable]":
        """Even shares of a table that every rank has whole; or one that is shared already."""
        if isinstance(table, Shared):
            return table
        return Shared.joining(table if team.size == 1 else table.select(team.local_slice(len(table))), team)

    def __len__(self) -> int:
        return int(self.edges[-1])

    @property
    def rows(self) -> slice:
        """Those of this rank."""
        return slice(int(self.edges[self.team.rank]), int(self.edges[self.team.rank + 1]))

    @property
    def numbers(self) -> Array:
        """The same, as an array."""
        return np.arange(self.rows.start, self.rows.stop)

    def map(self, function: Callable[[Table], AnyTable]) -> "Shared[AnyTable]":
        """What a function makes of each rank's table. It may drop rows."""
        return Shared.joining(function(self.own), self.team)

    def keep(self, index: Array) -> "Shared[Table]":
        """The rows that each rank picks from its own, by a mask or by their places."""
        return self.map(lambda own: own.select(index))

    def select(self, rows: slice) -> Table:
        """A run of the rows. Each rank may ask for another, or for an empty one."""
        starts, stops = np.transpose(self.team.allgather((rows.start, rows.stop)))
        if np.array_equal(starts, self.edges[:-1]) and np.array_equal(stops, self.edges[1:]):
            return self.own
        starts, stops = (np.clip(each - self.rows.start, 0, len(self.own)) for each in (starts, stops))
        return _by_column(self.own, lambda column: self.team.exchange(column, starts, stops))

    def send(self, index: Array, counts: Array) -> Table:
        """Send the rows at `index`: the first `counts[0]` to rank 0, and so on. Gives those that arrive."""
        stops = np.cumsum(counts)
        return _by_column(
            self.own, lambda column: self.team.exchange(column.take(index, axis=0), stops - counts, stops)
        )

    def whole(self) -> Table:
        """All the rows, on every rank."""
        return self.own if self.team.size == 1 else _by_column(self.own, self.team.concatenate)

    def runs(self) -> Iterator[tuple[Table, slice]]:
        """The rows on every rank, a bounded run at a time, and which rows of each run are this rank's."""
        for start in range(0, len(self), _ROWS_AT_ONCE):
            run = self.select(slice(start, min(start + _ROWS_AT_ONCE, len(self))))
            yield run, slice(max(self.rows.start - start, 0), max(self.rows.stop - start, 0))

    def owners(self, numbers: Array) -> Array:
        """The rank that holds each of these rows. Not collective."""
        return np.searchsorted(self.edges, numbers, side="right") - 1

    def values_at(self, numbers: Array, values: Array) -> Array:
        """Those of the rows with these numbers, where each rank has the `values` of its own rows."""
        found = self.team.ask(
            self.owners(numbers.ravel()), numbers.ravel(), lambda asked: values[asked - self.rows.start]
        )
        return found.reshape(numbers.shape + values.shape[1:])

    def add_up(self, numbers: Array, values: Array) -> Array:
        """For each of this rank's rows, the sum of the `values` that the ranks give for its number."""
        numbers, values = (self.team.send(self.owners(numbers), each) for each in (numbers, values))
        sums = np.zeros((len(self.own), *values.shape[1:]))
        np.add.at(sums, numbers - self.rows.start, values)
        return sums

    def take(self, numbers: Array) -> Table:
        """The rows with these numbers, in this order, on every rank."""
        wanted, places = np.unique(numbers, return_inverse=True)
        first, last = np.searchsorted(wanted, [self.rows.start, self.rows.stop])
        return self.keep(wanted[first:last] - self.rows.start).whole().select(places)

    def total(self, values: Array) -> Array:
        """The sum over all the rows, given `values` for this rank's."""
        return self.team.total(values.sum(axis=0))

    def mean(self, values: Array) -> float:
        """Likewise the mean, of one value for each row."""
        return float(self.total(values)) / len(self)

    def fair_mask(self, count: int) -> Array:
        """Which of this rank's rows are among about `count`, spread evenly over all. Not collective."""
        turns = self.numbers * _GOLDEN
        return turns - np.floor(turns) < count / len(self)

    def sample(self, count: int) -> Table:
        """About `count` of the rows, in their order, on every rank; or all, if there are no more."""
        return (self if len(self) <= count else self.keep(np.flatnonzero(self.fair_mask(count)))).whole()


def _rows_of(column: Array, index: Array | slice) -> Array:
    """`column[index]`, which for positions in a wide column NumPy finds several times faster this way."""
    return column[index] if isinstance(index, slice) or index.dtype == bool else column.take(index, axis=0)


def _by_column(table: Any, function: Callable[[Array], Array]) -> Any:
    columns = {name: values for name, values in vars(table).items() if isinstance(values, np.ndarray)}
    return replace(table, **{name: function(values) for name, values in columns.items()})
