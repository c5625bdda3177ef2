"""The nodes of a cubic lattice that are in use, their order, and which rank owns each."""

from collections.abc import Callable
from functools import cached_property
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from dustmpi.errors import DustError
from dustmpi.lattice import keys as packed
from dustmpi.lattice.keys import MOST_SPACINGS, STRIDES, Bricks, indices_of, keys_of
from dustmpi.linalg.bisection import spatial_order
from dustmpi.linalg.halo import Halo
from dustmpi.runtime import ALONE, Team
from dustmpi.runtime.petsc import PetscScope
from dustmpi.units import Array

Owners = Callable[[Array], Array]  # the rank for each of (M, 3) positions

_PARTS_EACH = 8  # for each rank, so that any number of ranks can share them about evenly
# Breaks the ties among the bricks of a plane, so that the order halves them exactly.
_SHEAR = np.array([[1, 1e-4, 1e-8], [1e-8, 1, 1e-4], [1e-4, 1e-8, 1]])


class Lattice:
    """Some nodes of the lattice that has a node at the Sun. Its `len` counts those of all the ranks.

    A rank owns a run of their numbers, which is a compact region, and holds those rows of any block over the
    nodes. It can `borrow` others. Every rank has the table of bricks, which takes a few bytes for each node.
    """

    def __init__(self, spacing: float, bricks: Bricks, team: Team = ALONE, mine: slice = slice(None)) -> None:
        """The nodes are numbered as the `bricks` come, and this rank owns `mine`. `spacing` is in pc."""
        self.spacing = float(spacing)
        self.team = team
        self.bricks = bricks
        self.table = np.zeros((4 << len(bricks).bit_length(), 3), np.int64)
        firsts = packed.tabulate(bricks[:, 0].copy(), bricks[:, 1].copy(), self.table)
        first, stop, _ = mine.indices(len(bricks))
        self.own = slice(int(firsts[first]), int(firsts[stop]))  # the numbers of this rank's nodes
        self._bricks = bricks[mine]
        self._count = int(firsts[-1])

    @classmethod
    def union(cls, spacing: float, bricks: Bricks, team: Team = ALONE, owners: Owners | None = None) -> Self:
        """Of the `bricks` that the ranks give, in the order of a recursive bisection. Collective.

        The ranks get even shares of that order, or each gets the bricks that `owners` gives it.
        """
        listed = team.concatenate(bricks)
        corners, which = np.unique(listed[:, 0], return_inverse=True)
        masks: Array = np.zeros(len(corners), np.int64)
        np.bitwise_or.at(masks, which, listed[:, 1])
        indices = indices_of(corners)
        order = np.lexsort(indices.T[::-1])
        order = order[spatial_order(indices[order] @ _SHEAR, leaf=2)]
        mine = _own_bricks(len(corners), team)
        if owners and team.size > 1:
            ranks = team.concatenate(owners((indices[order[team.local_slice(len(order))]] + 1.5) * spacing))
            order = order[np.argsort(ranks, kind="stable")]
            mine = slice(np.count_nonzero(ranks < team.rank), np.count_nonzero(ranks <= team.rank))
        return cls(spacing, np.stack([corners, masks], axis=1)[order], team, mine)

    @classmethod
    def of(cls, spacing: float, keys: Array) -> Self:
        """On this rank alone."""
        return cls.union(spacing, packed.bricks_of(keys))

    def united(self, team: Team) -> "Lattice":
        """The union of the lattices that the ranks each hold alone. Collective."""
        return self if team.size == 1 else Lattice.union(self.spacing, self._bricks, team)

    def __len__(self) -> int:
        return self._count

    @cached_property
    def keys(self) -> Array:
        """Those of this rank's nodes."""
        return packed.nodes_of(self._bricks)

    @property
    def indices(self) -> Array:
        """Likewise, (J, 3)."""
        return indices_of(self.keys)

    @property
    def xyz(self) -> Array:
        """Likewise, in pc."""
        return self.indices * self.spacing

    def numbers(self, keys: Array) -> Array:
        """Whichever rank owns the nodes. −1 for those that the lattice lacks."""
        return packed.numbers(keys, self.table)

    def borrow(self, scope: PetscScope, keys: Array) -> Halo:
        """The way to a block's rows for these nodes, whoever owns them. Those it lacks get 0. Collective."""
        return Halo(scope, len(self.keys), self.numbers(keys))

    def interpolation(self, xyz: Array) -> csr_array:
        """The (M, J) matrix of trilinear interpolation, from all the nodes to some positions."""
        return self._interpolation(*_corners(xyz / self.spacing), len(xyz))

    def coarser(self) -> tuple["Lattice", csr_array]:
        """The nodes around this rank's at twice the spacing, and the matrix that interpolates from them."""
        rows, corners, weights = _corners(self.indices / 2)
        coarse = Lattice.of(2 * self.spacing, corners)
        return coarse, coarse._interpolation(rows, corners, weights, len(self.keys))

    def _interpolation(self, rows: Array, corners: Array, weights: Array, count: int) -> csr_array:
        columns = self.numbers(corners)
        found = columns >= 0  # one is missing only if its weight is a rounding error
        places = rows[found].astype(np.int32), columns[found].astype(np.int32)
        return csr_array((weights[found].astype(np.float32), places), (count, len(self)))


def require_reach(farthest: float, spacing: float) -> None:
    """Refuse sightlines that reach `farthest` pc along an axis, if the keys cannot."""
    if farthest / spacing > MOST_SPACINGS:
        raise DustError(
            f"a sightline of {farthest:,.0f} pc crosses more than the limit of {MOST_SPACINGS:,} cells "
            f"of {spacing:g} pc. Raise --cell-size, or cut the distant stars with --distance-range."
        )


def nodes_in_box(xyz: Array, spacing: float) -> float:
    """Those of the box around (M, 3) positions and the Sun."""
    return float(np.prod((xyz.max(axis=0, initial=0) - xyz.min(axis=0, initial=0)) / spacing + 2))


def _own_bricks(count: int, team: Team) -> slice:
    """Whole parts of the bisection. Even shares would overhang, and a stray brick can double a box."""
    halves = np.array([0, count])
    while len(halves) <= team.size * _PARTS_EACH:
        halves = np.sort(np.concatenate([halves, halves[:-1] + np.diff(halves) // 2]))
    mine = team.local_slice(len(halves) - 1)
    return slice(halves[mine.start], halves[mine.stop])


def _corners(points: Array) -> tuple[Array, Array, Array]:
    """For (M, 3) points in spacings: the point, the key and the value of each trilinear weight above 0."""
    points = points.round(9)  # a point that is on a node but for rounding needs no other
    below = np.floor(points)
    rows: Array = np.arange(len(points))
    corners: Array = keys_of(*below.astype(np.int64).T)
    weights: Array = np.ones(len(points))
    for axis, stride in enumerate(STRIDES):
        share = (points[:, axis] - below[:, axis])[rows]
        between = np.flatnonzero(share)
        rows = np.append(rows, rows[between])
        corners = np.append(corners, corners[between] + stride)
        weights = np.append(weights * (1 - share), (weights * share)[between])
    return rows, corners, weights
