"""Order points of four coordinates so that each half, quarter, eighth... of them is compact: a k-d tree.

Each run is cut at its median, across the axis along which it varies most. The tree itself is not kept.
"""

import numpy as np
from scipy.spatial import cKDTree

from dustmpi.runtime import ALONE, Team
from dustmpi.runtime.compiled import compiled, in_threads, inlined
from dustmpi.runtime.lanes import exactly, load, store
from dustmpi.units import Array

_POINT = exactly(4)
_ABOVE = np.float32(np.inf)
_SAMPLED = 64  # points of a run, from which its variances are estimated
_RUNS_EACH = 4  # for each rank, so that any number of ranks can share them about evenly


def bisection_order(points: Array, team: Team = ALONE) -> Array:
    """`points`, (N, 4) in single precision, are overwritten. Collective; any team finds the same order."""
    order = np.arange(len(points), dtype=np.int32 if len(points) < 2**31 else np.int64)
    # Each rank makes only the cuts that lead to its own runs.
    edges = halving_edges(len(points), (_RUNS_EACH * team.size - 1).bit_length())
    mine = team.local_slice(len(edges) - 1)
    own = edges[mine.start : mine.stop + 1]
    _bisect(points, order, 0, len(points), own[0], own[-1], int(np.diff(edges).max(initial=0)))
    in_threads(lambda a, b: _bisect(points, order, own[a], own[b], own[a], own[b], 1), len(own) - 1, 1)
    return team.concatenate(order[own[0] : own[-1]])


def halving_edges(count: int, depth: int) -> Array:
    """The edges of the runs that are left after halving range(count) up to `depth` times."""
    edges = np.array([0, count])
    for _ in range(depth):
        edges = np.union1d(edges, edges[:-1] + np.diff(edges) // 2)
    return edges


@compiled
def _bisect(points: Array, order: Array, start: int, stop: int, low: int, high: int, longest: int) -> None:
    """Halve a run, and then those of its parts that overlap low to high, until none exceeds `longest`."""
    waiting = [(start, stop)]
    while waiting:
        start, stop = waiting.pop()
        if stop - start > max(longest, 2) and start < high and stop > low:
            middle = start + (stop - start) // 2
            _select(points, order, start, stop, middle, _widest_axis(points, start, stop))
            waiting.append((middle, stop))
            waiting.append((start, middle))


@inlined
def _widest_axis(points: Array, start: int, stop: int) -> int:
    step, widest, largest = (stop - start) // _SAMPLED + 1, 0, -1.0
    for axis in range(4):
        total = squares = count = 0.0
        for n in range(np.uint64(start), np.uint64(stop), np.uint64(step)):
            offset = points[n, axis] - points[start, axis]
            total += offset
            squares += offset * offset
            count += 1
        if squares * count - total * total > largest:
            widest, largest = axis, squares * count - total * total
    return widest


@inlined
def _select(points: Array, order: Array, start: int, stop: int, middle: int, axis: int) -> None:
    """Quickselect: afterwards, no point before `middle` lies above any from there on."""
    while start < middle < stop:
        third = (stop - start) // 3
        a, b, c = points[start + third // 2, axis], points[middle, axis], points[stop - 1 - third // 2, axis]
        pivot = max(min(a, b), min(max(a, b), c))
        edge = _partition(points, order, start, stop, axis, pivot)
        if edge == start:  # the pivot is the least value: set aside all the points that have it
            edge = max(_partition(points, order, start, stop, axis, np.nextafter(pivot, _ABOVE)), start + 1)
            if edge > middle:
                return
        if edge <= middle:
            start = edge
        else:
            stop = edge


@inlined
def _partition(points: Array, order: Array, start: int, stop: int, axis: int, pivot: float) -> int:
    """Move the points below `pivot` to the front. Every point is swapped, as branches would cost more."""
    edge, column = np.uint64(start), np.uint64(axis)
    for n in range(np.uint64(start), np.uint64(stop)):
        below = points[n, column] < pivot
        point = load(points, 4 * np.int64(n), _POINT)
        store(points, 4 * np.int64(n), _POINT, load(points, 4 * np.int64(edge), _POINT))
        store(points, 4 * np.int64(edge), _POINT, point)
        order[n], order[edge] = order[edge], order[n]
        edge += np.uint64(below)
    return int(np.int64(edge))


def spatial_order(xyz: Array, leaf: int = 16) -> Array:
    """An order in which each half, quarter, eighth... of the points is compact, down to `leaf` points."""
    return cKDTree(xyz, leafsize=leaf, compact_nodes=True, balanced_tree=True).indices
