"""Compact blocks of pseudo-stars, and the neighbours that each block is predicted from.

A block's members share their neighbours, and so share one search and one factorisation.
"""

import numpy as np
from scipy.spatial import cKDTree

from dustmpi.runtime.compiled import compiled, thread_count
from dustmpi.runtime.lanes import LANES
from dustmpi.units import Array

_SEARCHED = 0.35  # of a block's neighbours: how many are looked for around each of its members
_SLACK = 0.5  # one may be this much further than the true nearest, which halves the search


class Groups:
    """Runs of up to `size` of every `stride`-th pseudo-star. Each is one part of a bisection of the stars."""

    def __init__(self, space: Array, first_stars: Array, stride: int, size: int) -> None:
        """`space` is the pseudo-stars' `similarity_space`. The last of `first_stars` counts the stars."""
        first, ranges = first_stars[:-1:stride].copy(), first_stars[[0, -1]]
        while (crowded := np.diff(edges := np.searchsorted(first, ranges)) > size).any():
            ranges = np.union1d(ranges, (ranges[:-1] + np.diff(ranges) // 2)[crowded])
        self.edges = np.unique(edges)
        self._space = space[::stride]
        self._stride = stride

    def __len__(self) -> int:
        return len(self.edges) - 1

    def sets(self, groups: slice, neighbours: int, *, earlier: bool, odd: bool = False) -> Array:
        """For each of some groups, a row of its nearest `neighbours` and then LANES places for its members.

        With `odd`, only the odd multiples of the stride are members. With `earlier`, a neighbour is either
        no such member of any group or lies before this one. Unused places hold −1.
        """
        edges = self.edges[groups.start : groups.stop + 1]
        members = np.arange(edges[0] | odd, edges[-1], 1 + odd)
        ranks = np.arange(min(LANES // 2 + round(_SEARCHED * neighbours), len(self._space))) + 1
        tree = cKDTree(self._space, balanced_tree=False, compact_nodes=False)
        near = tree.query(self._space[members], ranks, eps=_SLACK, workers=thread_count())[1]
        sets = _pool(edges, np.searchsorted(members, edges), members, near, neighbours, earlier, odd)
        return np.where(sets < 0, -1, sets * self._stride).astype(np.int32)


@compiled
def _pool(
    edges: Array, firsts: Array, members: Array, near: Array, room: int, earlier: bool, odd: bool
) -> Array:
    """Take the nearest neighbour of every member, then the second nearest, and so on while there is room.

    Going by rank and not by distance serves a lone member as well as those in a clump.
    """
    sets = np.full((len(edges) - 1, room + LANES), -1)
    taken_by = np.full(near.max() + 1 if len(near) else 0, -1)
    for group in range(len(sets)):
        start, stop, count = edges[group], edges[group + 1], 0
        own = members[firsts[group] : firsts[group + 1]]
        sets[group, room : room + len(own)] = own
        for rank in range(near.shape[1]):
            for other in near[firsts[group] : firsts[group + 1], rank]:
                allowed = other < start or (odd and other % 2 == 0) or (other >= stop and not earlier)
                if allowed and count < room and taken_by[other] != group:
                    sets[group, count], taken_by[other] = other, group
                    count += 1
    return sets
