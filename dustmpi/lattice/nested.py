"""Nested lattices: each level has twice the spacing of the last, and only some of its nodes.

A field has a value at every node. One that a level lacks is a hanging node: it takes the value that the next
coarser level interpolates there. Within a cell the field is trilinear on the finest level that has any of its
corners, so it is continuous where levels meet.

A level has all the nodes from which the last one's are interpolated. The coarsest has the 27 around the Sun,
and beyond those the field is level.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import count, zip_longest
from typing import Self

import numpy as np

from dustmpi.lattice.keys import STRIDES, SUN, bricks_of, indices_of, keys_of, nodes_of
from dustmpi.lattice.lattice import Lattice, Owners
from dustmpi.linalg.halo import Halo
from dustmpi.runtime import ALONE, Team
from dustmpi.runtime.petsc import PetscScope
from dustmpi.units import Array

NO_KEYS: Array = np.empty(0, np.int64)


class NestedLattice:
    """The `levels`, finest first. A rank's rows of a block are its nodes of each in turn.

    Its `len` counts the nodes of all the ranks. A node's serial number counts through whole levels.
    """

    def __init__(self, levels: Sequence[Lattice]) -> None:
        self.levels = levels
        self.team = levels[0].team
        self.spacing = levels[0].spacing
        self.firsts = np.cumsum([0, *map(len, levels)])  # the first serial number of each level
        self._own = [level.own.stop - level.own.start for level in levels]
        stops = np.cumsum(self._own).tolist()
        self.rows = [slice(stop - size, stop) for stop, size in zip(stops, self._own, strict=True)]

    @classmethod
    def around(
        cls, spacing: float, wanted: Sequence[Array], team: Team = ALONE, owners: Owners | None = None
    ) -> Self:
        """The keys that any rank wants on each of the finest levels, and the coarser nodes that they need."""
        levels: list[Lattice] = []
        for number in count():
            keys = levels[-1].coarser()[0].keys if levels else NO_KEYS
            is_last = number >= len(wanted) and not team.any(bool((np.abs(levels[-1].indices) > 1).any()))
            keys = dilated(np.array([SUN]), 1) if is_last else np.concatenate([keys, *wanted[number:][:1]])
            levels.append(Lattice.union(spacing * 2**number, bricks_of(keys), team, owners))
            if is_last:
                break
        return cls(levels)

    def with_nodes(self, wanted: Sequence[Array], owners: Owners | None = None) -> Self:
        """Its own and those that are `wanted`, as `around` takes them. Collective."""
        both = zip_longest([level.keys for level in self.levels[:-1]], wanted, fillvalue=NO_KEYS)
        return self.around(self.spacing, [np.concatenate(keys) for keys in both], self.team, owners)

    def whole(self) -> Self:
        """The same nodes, with the same serial numbers, for one rank alone."""
        return type(self)([Lattice(level.spacing, level.bricks) for level in self.levels])

    @property
    def table(self) -> Array:
        """A row for each brick: its level, the indices of its first node, and a bit for each that exists."""
        bricks = np.vstack([level.bricks for level in self.levels])
        level = np.repeat(np.arange(len(self.levels)), [len(level.bricks) for level in self.levels])
        return np.column_stack([level, indices_of(bricks[:, 0]), bricks[:, 1]])

    @classmethod
    def from_table(cls, spacing: float, table: Array) -> Self:
        bricks = np.column_stack([keys_of(*table[:, 1:4].T), table[:, 4]])
        return cls([Lattice(spacing * 2**n, bricks[table[:, 0] == n]) for n in range(table[-1, 0] + 1)])

    @cached_property
    def hash_tables(self) -> tuple[Array, Array]:
        """Those of keys.py for the levels, one after another, and their edges."""
        tables = [level.table for level in self.levels]
        return np.concatenate(tables), np.cumsum([0, *map(len, tables)])

    def __len__(self) -> int:
        return int(self.firsts[-1])

    @property
    def finest(self) -> float:
        """The spacing of the first level that has any node."""
        return next(level.spacing for level in self.levels if len(level))

    @cached_property
    def level(self) -> Array:
        """That of each of this rank's nodes."""
        return np.repeat(np.arange(len(self.levels), dtype=np.int8), self._own)

    @cached_property
    def keys(self) -> Array:
        return np.concatenate([level.keys for level in self.levels])

    @property
    def spacings(self) -> Array:
        return self.spacing * 2.0**self.level

    @property
    def xyz(self) -> Array:
        return indices_of(self.keys) * self.spacings[:, None]

    def mean(self, values: Array) -> float:
        """Over all the nodes, given the `values` of this rank's. Collective."""
        return float(self.team.total(values.sum(dtype=float))) / len(self)

    def serials(self, level: Array, keys: Array) -> Array:
        """Those of the nodes with these levels and keys; −1 for any that it lacks."""
        found = np.full(len(keys), -1)
        for number, lattice in enumerate(self.levels):
            numbers = lattice.numbers(keys[level == number])
            found[level == number] = np.where(numbers < 0, -1, numbers + self.firsts[number])
        return found

    def numbers(self, serials: Array) -> Array:
        """The rows of a distributed block that hold these nodes. −1 stays so. Collective."""
        sizes = np.array(self.team.allgather(self._own))  # (ranks, levels)
        first_serials = np.cumsum(sizes.T) - sizes.T.ravel()
        first_rows = (np.cumsum(sizes) - sizes.ravel()).reshape(sizes.shape).T.ravel()
        run = np.searchsorted(first_serials, serials, side="right") - 1
        return np.where(serials < 0, -1, serials + (first_rows - first_serials)[run])

    def borrow(self, scope: PetscScope, serials: Array) -> Halo:
        """The way to a block's rows for these nodes, whoever owns them. Collective."""
        return Halo(scope, len(self.keys), self.numbers(serials))


def dilated(keys: Array, reach: int) -> Array:
    """The keys of the nodes that are within so many spacings of these, along each axis."""
    for stride in STRIDES:
        keys = nodes_of(bricks_of(np.add.outer(keys, stride * np.arange(-reach, reach + 1)).ravel()))
    return keys


def split_around(keys: Array) -> Array:
    """The nodes of the next finer level that lie within the eight cells around each of these."""
    return dilated(keys_of(*(2 * indices_of(keys)).T), 1)


def keys_in_box(lower: Array, upper: Array, spacing: float) -> Array:
    """The corners of all the cells that a box reaches into."""
    axes = map(np.arange, np.floor(lower / spacing).astype(int), np.ceil(upper / spacing).astype(int) + 1)
    return keys_of(*np.ix_(*axes)).ravel()
