"""Sums of the kernel over many pairs of points, skipping those more than λ apart.

Points are packed into tiles: WIDTH neighbours with a bounding box. One test of the box skips a whole tile,
and one vector loop evaluates it. Any order gives the right sums; `spatial_order` makes them quick.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.sparse import csr_array

from dustmpi.linalg.bisection import spatial_order
from dustmpi.model import Kernel
from dustmpi.model.correlation import add_correlations
from dustmpi.runtime.compiled import compiled, in_threads, inlined
from dustmpi.units import Array

Sums = tuple[Array, Array, Array, Array]  # points in units of λ, and a CSR matrix of weights on them
WIDTH = 64
_NOWHERE = 1e100  # the position in an unused lane, where the kernel is zero


def within_reach(xyz: Array, others: Array, reach: float) -> Array:
    """The indices of the positions that lie within `reach` of the box around some `others`."""
    inside = np.ones(len(xyz), bool)
    for along, theirs in zip(xyz.T, others.T, strict=True):
        inside &= (along > theirs.min(initial=np.inf) - reach) & (along < theirs.max(initial=-np.inf) + reach)
    return np.flatnonzero(inside)


@dataclass(frozen=True)
class Tiles:
    """Rows of points, such as each star's cells. Tile j of a group holds point j of each of WIDTH rows."""

    kernel: Kernel
    rows: int
    first: Array  # group g has the tiles first[g] to first[g + 1]
    points: Array  # (tiles, 3, WIDTH), in units of λ
    boxes: Array  # (tiles, 2, 3): lower and upper corners

    @classmethod
    def pack(cls, kernel: Kernel, xyz: Array, starts: Array | None = None) -> Self:
        """Row n holds xyz[starts[n] : starts[n + 1]]; by default each point is a row."""
        starts = np.arange(len(xyz) + 1) if starts is None else starts.astype(np.int64)
        rows = len(starts) - 1
        depth = np.maximum.reduceat(np.diff(starts), np.arange(0, rows, WIDTH)) if rows else starts[:0]
        first = np.concatenate([[0], np.cumsum(depth)])
        return cls(kernel, rows, first, *_pack(_scaled(kernel, xyz), starts, first))

    @classmethod
    def sums(cls, kernel: Kernel, sources: Array, weights: Array, xyz: Array) -> Array:
        """Σ_j c(x, source j) weights[j, s] at each x of `xyz`, in any order, as (M, S)."""
        near = within_reach(sources, xyz, kernel.support)
        order, out = spatial_order(xyz), np.empty((len(xyz), weights.shape[1]))
        out[order] = cls.pack(kernel, sources[near]).convolve(weights[near], xyz[order])
        return out

    def covariance(self, xyz: Array, weights: csr_array, out: Array, diagonal: int | None = None) -> None:
        """out[m, n] = the covariance of (weights @ ρ(xyz))[m] with the sum of ρ over row n.

        With `diagonal`, only the columns up to m + diagonal are sure to be filled.
        """
        sums = _sums(self.kernel, xyz, weights, self.kernel.variance)
        tiles = self.first, self.points, self.boxes, self.kernel.alpha
        reach = self.rows if diagonal is None else diagonal
        in_threads(lambda a, b: _covariance(a, b, sums, tiles, reach, out), len(out), 16)

    def convolve(self, weights: Array, xyz: Array) -> Array:
        """Σ_n c(x, point n) weights[n, s] at each x of `xyz`, as (M, S). For rows of one point."""
        lanes: Array = np.zeros((len(self.points) * WIDTH, weights.shape[1]))
        lanes[: self.rows] = weights * self.kernel.variance
        lanes = lanes.reshape(-1, WIDTH, weights.shape[1]).transpose(0, 2, 1).copy()
        targets, out = _scaled(self.kernel, xyz), np.empty((len(xyz), weights.shape[1]))
        tiles = self.points, self.boxes, self.kernel.alpha
        in_threads(lambda a, b: _convolve(targets[a:b], *tiles, lanes, out[a:b]), len(xyz), 16 * WIDTH)
        return out

    def count_near(self, xyz: Array) -> Array:
        """How many of the points each position correlates with."""
        return self._search(xyz, np.zeros(len(xyz), np.int64), np.empty(0, np.int32), np.empty(0))

    def sparse_covariance(self, xyz: Array) -> tuple[Array, Array, Array]:
        """c between `xyz` and the points, as the values, columns and row starts of a CSR matrix."""
        starts = np.append(0, np.cumsum(self.count_near(xyz)))
        columns, values = np.empty(starts[-1], np.int32), np.empty(starts[-1])
        self._search(xyz, starts, columns, values)
        values *= self.kernel.variance
        return values, columns, starts

    def _search(self, xyz: Array, starts: Array, columns: Array, values: Array) -> Array:
        targets = _scaled(self.kernel, xyz)
        tiles = self.points, self.boxes, self.kernel.alpha

        def search(start: int, stop: int) -> Array:
            return _neighbours(targets[start:stop], *tiles, starts[start:stop], columns, values)

        return np.concatenate([starts[:0], *in_threads(search, len(xyz), WIDTH)])


def variance_of_sums(kernel: Kernel, xyz: Array, weights: csr_array) -> Array:
    """The prior variance of each entry of weights @ ρ(xyz)."""
    sums, out = _sums(kernel, xyz, weights, kernel.std), np.empty(weights.shape[0])
    in_threads(lambda a, b: _variance(a, b, sums, kernel.alpha, out), len(out), 1024)
    return out


