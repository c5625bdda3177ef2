"""Each rank merges its crowded stars into pseudo-stars. Only those are shared with the other ranks.

The stars, in `similarity_order`, are first cut into sectors. A rank holds whole sectors and no pseudo-star
spans two, so the pseudo-stars are the same for any number of ranks.
"""

import numpy as np

from dustmpi.gaussian.merging import DISTANCE, START, STOP, WEIGHT, StarTree, contrast, extent, positions_of
from dustmpi.linalg.similarity import ACROSS, similarity_order
from dustmpi.linalg.sorting import LARGEST_SECTOR
from dustmpi.model import Kernel, Observations
from dustmpi.runtime import Team
from dustmpi.runtime.compiled import compiled, in_threads
from dustmpi.units import Array

_SECTORS_AT_ONCE = 64
_FILLED = 0.72  # halving leaves a pseudo-star with about this share of the members that it could have
_ALONG = 0.25  # a squared extent along the line of sight counts this much, against one across it
_PRECISE = 2.0  # the squared signal-to-noise ratio of one member's offset, above which no extent is too small


def expected_members(
    kernel: Kernel, distance: Array, density: Array, precision: float, signal: float, finest: float
) -> Array:
    """The size of a pseudo-star at each `distance`, among so many stars to a pc³ with this mean 1 / V.

    It is taken as a cube, once steps across the line of sight are stretched as in `contrast`.
    """
    squared_stretch = 1 + ACROSS * distance / kernel.scale_length
    density = density / squared_stretch
    by_signal = (4 * signal / (precision * kernel.variance) * density ** (2 / 3)) ** (3 / 5)
    by_size = density * (finest**2 / (_ALONG / 12 + 1 / (6 * squared_stretch))) ** (3 / 2)
    by_size = np.minimum(by_size, density * (4 * _PRECISE / (precision * kernel.variance)) ** (3 / 2))
    return np.clip(_FILLED * np.maximum(by_signal, by_size), 1, LARGEST_SECTOR)


class PseudoStars:
    """`nodes` lists those of all the ranks, in the stars' order and with the columns of a tree's nodes."""

    def __init__(
        self, kernel: Kernel, stars: Observations, edges: Array, team: Team, signal: float, finest: float = 0
    ) -> None:
        """`stars` are this rank's, and `edges` bound their sectors in the whole order. Collective.

        Stars are merged if the squared signal-to-noise ratio of their differences is below `signal`, or if
        their rms extent is below `finest` pc and they are not so precise that each one resolves it.
        """
        xyz, places = np.ascontiguousarray(stars.xyz), edges - edges[0]
        limits = kernel.scale_length, signal / kernel.variance, finest**2, _PRECISE / kernel.variance

        def merge(start: int, stop: int) -> Array:
            return _merge(xyz, stars.noise, places[start : stop + 1], *limits)

        mine = np.concatenate([np.empty((0, 8)), *in_threads(merge, len(edges) - 1, _SECTORS_AT_ONCE)])
        # This rank's k-th stands for its stars from members[k] to members[k + 1].
        self.members = np.append(mine[:, START], len(stars)).astype(np.int64)
        mine[:, [START, STOP]] += edges[0]
        first = team.offset(len(mine))
        self.own = slice(first, first + len(mine))
        self.nodes = team.concatenate(mine)
        self.xyz = positions_of(self.nodes)
        self.noise = 1 / self.nodes[:, WEIGHT]
        self.kernel = kernel
        self._team = team

    def __len__(self) -> int:
        return len(self.nodes)

    def as_tree(self) -> StarTree:
        """With each pseudo-star as one star. Collective."""
        order = similarity_order(self.kernel, self.xyz, self._team)
        return StarTree(self.kernel, self.xyz[order], self.noise[order])


@compiled
def _merge(
    xyz: Array, noise: Array, edges: Array, scale_length: float, most: float, finest: float, most_each: float
) -> Array:
    """Halve each sector until its parts are below one of the limits."""
    nodes, count = np.empty((edges[-1] - edges[0], 8)), 0
    terms = np.empty((WEIGHT + 1, np.diff(edges).max()))  # of the weighted sums, for each star of a sector
    for sector in range(len(edges) - 1):
        first = edges[sector]
        for n in range(first, edges[sector + 1]):
            weight = terms[WEIGHT, n - first] = 1 / noise[n]
            distance = np.sqrt(xyz[n, 0] ** 2 + xyz[n, 1] ** 2 + xyz[n, 2] ** 2)
            for axis in range(3):
                terms[axis, n - first] = weight / distance * xyz[n, axis]
            terms[DISTANCE, n - first] = weight * distance
            terms[DISTANCE + 1, n - first] = weight * distance**2
        waiting = [(first, edges[sector + 1])]
        while waiting:
            start, stop = waiting.pop()
            for column in range(WEIGHT, -1, -1):
                total = 0.0
                for n in range(np.uint64(start - first), np.uint64(stop - first)):
                    total += terms[column, n]
                nodes[count, column] = total if column == WEIGHT else total / nodes[count, WEIGHT]
            along, across = extent(nodes, count)
            allowed = most
            if _ALONG * along + across < finest:
                allowed = max(allowed, most_each * (stop - start))
            if stop - start == 1 or contrast(nodes, count, scale_length) <= allowed:
                nodes[count, START], nodes[count, STOP] = start, stop
                count += 1
            else:
                middle = start + (stop - start) // 2
                waiting.append((middle, stop))
                waiting.append((start, middle))
    return nodes[:count].copy()
