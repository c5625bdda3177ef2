"""The positions at which a map is checked, and the size of the reference solves for them."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from dustmpi.domain.targets import Points, Targets, Voxels
from dustmpi.gaussian.cells.cost import sightline_pair_seconds
from dustmpi.gaussian.merging import similarity_space
from dustmpi.gaussian.planner import Plan
from dustmpi.model.kernel import Kernel
from dustmpi.planning.survey import fair_sample
from dustmpi.runtime import pace, rates
from dustmpi.units import Array, distance_of

_SHARE_OF_RUN = 0.08  # of the forecast time without any samples, for the reference solves
_NEAR_PAIR = 2 * rates.TABLE_LOOK_UP  # they are sized at this rate, so a wide field gets none the fewer
_CANDIDATES = 4000
_SCATTERED = 160  # checks at stars, which measure the interpolation
_WITH_ONE_REFERENCE = 512  # checks, if one reference holds all the stars
# Otherwise checks come in clusters, each with a reference of its own.
_FEWEST_CLUSTERS = 24
_MOST_CLUSTERS = 96
_ENOUGH_CHECKS = 64
_MOST_IN_CLUSTER = 8
_STARS_FOR_EACH_CHECK = 8  # a cluster may span one part in so many of its reference's stars
_BUDGETS = 400, 560, 800, 1100, 1600, 2200, 3200  # stars and pseudo-stars in a reference
_MOST_FOR_ONE_REFERENCE = 8000  # stars; its K takes 0.5 GB, and it is held twice
_FEWEST_CANDIDATES = 20


@dataclass(frozen=True, eq=False)
class CheckPlan:
    xyz: Array  # (M, 3)
    clusters: tuple[slice, ...]  # runs of them that share a reference; none if the plan is exact
    budget: int  # the stars and pseudo-stars in each reference
    pair_seconds: float = 0.0  # for an entry of their K

    @property
    def seconds(self) -> float:
        """On one core of this machine."""
        here = self.pair_seconds * pace.slowness("direct"), rates.FLOP * pace.slowness(pace.LAPACK)
        if len(self.clusters) == 1:
            return _reference_seconds(self.budget, *here, checks=self.clusters[0].stop)
        return len(self.clusters) * _cluster_seconds(self.budget, *here)

    @property
    def bytes(self) -> float:
        """K is held twice, and so are the two rows of q and of K⁻¹q for each check."""
        checks = max((cluster.stop - cluster.start for cluster in self.clusters), default=0)
        return 2 * rates.FLOAT_BYTES * self.budget * (self.budget + 4 * checks)


def plan_checks(
    kernel: Kernel, stars: Array, targets: Targets, plan: Plan, total: int | None = None
) -> CheckPlan:
    """A map's error is judged at its points if it has any, and otherwise at the stars that it covers.

    If `stars` are only a sample, give the `total`.
    """
    total = total or len(stars)
    points = targets.find(Points)
    at_stars = _stars_covered(stars, targets)
    candidates = fair_sample(points.xyz, _CANDIDATES) if points else at_stars
    candidates = candidates[distance_of(candidates) > 0] if distance_of(candidates).any() else at_stars
    interpolated = at_stars[: _SCATTERED * (len(targets) > len(points or ()))]
    if plan.is_exact:
        return CheckPlan(interpolated, (), 0)
    seconds = _SHARE_OF_RUN * (rates.START + plan.seconds - plan.sample_seconds)
    pair = sightline_pair_seconds(kernel, stars, stars)
    at_least = _FEWEST_CLUSTERS * _cluster_seconds(_BUDGETS[0])
    if total <= _MOST_FOR_ONE_REFERENCE and _reference_seconds(total) <= max(seconds, 2 * at_least):
        judged = candidates[:_WITH_ONE_REFERENCE]
        xyz = np.vstack([judged, interpolated]) if points else judged
        return CheckPlan(xyz, (slice(0, len(judged)),), total, pair)
    # Of the affordable ways, the one with the largest references that still gives enough checks.
    for budget in reversed(_BUDGETS):
        size = budget / _STARS_FOR_EACH_CHECK * len(candidates) / total
        size = min(int(np.clip(size, 1, _MOST_IN_CLUSTER)), len(candidates))
        count = min(int(seconds / _cluster_seconds(budget)), _MOST_CLUSTERS)
        if count >= _FEWEST_CLUSTERS and count * size >= _ENOUGH_CHECKS:
            break
    count = max(count, _FEWEST_CLUSTERS)
    space = similarity_space(kernel, candidates)
    nearest = np.argsort(cdist(space[:count], space), axis=1, kind="stable")[:, :size]
    clusters = tuple(slice(n * size, (n + 1) * size) for n in range(len(nearest)))
    return CheckPlan(np.vstack([candidates[nearest.ravel()], interpolated]), clusters, budget, pair)


def _reference_seconds(
    stars: float, pair_seconds: float = _NEAR_PAIR, flop_seconds: float = rates.FLOP, checks: int = 0
) -> float:
    covariances = stars * (stars / 2 + 1.5 * checks) * pair_seconds
    return covariances + stars**2 * (stars / 3 + 4 * checks) * flop_seconds


def _cluster_seconds(
    budget: int, pair_seconds: float = _NEAR_PAIR, flop_seconds: float = rates.FLOP
) -> float:
    """A cluster is also solved with half the budget, to gauge the reference's own error."""
    return sum(_reference_seconds(stars, pair_seconds, flop_seconds) for stars in (budget, budget / 2))


def _stars_covered(stars: Array, targets: Targets) -> Array:
    """A sample of the stars; with a grid and no sky grid, of those in it, or failing that of its volume."""
    sample, grid = fair_sample(stars, _CANDIDATES), targets.find(Voxels)
    if grid is None or any(target.integrated for target in targets):
        return sample
    lower = np.array(grid.first) - grid.voxel / 2
    upper = lower + grid.voxel * np.array(grid.shape)
    inside = sample[np.all((sample > lower) & (sample < upper), axis=1)]
    if len(inside) >= min(_FEWEST_CANDIDATES, len(sample)):
        return inside
    return np.random.default_rng(0).uniform(lower, upper, (_CANDIDATES, 3))
