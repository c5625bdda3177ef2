"""The positions at which a map is checked, and the reference solves for them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from dustmpi.domain.targets import Points, Targets
from dustmpi.gaussian.cells.cost import sightline_pair_seconds
from dustmpi.gaussian.model import GaussianModel
from dustmpi.gaussian.pricing import GaussianPlan
from dustmpi.gaussian.reference import Reference, stars_near
from dustmpi.linalg.similarity import similarity_space
from dustmpi.model.kernel import Kernel
from dustmpi.model.observations import Measurements
from dustmpi.planning.checks import stars_covered
from dustmpi.planning.survey import SAMPLED, fair_sample
from dustmpi.runtime import pace, progress, rates
from dustmpi.runtime.shared import Shared
from dustmpi.units import MAG_PER_ATTENUATION, Array, distance_of

_SHARE_OF_RUN = 0.08  # of the forecast time without any samples, for the reference solves
_UNITS = np.array([[1.0], [MAG_PER_ATTENUATION]])  # of the density and the extinction, as the map has them
_MEDIAN_OF_UNIT_NORMAL = 0.6745  # of its absolute value
_NEAR_PAIR = 2 * rates.TABLE_LOOK_UP  # they are sized at this rate, so a wide field gets none the fewer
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
    kernel: Kernel, stars: Array, targets: Targets, plan: GaussianPlan, total: int | None = None
) -> CheckPlan:
    """A map's error is judged at its points if it has any, and otherwise at the stars that it covers.

    If `stars` are only a sample, give the `total`.
    """
    total = total or len(stars)
    points = targets.find(Points)
    at_stars = stars_covered(stars, targets)
    candidates = fair_sample(points.xyz, SAMPLED) if points else at_stars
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


def reference_values(checks: CheckPlan, model: GaussianModel, stars: Shared[Measurements]) -> dict[str, Any]:
    """What the checks should hold, as plain values. Each is a pair: density, extinction. Collective.

    A reference that merges distant stars errs a little. A second one with half as many shows how much.
    """
    prior, team = model.prior, stars.team
    if not checks.clusters:
        return {}
    xyz = checks.xyz[: checks.clusters[-1].stop]
    mean, std, rougher = values = np.zeros((3, 2, len(xyz)))
    with progress.stage("reference solves"):
        near = stars_near(prior.kernel, stars, xyz[[cluster.start for cluster in checks.clusters]])
        if mine := checks.clusters[team.rank :: team.size]:
            reference = Reference(prior.kernel, model.observe(near))
        for cluster in mine:
            local = reference.around(xyz[cluster], checks.budget)
            mean[:, cluster] = rougher[:, cluster] = local.mean(xyz[cluster])
            std[:, cluster] = np.sqrt(local.variance(xyz[cluster]).clip(1e-300))
            if checks.budget < len(stars):
                rougher[:, cluster] = reference.around(xyz[cluster], checks.budget // 2).mean(xyz[cluster])
        team.sleeping_barrier()
    mean, std, rougher = team.sum(values)
    prior_mean = np.array([prior.mean_function.density(xyz), prior.mean_function.attenuation(xyz)])
    # Halving its stars about doubles a reference's squared error. A median ignores the few that it ruins.
    own_error = np.median(np.abs(rougher - mean) / std, axis=1) / _MEDIAN_OF_UNIT_NORMAL
    return {
        "mean": (_UNITS * (prior_mean + mean)).tolist(),
        "std": (_UNITS * std).tolist(),
        "own_error": own_error.tolist(),
    }
