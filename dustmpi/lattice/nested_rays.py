"""A field on a nested lattice, at points and along rays from the Sun. Lengths are in pc.

The field is the interpolant of the nodes' values, times the vertical profile exp(−|z| / height).
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from dustmpi.lattice import octree
from dustmpi.lattice.nested import NestedLattice
from dustmpi.linalg.matrices import block_product, compact_csr
from dustmpi.runtime.compiled import in_threads
from dustmpi.runtime.lanes import LANES, exactly
from dustmpi.units import Array

_FEW_LANES = 4
_RAYS_AT_ONCE = 8192
_ENTRIES_AT_ONCE = 2**22
_FIRST_BRANCHES = 2**10


class Cells:
    """Those of a lattice, for points and rays. Each set of them finds the cells that it needs.

    With a `reach` along the axes, all the cells are found once, which is quicker for very many rays.
    """

    def __init__(self, lattice: NestedLattice, reach: float | None = None) -> None:
        self._lattice = lattice
        self._whole = None if reach is None else _grown(lattice, reach, 8, octree.grow_everywhere)

    def points(self, xyz: Array) -> "NestedPoints":
        return NestedPoints(self._lattice, xyz, self._whole)

    def rays(
        self, ends: Array, height: float, smear: Array | None = None, offsets: Array | None = None
    ) -> "NestedRays":
        return NestedRays(self._lattice, ends, height, smear, offsets, self._whole)


def _levels_of(lattice: NestedLattice) -> octree.Levels:
    return octree.Levels(*lattice.hash_tables, lattice.firsts, np.zeros(len(lattice), np.int32))


def _grown(lattice: NestedLattice, reach: float, count: int, grow: Callable[..., int]) -> octree.Tree:
    """`grow(tree, levels, first)` is a kernel for `count` items, which `reach` so far along an axis."""
    levels = _levels_of(lattice)
    depth = max(len(lattice.levels), int(reach / lattice.spacing + 1).bit_length())
    none: Array = np.empty(0, np.int32)
    tree = octree.Tree(none.reshape(0, 8), none, none.astype(np.int64), np.array([1, 0]), depth)
    branches, done = _FIRST_BRANCHES, 0
    while not len(tree.children) or (done := grow(tree, levels, done)) < count:
        tree = tree._replace(
            children=_enlarged(tree.children, branches),
            slots=_enlarged(tree.slots, 27 * branches),
            sources=_enlarged(tree.sources, 27 * branches),
        )
        branches *= 4
    return tree


class _OnTree:
    """The corners of its cells take their values from the `nodes`, which are serial numbers."""

    def __init__(self, tree: octree.Tree) -> None:
        self._tree = tree
        self.sources = tree.sources[: tree.counts[1]]  # of each slot; negative for a hanging node
        self._is_node = self.sources >= 0
        self.nodes = self.sources[self._is_node]

    def _on_slots(self, values: Array, width: int) -> Array:
        filled = np.zeros((len(self.sources), width), np.float32)
        filled[self._is_node, : values.shape[1]] = values
        octree.fill_hanging(self._tree, filled)
        return filled


class NestedPoints(_OnTree):
    def __init__(self, lattice: NestedLattice, xyz: Array, tree: octree.Tree | None = None) -> None:
        """A given `tree` has all the cells that hold them."""
        points = np.ascontiguousarray(xyz / lattice.spacing, np.float64)
        found = (
            np.empty((len(xyz), 8), np.int32),
            np.empty((len(xyz), 8), np.float32),
            np.empty(len(xyz), int),
        )

        def grow(tree: Any, levels: Any, first: int) -> int:
            return octree.grow_at(tree, levels, points, first, found)

        if tree is None:
            tree = _grown(lattice, np.abs(xyz).max(initial=0), len(xyz), grow)
        else:  # it does not grow, so threads can share it
            levels = _levels_of(lattice)
            in_threads(
                lambda start, stop: octree.grow_at(tree, levels, points[:stop], start, found),
                len(xyz),
                _RAYS_AT_ONCE,
            )
        super().__init__(tree)
        slots, weights, level = found
        self.spacings = lattice.spacing * 2.0**level  # of the cell that holds each
        self._matrix = compact_csr(
            weights.ravel(), slots.ravel(), 8 * np.arange(len(xyz) + 1), len(self.sources)
        )

    def interpolate(self, values: Array) -> Array:
        """From a block with a row for each of the `nodes`, and without the vertical profile."""
        return block_product(self._matrix, self._on_slots(values, values.shape[1]))


class NestedRays(_OnTree):
    def __init__(
        self,
        lattice: NestedLattice,
        ends: Array,
        height: float = math.inf,
        smear: Array | None = None,
        offsets: Array | None = None,
        tree: octree.Tree | None = None,
    ) -> None:
        """With a `smear`, each ray has several stops: its length × (1 + smear × each of the `offsets`).

        Those are (P,), or (N, P) if each ray has its own. A given `tree` has all the cells that they cross.
        """
        if smear is None or offsets is None:
            smear, offsets = np.zeros(len(ends)), np.zeros(1)
        self._spacing = lattice.spacing
        scaled = np.ascontiguousarray(ends / lattice.spacing, np.float64)
        offsets = np.ascontiguousarray(np.atleast_2d(offsets))
        self._paths = paths = octree.Paths(scaled, smear, offsets, lattice.spacing / height)
        if tree is None:
            reach = np.abs(ends * (1 + smear * offsets[:, -1])[:, None]).max(initial=0)
            tree = _grown(lattice, reach, len(ends), lambda *growing: _grow_along(paths, *growing))
        super().__init__(tree)

    def integrate(self, values: Array, reduce: Callable[[Array], Array] = lambda sums: sums[:, -1]) -> Array:
        """The integrals of a block with a row for each of the `nodes`.

        They come to `reduce` a run of rays at a time, as (rays, stops, columns).
        """
        columns = values.shape[1]
        lanes = exactly(_FEW_LANES if columns <= _FEW_LANES else LANES)
        filled = self._on_slots(values * np.float32(self._spacing), -(-columns // len(lanes)) * len(lanes))

        def some(start: int, stop: int) -> Array:
            paths = self._some(start, stop)
            sums = np.empty((len(paths.ends), paths.offsets.shape[1], filled.shape[1]), np.float32)
            octree.integrate(self._tree, paths, filled, sums, lanes)
            return reduce(sums[..., :columns])

        return np.concatenate(in_threads(some, max(len(self._paths.ends), 1), _RAYS_AT_ONCE))

    def rows(self, chances: Array) -> Iterator[csr_array]:
        """Runs of the rows of G, each averaged over its stops with these `chances`. A column is a slot."""
        beyond, sums = np.cumsum(chances[::-1])[::-1] * self._spacing, np.zeros(len(self.sources), np.float32)
        done, room = 0, min(_ENTRIES_AT_ONCE, 256 * len(self._paths.ends))
        while done < len(self._paths.ends):
            paths = self._some(done, done + _RAYS_AT_ONCE)
            starts = np.zeros(len(paths.ends) + 1, np.int32)
            columns, values = np.empty(room, np.int32), np.empty(room, np.float32)
            count = octree.store_rows(self._tree, paths, beyond, sums, (starts, columns, values))
            done, room, used = done + count, room if count else 2 * room, slice(starts[count])
            yield compact_csr(values[used].copy(), columns[used].copy(), starts[: count + 1], len(sums))

    def _some(self, start: int, stop: int) -> octree.Paths:
        ends, smear, offsets, decay = self._paths
        offsets = offsets[start:stop] if len(offsets) > 1 else offsets
        return octree.Paths(ends[start:stop], smear[start:stop], offsets, decay)


def _grow_along(paths: octree.Paths, tree: octree.Tree, levels: octree.Levels, first: int) -> int:
    return octree.grow_along(tree, levels, paths, first)


def _enlarged(array: Array, rows: int) -> Array:
    """Zeros that are never written to take no memory."""
    larger = np.zeros((rows, *array.shape[1:]), array.dtype)
    larger[: len(array)] = array
    return larger
