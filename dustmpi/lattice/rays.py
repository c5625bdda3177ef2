"""Rays from the Sun through a lattice. Row n of G holds the integral along ray n of each node's hat function.

Only the nodes that the rays touch exist. In the Numba kernels, lengths are in spacings.
"""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from dustmpi.lattice.keys import STRIDES, SUN, Bricks, bricks_entered, enter, number
from dustmpi.lattice.lattice import Lattice
from dustmpi.linalg.matrices import compact_csr
from dustmpi.runtime.compiled import compiled, in_threads, thread_count
from dustmpi.units import Array

_RAYS_AT_ONCE = 1024  # for each thread; their rows of G stay in the cache
# Corner c of a voxel is at (c >> 2, c >> 1 & 1, c & 1). These are the corners of the faces across each axis.
_FACES = np.array(
    [[[0, 1, 2, 3], [4, 5, 6, 7]], [[0, 1, 4, 5], [2, 3, 6, 7]], [[0, 2, 4, 6], [1, 3, 5, 7]]], np.uint64
)
_GAUSS = 0.5 / math.sqrt(3)  # two-point quadrature is exact for the cubic that a ray sees in a voxel


class Rays:
    """G for the rays to (N, 3) `ends`, on the `lattice` of the nodes that they touch. Lengths are in pc."""

    def __init__(self, ends: Array, spacing: float) -> None:
        self.ends = ends
        self._rays = np.ascontiguousarray(ends / spacing, np.float64)
        self._counts = np.empty(len(ends), np.int64)
        bricks = in_threads(self._touched, len(ends), 16384)
        self.lattice = Lattice.union(spacing, np.concatenate([np.empty((0, 2), np.int64), *bricks]))

    def _touched(self, start: int, stop: int) -> Bricks:
        return bricks_entered(lambda table: _mark(self._rays[start:stop], table, self._counts[start:stop]))

    @cached_property
    def matrix(self) -> csr_array:
        return self._rows(slice(None))

    @property
    def entries(self) -> int:
        return int(self._counts.sum())

    def matrix_in_pieces(self) -> Iterator[csr_array]:
        """One or more runs of the rows, for a caller that keeps them in a form of its own."""
        step = _RAYS_AT_ONCE * thread_count() ** 2
        return (self._rows(slice(start, start + step)) for start in range(0, max(len(self.ends), 1), step))

    def _rows(self, stars: slice) -> csr_array:
        ends, starts = self._rays[stars], np.append(0, np.cumsum(self._counts[stars]))
        columns, values = np.empty(starts[-1], np.int32), np.empty(starts[-1])
        lattice = self.lattice.table, self.lattice.spacing
        in_threads(
            lambda a, b: _store(ends[a:b], *lattice, starts[a:b], columns, values), len(ends), _RAYS_AT_ONCE
        )
        return compact_csr(values, columns, starts, len(self.lattice))

    def integrate(self, density: Array) -> Array:
        """G density, for a block (nodes, S), tracing each ray afresh."""
        nodes, out = np.array(density.T, np.float64, order="C"), np.zeros((density.shape[1], len(self.ends)))

        def trace(start: int, stop: int) -> None:
            for at_nodes, at_ends in zip(nodes, out, strict=True):
                _multiply(self._rays[start:stop], self.lattice.table, at_nodes, at_ends[start:stop], False)

        in_threads(trace, len(self.ends), 4096)
        return np.array(out.T * self.lattice.spacing, density.dtype, order="C")

    def spread(self, weights: Array) -> Array:
        """Gᵀ weights, likewise."""
        ends, shape = np.array(weights.T, np.float64, order="C"), (weights.shape[1], len(self.lattice))

        def trace(start: int, stop: int) -> Array:
            out = np.zeros(shape)
            for at_nodes, at_ends in zip(out, ends, strict=True):
                _multiply(self._rays[start:stop], self.lattice.table, at_nodes, at_ends[start:stop], True)
            return out

        total = sum(in_threads(trace, len(weights), len(weights) // thread_count() + 1), np.zeros(shape))
        return np.array(total.T * self.lattice.spacing, weights.dtype, order="C")


def entries_per_ray(ends: Array, spacing: float) -> float:
    """Of G, on average. A ray meets four more nodes at each plane of the lattice that it crosses."""
    return float(4 * (np.abs(ends).sum(axis=1).mean() / spacing) + 2)


@compiled
def _buffers(ends: Array) -> tuple[Array, Array]:
    longest = 0.0
    for n in range(len(ends)):
        longest = max(longest, abs(ends[n, 0]) + abs(ends[n, 1]) + abs(ends[n, 2]))
    return np.empty(4 * int(longest) + 24, np.int64), np.empty(4 * int(longest) + 24)


@compiled
def _trace(end: Array, keys: Array, weights: Array, weigh: bool) -> int:
    """List the nodes around one ray, and if `weigh` the integral of each one's hat function. Count them."""
    # The ray is mirrored into the positive octant. A ray within a lattice plane has no nodes beside it.
    ex, ey, ez = abs(end[0]), abs(end[1]), abs(end[2])
    stride, offset, corner = np.empty(3, np.int64), np.empty(8, np.int64), np.zeros(8)
    for axis in range(3):
        stride[axis] = STRIDES[axis] if end[axis] >= 0 else -STRIDES[axis]
    for c in range(8):
        offset[c] = (c >> 2) * stride[0] + (c >> 1 & 1) * stride[1] + (c & 1) * stride[2]
    flat, half = 4 * (ex == 0) + 2 * (ey == 0) + (ez == 0), math.sqrt(ex * ex + ey * ey + ez * ez) / 2

    key, count, entered = SUN, np.uint64(0), 0.0
    i = j = k = 0.0  # the voxel
    while True:
        tx, ty, tz = (i + 1) * (1 / ex), (j + 1) * (1 / ey), (k + 1) * (1 / ez)
        left = min(tx, ty, tz, 1.0)
        if weigh and entered < left:
            middle, span = (entered + left) / 2, left - entered
            for t in (middle - _GAUSS * span, middle + _GAUSS * span):
                length = half * span
                x, y, z = length * (t * ex - i), t * ey - j, t * ez - k
                for c in range(8):
                    corner[c] += (
                        (x if c & 4 else length - x) * (y if c & 2 else 1 - y) * (z if c & 1 else 1 - z)
                    )
        if left == 1:
            break
        across = np.uint64((tx != left) * (1 + (ty != left)))
        for face in range(4):  # the ray is done with four nodes, and carries the other four along
            behind, ahead = _FACES[across, 0, face], _FACES[across, 1, face]
            keys[count], weights[count] = key + offset[behind], corner[behind]
            count += np.uint64(np.int64(behind) & flat == 0)
            corner[behind], corner[ahead] = corner[ahead], 0.0
        key, entered = key + stride[across], left
        i, j, k = i + (across == 0), j + (across == 1), k + (across == 2)
    for c in range(8):
        keys[count], weights[count] = key + offset[c], corner[c]
        count += np.uint64(c & flat == 0)
    return int(np.int64(count))


@compiled
def _mark(ends: Array, table: Array, counts: Array) -> bool:
    """Enter the touched nodes in an empty table, and count each ray's. False if the table is too small."""
    keys, weights = _buffers(ends)
    room = len(table) // 2
    for n in range(len(ends)):
        counts[n] = _trace(ends[n], keys, weights, False)
        room = enter(keys[: counts[n]], table, room)
        if room == 0:
            return False
    return True


@compiled
def _store(ends: Array, table: Array, spacing: float, starts: Array, columns: Array, values: Array) -> None:
    """Write the rows of G in CSR form."""
    keys, weights = _buffers(ends)
    for n in range(len(ends)):
        row, row_values = columns[starts[n] :], values[starts[n] :]
        for j in range(_trace(ends[n], keys, weights, True)):
            row[j], row_values[j] = number(table, keys[j]), spacing * weights[j]


@compiled
def _multiply(ends: Array, table: Array, at_nodes: Array, at_ends: Array, transposed: bool) -> None:
    """at_ends += G at_nodes, or at_nodes += Gᵀ at_ends, tracing each ray afresh."""
    keys, weights = _buffers(ends)
    for n in range(len(ends)):
        for j in range(_trace(ends[n], keys, weights, True)):
            if transposed:
                at_nodes[number(table, keys[j])] += weights[j] * at_ends[n]
            else:
                at_ends[n] += weights[j] * at_nodes[number(table, keys[j])]
