"""Grid cells: ρ at lattice nodes that all stars share. G integrates their trilinear interpolant."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from dustmpi.cells import rays
from dustmpi.cells.protocol import Cells, compact_csr
from dustmpi.cells.tiles import Tiles, spatial_order
from dustmpi.model.prior import Prior
from dustmpi.runtime.compiled import in_threads, thread_count
from dustmpi.units import Array

Bricks = Array  # (B, 2): the key of a brick of nodes, and a bit for each of its nodes that is in use


class Nodes:
    """The union of sets of lattice nodes, numbered so that neighbours in number are neighbours in space."""

    def __init__(self, sets: Sequence[Bricks]) -> None:
        listed = np.concatenate([np.empty((0, 2), np.int64), *sets])
        keys, which = np.unique(listed[:, 0], return_inverse=True)
        masks: Array = np.zeros(len(keys), np.int64)
        np.bitwise_or.at(masks, which, listed[:, 1])
        order = spatial_order(rays.node_indices(keys), leaf=2)
        keys, masks = keys[order], masks[order]
        self.bricks = np.stack([keys, masks], axis=1)
        self.keys = rays.nodes_of(keys, masks)
        self.indices = rays.node_indices(self.keys)
        self.table = np.zeros((4 << len(keys).bit_length(), 3), np.int64)
        rays.tabulate(keys, masks, self.table)

    def numbers_of(self, subset: "Nodes") -> Array:
        return rays.numbers(subset.keys, self.table)


class GridCells(Cells):
    """The nodes that the sightlines touch, on a lattice of spacing `size` with a node at the Sun."""

    def __init__(self, prior: Prior, ends: Array, size: float) -> None:
        super().__init__(prior, ends, size)
        self._rays = self.ends / size
        self._counts = np.empty(len(ends), np.int64)
        self.nodes = Nodes(in_threads(self._touched, len(ends), 16384))

    def _touched(self, start: int, stop: int) -> Bricks:
        table = np.zeros((2**14, 3), np.int64)
        while not rays.mark(self._rays[start:stop], table, self._counts[start:stop]):
            table = np.zeros((8 * len(table), 3), np.int64)
        return table[table[:, 0] != 0, :2]

    @cached_property
    def xyz(self) -> Array:
        return self.nodes.indices * float(self.size)

    @cached_property
    def matrix(self) -> csr_array:
        starts = np.concatenate([[0], np.cumsum(self._counts)])
        columns, values = np.empty(starts[-1], np.int32), np.empty(starts[-1])
        table, size = self.nodes.table, float(self.size)
        in_threads(
            lambda a, b: rays.store(self._rays[a:b], table, size, starts[a:b], columns, values),
            len(self.ends),
            4096,
        )
        return compact_csr(values, columns, starts, len(self.nodes.keys))

    def integrate(self, density: Array) -> Array:
        """G @ density, without storing G."""
        out, table = np.zeros(len(self.ends)), self.nodes.table
        in_threads(
            lambda a, b: rays.multiply(self._rays[a:b], table, density, out[a:b], False), len(out), 4096
        )
        return out * self.size

    def spread(self, weights: Array) -> Array:
        """Gᵀ @ weights, without storing G."""

        def partial(start: int, stop: int) -> Array:
            out = np.zeros(len(self.nodes.keys))
            rays.multiply(self._rays[start:stop], self.nodes.table, out, weights[start:stop], True)
            return out

        partials = in_threads(partial, len(weights), len(weights) // thread_count() + 1)
        return sum(partials, np.zeros(len(self.nodes.keys))) * self.size

    @cached_property
    def _tiles(self) -> Tiles:
        return Tiles.pack(self.prior, self.xyz)

    def _with_sums(self, xyz: Array, weights: csr_array, out: Array, diagonal: int | None) -> None:
        step = max(1, min(64, 2**23 // (len(self.xyz) + 1)))
        for start in range(0, len(out), step):
            at_nodes = np.empty((len(out[start : start + step]), len(self.xyz)))
            self._tiles.covariance(xyz, weights[start : start + step], at_nodes)
            out[start : start + step] = (self.matrix @ at_nodes.T).T
