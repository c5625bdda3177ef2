"""What the planner is told of the stars: an amount that does not grow with the catalogue."""

from dataclasses import replace

import numpy as np

from dustmpi.domain.targets import Sky, Targets, Voxels
from dustmpi.maps import healpix
from dustmpi.maps.accuracy import FEWEST_CHECKS
from dustmpi.model import Measurements, Observations
from dustmpi.runtime.shared import AnyTable, Shared
from dustmpi.units import Array, distance_of

MOST_SURVEYED = 500_000  # stars
SAMPLED = 4000  # stars, and targets, from which costs are estimated and checks are chosen
_STARS_AT_ONCE = 2**18


def surveyed(stars: Shared[Measurements]) -> Measurements:
    """All of them; or a fair sample, with the farthest and the last along each axis. Collective."""
    if len(stars) <= MOST_SURVEYED:
        return stars.whole()
    return stars.keep(np.flatnonzero(stars.fair_mask(MOST_SURVEYED) | _outermost(stars))).whole()


def standing_for(sample: Observations, count: int) -> Observations:
    """A sample of `count` stars, with each as precise as all those that it stands for."""
    return replace(sample, noise=sample.noise * (len(sample) / count))


def fair_sample(rows: Array, count: int) -> Array:
    """Up to `count` of an array's rows, the same every time."""
    return rows[np.random.default_rng(0).choice(len(rows), min(len(rows), count), replace=False)]


def some_rows(table: AnyTable, count: int) -> AnyTable:
    """Likewise of a table."""
    return table.select(fair_sample(np.arange(len(table)), count))


def stars_covered(stars: Array, targets: Targets) -> Array:
    """Where to check a map: at stars; with a grid and no sky grid, at those in it, or else in its volume."""
    sample, grid = fair_sample(stars, SAMPLED), targets.find(Voxels)
    if grid is None or any(target.integrated for target in targets):
        return sample
    lower = np.array(grid.first) - grid.voxel / 2
    upper = lower + grid.voxel * np.array(grid.shape)
    inside = sample[np.all((sample > lower) & (sample < upper), axis=1)]
    if len(inside) >= min(FEWEST_CHECKS, len(sample)):
        return inside
    return np.random.default_rng(0).uniform(lower, upper, (SAMPLED, 3))


def covering_all(targets: Targets, stars: Shared[Measurements]) -> Targets:
    """The targets, with the pixels that a sky grid needs at the stars that no survey saw. Collective."""
    sky, xyz = targets.find(Sky), stars.own.xyz
    if sky is None or len(stars) <= MOST_SURVEYED:
        return targets
    pixels = sky.pixels
    for start in range(0, len(xyz), _STARS_AT_ONCE):
        needed = healpix.bilinear_stencil(sky.nside, xyz[start : start + _STARS_AT_ONCE])[0]
        pixels = np.union1d(pixels, needed[~np.isin(needed, pixels)])
    pixels = np.union1d(sky.pixels, stars.team.concatenate(np.setdiff1d(pixels, sky.pixels)))
    return Targets(tuple(replace(sky, pixels=pixels) if target is sky else target for target in targets))


def _outermost(stars: Shared[Measurements]) -> Array:
    """Which of this rank's stars is the first to lie farthest from the Sun, or either way along an axis."""
    xyz, mask = stars.own.xyz, np.zeros(len(stars.own), bool)
    for sign, values in [(1, distance_of(xyz)), *((sign, along) for along in xyz.T for sign in (1, -1))]:
        place = np.argmax(sign * values) if len(values) else None
        bests = stars.team.allgather(-np.inf if place is None else sign * values[place])
        if np.argmax(bests) == stars.team.rank:
            mask[place] = True
    return mask
