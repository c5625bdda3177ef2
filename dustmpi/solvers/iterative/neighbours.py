"""Compact blocks of pseudo-stars, and the neighbours that each block is predicted from.

A block's members share their neighbours, and so share one search and one factorisation.
"""

import numpy as np
from scipy.spatial import cKDTree

from dustmpi.runtime.compiled import compiled, in_threads, inlined, thread_count
from dustmpi.runtime.lanes import LANES
from dustmpi.units import Array

_CANDIDATES = 16  # pseudo-stars that are looked at, for each neighbour that is kept


class Groups:
    """Runs of up to `size` of every `stride`-th pseudo-star. Each is one part of a bisection of the stars."""

    def __init__(self, space: Array, first_stars: Array, stride: int, size: int) -> None:
        """`space` is the pseudo-stars' `similarity_space`. The last of `first_stars` counts the stars."""
        first, ranges = first_stars[:-1:stride].copy(), first_stars[[0, -1]]
        while (crowded := np.diff(edges := np.searchsorted(first, ranges)) > size).any():
            ranges = np.union1d(ranges, (ranges[:-1] + np.diff(ranges) // 2)[crowded])
        self.edges = np.unique(edges)
        self._space = np.ascontiguousarray(space[::stride], np.float32)
        self._stride = stride

    def __len__(self) -> int:
        return len(self.edges) - 1

    def sets(self, groups: slice, neighbours: int, *, earlier: bool, odd: bool = False) -> Array:
        """For each of some groups, a row of its nearest `neighbours` and then LANES places for its members.

        With `odd`, only the odd multiples of the stride are members. With `earlier`, a neighbour is either
        no such member of any group or lies before this one. Unused places hold −1.
        """
        centres = np.add.reduceat(self._space, self.edges[:-1]) / np.diff(self.edges)[:, None]
        searched = min(len(self), 2 + _CANDIDATES * neighbours * len(self) // len(self._space))
        near = cKDTree(centres).query(centres[groups], np.arange(1, searched + 1), workers=thread_count())[1]
        sets = np.full((len(near), neighbours + LANES), -1, np.int32)

        def choose(start: int, stop: int) -> None:
            _choose(
                self._space,
                self.edges,
                groups.start + start,
                near[start:stop],
                earlier,
                odd,
                sets[start:stop],
            )

        in_threads(choose, len(sets), 1024)
        return np.where(sets < 0, -1, sets * self._stride).astype(np.int32)


@compiled
def _choose(
    space: Array, edges: Array, first: int, near: Array, earlier: bool, odd: bool, sets: Array
) -> None:
    """Of the pseudo-stars in the `near` groups, keep those that are closest to any member.

    Each member measures in units of the spacing around it, as some lie in sparser places than others.
    """
    room, most = sets.shape[1] - LANES, near.shape[1] * 2 * LANES
    found, places, gaps = (
        np.empty(most, np.int64),
        np.empty((4, most), np.float32),
        np.empty(most, np.float32),
    )
    for row in range(len(sets)):
        start, stop, count = edges[first + row], edges[first + row + 1], np.uint64(0)
        for group in near[row]:
            for other in range(edges[group], edges[group + 1]):
                found[count], gaps[count] = other, np.inf
                for axis in range(4):
                    places[axis, count] = space[np.uint64(other), axis]
                count += np.uint64(
                    (odd & (other & 1 == 0)) | (other < start) | ((other >= stop) & (not earlier))
                )
        for lane, member in enumerate(range(start | odd, stop, 1 + odd)):
            sets[row, room + lane] = member
            x, y, z, depth = space[member, 0], space[member, 1], space[member, 2], space[member, 3]
            scale = np.float32(1 / _squared_spacing(space, member, start, stop))
            for n in range(count):
                dx, dy, dz, dd = places[0, n] - x, places[1, n] - y, places[2, n] - z, places[3, n] - depth
                gap = scale * (dx * dx + dy * dy + dz * dz + dd * dd)
                gaps[n] = gap if gap < gaps[n] else gaps[n]
        limit, kept = _threshold(gaps[:count], room), 0
        for n in range(count):
            if gaps[n] <= limit and kept < room:
                sets[row, kept] = found[n]
                kept += 1


@inlined
def _squared_spacing(space: Array, member: int, start: int, stop: int) -> float:
    """The squared distance from a member to the third nearest of its group, or the farthest of fewer."""
    first = second = third = np.inf
    farthest = 1e-12
    for other in range(start, stop):
        gap = 0.0
        for axis in range(4):
            gap += (space[other, axis] - space[member, axis]) ** 2
        if other != member:
            first, second, third = min(first, gap), min(second, max(first, gap)), min(third, max(second, gap))
            farthest = max(farthest, gap)
    return max(min(third, farthest), 1e-12)


@compiled
def _threshold(gaps: Array, count: int) -> float:
    """A value that `count` of the gaps do not exceed, or a few more if they tie. Found by bisection."""
    if len(gaps) <= count:
        return np.inf
    low, high = 1e-20, 1e20
    for _ in range(30):
        middle, below = np.float32(np.sqrt(low * high)), np.int32(0)
        for n in range(np.uint64(len(gaps))):
            below = np.int32(below + np.int32(gaps[n] <= middle))
        if below == count:
            return float(middle)
        low, high = (float(middle), high) if below < count else (low, float(middle))
    return high
