"""Small exact solves around a few positions: a yardstick that has no cells, no subdomains and no iteration.

Its one approximation is that distant stars are merged. It tells the planner what cells and subdomains will
cost in accuracy, and it tells a finished map how far it is from the exact posterior.
"""

import numpy as np

from dustmpi.gaussian.merging import START, STOP, StarTree
from dustmpi.gaussian.neighbourhood import neighbourhood, squared_gap
from dustmpi.linalg.exact import ExactPosterior
from dustmpi.linalg.similarity import similarity_order
from dustmpi.model import Kernel, Measurements, Observations, line_integrals, line_tables
from dustmpi.runtime import Shared
from dustmpi.runtime.compiled import compiled
from dustmpi.units import Array

_FOCUS = 2.0  # gives the least error for a few close positions
_MOST_STARS = 60_000  # in the tree; of a larger catalogue, the stars far from every centre are thinned


def stars_near(kernel: Kernel, stars: Shared[Measurements], centres: Array) -> Measurements:
    """The stars for solves near some `centres`, (P, 3), on every rank. Collective."""
    if len(stars) <= _MOST_STARS:
        return stars.whole()
    viewpoints = line_integrals.as_rays(kernel, centres)
    remoteness = _remoteness(stars.own.xyz, stars.own.row, viewpoints, kernel.scale_length)
    return stars.keep(np.flatnonzero(remoteness <= stars.team.smallest(remoteness, _MOST_STARS))).whole()


class Reference:
    """Some stars, as `stars_near` gives them, made ready for solves."""

    def __init__(self, kernel: Kernel, stars: Observations) -> None:
        stars = stars.select(similarity_order(kernel, stars.xyz))
        self._tree = StarTree(kernel, stars.xyz, stars.noise)
        self._weighted_residual = stars.residual / stars.noise

    def around(self, xyz: Array, budget: int) -> ExactPosterior:
        """The posterior near a few positions close together, from `budget` stars and pseudo-stars."""
        tree = self._tree
        chosen = neighbourhood(tree, xyz, budget, _FOCUS)[0]
        chosen = chosen[np.argsort(tree.nodes[chosen, START])]
        stars, noise = tree.pseudo_stars(chosen)
        residual = noise * np.add.reduceat(self._weighted_residual, tree.nodes[chosen, START].astype(int))
        return ExactPosterior(tree.kernel, stars, noise + self._merging_variance(chosen, stars), residual)

    def _merging_variance(self, chosen: Array, centres: Array) -> Array:
        """How far each pseudo-star's attenuation is from its members' mean, for which four parts stand in."""
        tree, kernel = self._tree, self._tree.kernel
        variance = np.zeros(len(chosen))
        merged = np.flatnonzero(tree.nodes[chosen, STOP] - tree.nodes[chosen, START] >= 4)
        quarters, noise = tree.pseudo_stars((4 * chosen[merged, None] + np.arange(4)).ravel())
        weights = 1 / noise.reshape(-1, 4)
        weights = np.column_stack([weights / weights.sum(axis=1, keepdims=True), -np.ones(len(merged))])
        xyz = np.concatenate([quarters.reshape(-1, 4, 3), centres[merged, None]], axis=1).reshape(-1, 3)
        rays, table = line_integrals.as_rays(kernel, xyz), line_tables.sightline_table(kernel.alpha)
        variance[merged] = _variance_of_sums(table, rays, weights).clip(0)
        return variance * kernel.variance * kernel.scale_length**2


@compiled
def _remoteness(xyz: Array, row: Array, viewpoints: Array, scale_length: float) -> Array:
    """Keeping the least remote keeps all the nearest stars, and then equally many from each doubled gap."""
    out = np.empty(len(xyz))
    for n in range(len(xyz)):
        distance = np.sqrt(xyz[n, 0] ** 2 + xyz[n, 1] ** 2 + xyz[n, 2] ** 2)
        x, y, z = xyz[n, 0] / distance, xyz[n, 1] / distance, xyz[n, 2] / distance
        chance = (row[n] + 1) * 0.6180339887498949 % 1  # even in 0 to 1, and the same on any rank
        out[n] = squared_gap(x, y, z, distance / scale_length, viewpoints) ** 3 * chance**2
    return out


@compiled
def _variance_of_sums(table: Array, rays: Array, weights: Array) -> Array:
    """Of each row of `weights` times the attenuations along its run of the rays, in θλ²."""
    count, width = weights.shape
    out, work, row = np.zeros(count), np.empty((line_integrals.WORK_ROWS, width)), np.empty(width)
    for n in range(count):
        these = np.ascontiguousarray(rays[:, n * width : (n + 1) * width])
        for i in range(width):
            line_integrals.ray_with_rays(table, these[:, i], these, work, row)
            out[n] += weights[n, i] * np.sum(weights[n] * row)
    return out
