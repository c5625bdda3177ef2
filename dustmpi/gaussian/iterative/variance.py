"""Posterior variances where K cannot be factored: a small direct solve around each patch of points.

Stars near the patch enter one by one. Further out they enter as pseudo-stars that grow with their distance,
so each solve sees the whole catalogue, at a cost that does not depend on its size.

Merging loses information, so the estimate is a little high, most so for the extinction in a pencil beam.
"""

from collections.abc import Iterator
from contextlib import nullcontext

import numpy as np
from threadpoolctl import threadpool_limits

from dustmpi.gaussian.merging import StarTree
from dustmpi.gaussian.neighbourhood import neighbourhood
from dustmpi.linalg.exact import ExactPosterior
from dustmpi.runtime import Team
from dustmpi.runtime.compiled import in_threads, thread_count
from dustmpi.units import Array

PSEUDO_STARS = 320  # in each solve
_FOCUS = 1.5  # with more, so few leave large nodes unsplit that hold stars of the patch
_MOST_POINTS = 2048  # in a patch
_REGIONS = 100  # for each rank
_SMALLEST_PATCH = 1 / 8  # its side, in λ


class LocalVariance:
    """Collective: the ranks share the patches."""

    def __init__(self, tree: StarTree, blur: float, team: Team) -> None:
        """`blur` is the smoothing of the cells in pc, as `line_tables.sightline_table` takes it."""
        self._tree = tree
        self._kernel = tree.kernel
        self._team = team
        self._blur = blur / tree.kernel.scale_length

    def of(self, xyz: Array, integrated: tuple[bool, ...], budget: int = PSEUDO_STARS) -> Array:
        """Of ρ at (M, 3) positions or, where `integrated`, of its integral. Two cost little more than one."""
        # Every rank makes the first cuts, until there are enough regions to share out evenly.
        regions: list[Array] = [np.arange(len(xyz))] if len(xyz) else []
        finished: list[Array] = []
        while regions and len(regions) + len(finished) < _REGIONS * self._team.size:
            cut = [self._halves(xyz, region, budget) for region in regions]
            finished += [halves[0] for halves in cut if len(halves) == 1]
            regions = [half for halves in cut if len(halves) > 1 for half in halves]
        regions += finished
        variance = np.zeros((len(integrated), len(xyz)))
        mine = np.random.default_rng(0).permutation(len(regions))[self._team.local_slice(len(regions))]

        def solve(start: int, stop: int) -> None:
            for patch in self._patches(xyz, regions[mine[start]], budget):
                variance[:, patch] = self._solve(xyz[patch], integrated, budget)

        with threadpool_limits(1) if thread_count() > 1 else nullcontext():  # too small to share
            in_threads(solve, len(mine), 1)
        return self._team.sum(variance)

    def variance_at_probes(self, xyz: Array) -> Array:
        """The variance of ρ at a few positions, each in a patch as large as a fine grid would put it in."""
        random, variance = np.random.default_rng(0), np.zeros(len(xyz))
        crowds = random.random((len(xyz), 2000, 3)) - random.random((len(xyz), 1, 3))  # cubes of side λ
        crowds[:, 0] = 0
        for n in range(self._team.rank, len(xyz), self._team.size):
            crowd = xyz[n] + self._kernel.scale_length * crowds[n]
            patch: Array = np.arange(len(crowd))
            while len(halves := self._halves(crowd, patch, PSEUDO_STARS)) > 1:
                patch = next(half for half in halves if half[0] == 0)
            variance[n] = self._solve(crowd[patch], (False,), PSEUDO_STARS)[0, 0]
        return self._team.sum(variance)

    def _patches(self, xyz: Array, points: Array, budget: int) -> Iterator[Array]:
        halves = self._halves(xyz, points, budget)
        if len(halves) == 1:
            yield from np.array_split(points, -(-len(points) // _MOST_POINTS))
        else:
            for half in halves:
                yield from self._patches(xyz, half, budget)

    def _halves(self, xyz: Array, points: Array, budget: int) -> list[Array]:
        """The points cut in two; or uncut, if one solve serves them all."""
        these = xyz[points]
        low, high = these.min(axis=0), these.max(axis=0)
        sides = high - low
        side = sides.max() / self._kernel.scale_length
        if side < _SMALLEST_PATCH or (side < 1 and neighbourhood(self._tree, these, budget, _FOCUS)[1]):
            return [points]
        below = these[:, sides.argmax()] < (low + high)[sides.argmax()] / 2
        return [points[below], points[~below]]

    def _solve(self, xyz: Array, integrated: tuple[bool, ...], budget: int) -> Array:
        stars, noise = self._tree.pseudo_stars(neighbourhood(self._tree, xyz, budget, _FOCUS)[0])
        return ExactPosterior(self._kernel, stars, noise, blur=self._blur).variance(xyz, integrated)