def _scaled(kernel: Kernel, xyz: Array) -> Array:
    return np.ascontiguousarray(xyz / kernel.scale_length, np.float64)


def _sums(kernel: Kernel, xyz: Array, matrix: csr_array, factor: float) -> Sums:
    starts, columns = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32, copy=False)
    return _scaled(kernel, xyz), starts, columns, matrix.data * factor


@inlined
def _near(boxes: Array, tile: int, x: float, y: float, z: float, radius: float = 1.0) -> bool:
    dx = max(boxes[tile, 0, 0] - x, x - boxes[tile, 1, 0], 0.0)
    dy = max(boxes[tile, 0, 1] - y, y - boxes[tile, 1, 1], 0.0)
    dz = max(boxes[tile, 0, 2] - z, z - boxes[tile, 1, 2], 0.0)
    return dx * dx + dy * dy + dz * dz < radius * radius


@compiled
def _pack(xyz: Array, starts: Array, first: Array) -> tuple[Array, Array]:
    points, boxes = np.full((first[-1], 3, WIDTH), _NOWHERE), np.full((first[-1], 2, 3), np.inf)
    for tile in range(len(boxes)):
        for axis in range(3):
            boxes[tile, 1, axis] = -np.inf
    for row in range(len(starts) - 1):
        for j in range(starts[row + 1] - starts[row]):
            tile = first[row // WIDTH] + j
            for axis in range(3):
                value = points[tile, axis, row % WIDTH] = xyz[starts[row] + j, axis]
                boxes[tile, 0, axis] = min(boxes[tile, 0, axis], value)
                boxes[tile, 1, axis] = max(boxes[tile, 1, axis], value)
    return points, boxes


@compiled
def _covariance(start: int, stop: int, sums: Sums, tiles: tuple[Any, ...], reach: int, out: Array) -> None:
    (xyz, starts, columns, weights), (first, points, boxes, alpha) = sums, tiles
    total = np.empty(WIDTH)
    for group in range(min(len(first) - 1, (stop - 1 + reach) // WIDTH + 1)):
        for row in range(start, stop):
            total[:] = 0
            for entry in range(starts[row], starts[row + 1]):
                x, y, z = xyz[columns[entry], 0], xyz[columns[entry], 1], xyz[columns[entry], 2]
                for tile in range(first[group], first[group + 1]):
                    if _near(boxes, tile, x, y, z):
                        add_correlations(total, points[tile], x, y, z, weights[entry], alpha)
            for lane in range(min(WIDTH, out.shape[1] - group * WIDTH)):
                out[row, group * WIDTH + lane] = total[lane]


@compiled
def _tiles_around(targets: Array, boxes: Array) -> Array:
    """The tiles that may lie within λ of one of a few targets."""
    x, y, z = targets[len(targets) // 2, 0], targets[len(targets) // 2, 1], targets[len(targets) // 2, 2]
    spread = 0.0
    for m in range(len(targets)):
        spread = max(spread, (targets[m, 0] - x) ** 2 + (targets[m, 1] - y) ** 2 + (targets[m, 2] - z) ** 2)
    found, count = np.empty(len(boxes), np.int64), 0
    for tile in range(len(boxes)):
        if _near(boxes, tile, x, y, z, 1 + np.sqrt(spread)):
            found[count] = tile
            count += 1
    return found[:count]


@compiled
def _convolve(targets: Array, points: Array, boxes: Array, alpha: float, weights: Array, out: Array) -> None:
    correlation = np.empty(WIDTH)
    out[:] = 0
    for start in range(0, len(targets), WIDTH):
        for tile in _tiles_around(targets[start : start + WIDTH], boxes):
            for m in range(start, min(start + WIDTH, len(targets))):
                x, y, z = targets[m, 0], targets[m, 1], targets[m, 2]
                if _near(boxes, tile, x, y, z):
                    correlation[:] = 0
                    add_correlations(correlation, points[tile], x, y, z, 1.0, alpha)
                    for column in range(out.shape[1]):
                        total = 0.0
                        for lane in range(WIDTH):
                            total += correlation[lane] * weights[tile, column, lane]
                        out[m, column] += total


@compiled
def _neighbours(
    targets: Array, points: Array, boxes: Array, alpha: float, starts: Array, columns: Array, values: Array
) -> Array:
    """How many points each target correlates with. Where there is room, store them too."""
    correlation, counts = np.empty(WIDTH), np.zeros(len(targets), np.int64)
    for tile in _tiles_around(targets, boxes):
        for m in range(len(targets)):
            x, y, z = targets[m, 0], targets[m, 1], targets[m, 2]
            if _near(boxes, tile, x, y, z):
                correlation[:] = 0
                add_correlations(correlation, points[tile], x, y, z, 1.0, alpha)
                for lane in range(WIDTH):
                    if correlation[lane] != 0:
                        if len(values):
                            columns[starts[m] + counts[m]] = tile * WIDTH + lane
                            values[starts[m] + counts[m]] = correlation[lane]
                        counts[m] += 1
    return counts


@compiled
def _variance(start: int, stop: int, sums: Sums, alpha: float, out: Array) -> None:
    xyz, starts, columns, weights = sums
    for row in range(start, stop):
        first, count = starts[row], starts[row + 1] - starts[row]
        points, total = np.empty((3, count)), np.zeros(count)
        for j in range(count):
            for axis in range(3):
                points[axis, j] = xyz[columns[first + j], axis]
        for j in range(count):
            add_correlations(
                total, points, points[0, j], points[1, j], points[2, j], weights[first + j], alpha
            )
        out[row] = 0
        for j in range(count):
            out[row] += total[j] * weights[first + j]
