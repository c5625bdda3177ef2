"""Posterior variances where K cannot be factored: a small direct solve around each patch of points.

Stars near the patch enter one by one. Further out they enter as pseudo-stars that grow with their distance,
so each solve sees the whole catalogue, at a cost that does not depend on its size.
"""

import heapq
from collections.abc import Iterator

import numpy as np
from scipy.linalg import blas, lapack
from threadpoolctl import threadpool_limits

from dustmpi.model import line_integrals
from dustmpi.model.line_integrals import JITTER
from dustmpi.runtime.compiled import compiled, in_threads, inlined
from dustmpi.runtime.ranks import Team
from dustmpi.solvers.merging import DISTANCE, START, STOP, StarTree, contrast, extent
from dustmpi.units import Array, distance_of

PSEUDO_STARS = 400  # in each solve
_MOST_POINTS = 2048
_REGIONS = 100  # for each rank
# In λ: the side of a patch, and how far around it, and along the sightlines through it, stars count fully.
_SMALLEST_PATCH, _SOFTENING, _ALONG = 1 / 8, 0.08, 0.2
_OWN_SHARE = 1 / 14  # of the pseudo-stars, the most that may lie within a patch
_EDGE = 0.25  # λ; a node with members in a patch counts as at most this far from it


class LocalVariance:
    """Collective: the ranks share the patches."""

    def __init__(self, tree: StarTree, blur: float, team: Team) -> None:
        """`blur` is the smoothing of the cells in pc, as `line_integrals.sightline_table` takes it."""
        self._tree, self._kernel, self._team = tree, tree.kernel, team
        self._blur = blur / tree.kernel.scale_length

    def __call__(self, xyz: Array, *, integrated: bool, budget: int = PSEUDO_STARS) -> Array:
        """The posterior variance of ρ at (M, 3) positions, or of the attenuation to them."""
        # Every rank makes the first cuts, until there are enough regions to deal out evenly.
        regions: list[Array] = [np.arange(len(xyz))] if len(xyz) else []
        while len(regions) < _REGIONS * self._team.size:
            halves = [half for region in regions for half in self._halves(xyz, region, budget)]
            if len(halves) == len(regions):
                break
            regions = halves
        variance = np.zeros(len(xyz))
        mine = np.random.default_rng(0).permutation(len(regions))[self._team.local_slice(len(regions))]

        def solve(start: int, stop: int) -> None:
            for patch in self._patches(xyz, regions[mine[start]], budget):
                variance[patch] = self._solve(xyz[patch], integrated, budget)

        with threadpool_limits(1):  # these solves are too small to share
            in_threads(solve, len(mine), 1)
        return self._team.sum(variance)

    def variance_at_probes(self, xyz: Array) -> Array:
        """The variance of ρ at a few positions, each in a patch as large as a fine grid would put it in."""
        random, variance = np.random.default_rng(0), np.zeros(len(xyz))
        crowds = random.random((len(xyz), 2000, 3)) - random.random((len(xyz), 1, 3))  # cubes of side λ
        crowds[:, 0] = 0
        for n in range(self._team.rank, len(xyz), self._team.size):
            crowd = xyz[n] + self._kernel.scale_length * crowds[n]
            patch = next(p for p in self._patches(crowd, np.arange(len(crowd)), PSEUDO_STARS) if p[0] == 0)
            variance[n] = self._solve(crowd[patch], False, PSEUDO_STARS)[0]
        return self._team.sum(variance)

    def _choose(self, xyz: Array, budget: int) -> tuple[Array, int]:
        tree, kernel, box = self._tree, self._kernel, np.array([xyz.min(axis=0), xyz.max(axis=0)])
        return _choose(tree.nodes, tree.bounds, box, kernel.scale_length, kernel.variance, budget)

    def _patches(self, xyz: Array, points: Array, budget: int) -> Iterator[Array]:
        halves = self._halves(xyz, points, budget)
        if len(halves) == 1:
            yield from np.array_split(points, -(-len(points) // _MOST_POINTS))
        else:
            for half in halves:
                yield from self._patches(xyz, half, budget)

    def _halves(self, xyz: Array, points: Array, budget: int) -> list[Array]:
        """The points cut in two; or uncut, if the stars among them take only a fraction of the budget."""
        these = xyz[points]
        low, high = these.min(axis=0), these.max(axis=0)
        sides = high - low
        side = sides.max() / self._kernel.scale_length
        plump = np.maximum(sides.max() / 2 - sides, 0) / 2  # or a flat patch would seem to hold no stars
        box = np.array([low - plump, high + plump])
        if side < _SMALLEST_PATCH or (side < 1 and self._choose(box, budget)[1] < _OWN_SHARE * budget):
            return [points]
        below = these[:, sides.argmax()] < (low + high)[sides.argmax()] / 2
        return [points[below], points[~below]]

    def _solve(self, xyz: Array, integrated: bool, budget: int) -> Array:
        kernel = self._kernel
        stars, noise = self._tree.pseudo_stars(self._choose(xyz, budget)[0])
        unit = kernel.variance * kernel.scale_length**2
        rays, table = (
            line_integrals.as_rays(kernel, stars),
            line_integrals.sightline_table(kernel.alpha, self._blur),
        )
        # The cells blur one side of a density's q only, which halves the variance of the blur.
        for_q = table if integrated else line_integrals.point_table(kernel.alpha, self._blur / 2**0.5)
        q = np.empty((len(xyz), len(stars)))
        line_integrals.fill_rows(for_q, line_integrals.as_rays(kernel, xyz), integrated, rays, len(stars), q)
        if not integrated and not q.any():  # no sightline comes near
            return np.full(len(xyz), kernel.variance)
        system = np.zeros((len(stars), len(stars)))
        line_integrals.fill_rows(table, rays, True, rays, 0, system)
        signal, failed, jitter = system.diagonal().copy(), True, JITTER
        while failed:  # only α near 2, where the kernel is not a covariance, takes a second turn
            np.fill_diagonal(system, signal * (1 + jitter) + noise / unit)
            upper, failed = lapack.dpotrf(system.T, clean=False)
            jitter *= 10
        whitened = blas.dtrsm(1.0, upper, q.T, trans_a=1, overwrite_b=1)
        explained = np.einsum("nm,nm->m", whitened, whitened)
        if integrated:
            return (
                line_integrals.attenuation_variance(kernel, distance_of(xyz), self._blur) - unit * explained
            )
        return kernel.variance * (1 - explained)


@inlined
def _gap(nodes: Array, k: int, box: Array, slide: float) -> float:
    """The squared distance from a node to a box, if the node may `slide` along its sightline toward it.

    The density is the slope of the extinction, so the stars just before and behind a patch matter most.
    """
    norm, foot = max(np.sqrt(nodes[k, 0] ** 2 + nodes[k, 1] ** 2 + nodes[k, 2] ** 2), 1e-100), 0.0
    for axis in range(3):
        foot += nodes[k, axis] / norm * (box[0, axis] + box[1, axis]) / 2
    distance, gap = min(max(foot, nodes[k, DISTANCE] - slide), nodes[k, DISTANCE] + slide), 0.0
    for axis in range(3):
        position = nodes[k, axis] / norm * distance
        gap += max(box[0, axis] - position, position - box[1, axis], 0.0) ** 2
    return gap


@inlined
def _clearance(bounds: Array, k: int, box: Array) -> float:
    """The distance between a box and the one around a node's members."""
    squared = 0.0
    for axis in range(3):
        squared += max(box[0, axis] - bounds[k, 1, axis], bounds[k, 0, axis] - box[1, axis], 0.0) ** 2
    return np.sqrt(squared)


@compiled
def _choose(
    nodes: Array, bounds: Array, box: Array, scale_length: float, variance: float, budget: int
) -> tuple[Array, int]:
    """Split the nodes that look largest from the box, until there are `budget`. Also count those in it."""
    soft = (_SOFTENING * scale_length) ** 2
    heap = [(0.0, 1)]
    while len(heap) < budget and nodes[heap[0][1], STOP] - nodes[heap[0][1], START] > 1:
        parent = heapq.heappop(heap)[1]
        for k in (2 * parent, 2 * parent + 1):
            along, across = extent(nodes, k)
            # Splitting a node whose members differ by less than their noise would add nothing.
            signal = variance * contrast(nodes, k, scale_length)
            # A large node's centre can be far from a box in which some of its members lie.
            at_most = 3 * _clearance(bounds, k, box) + _EDGE * scale_length
            gap = min(_gap(nodes, k, box, _ALONG * scale_length), at_most**2)
            urgency = (along + across) / (gap + soft) * signal / (signal + 1)
            heapq.heappush(heap, (-urgency if nodes[k, STOP] - nodes[k, START] > 1 else 1.0, k))
    chosen = np.sort(np.array([k for _, k in heap]))
    inside = 0
    for k in chosen:
        inside += _gap(nodes, k, box, 0.0) == 0
    return chosen, inside
