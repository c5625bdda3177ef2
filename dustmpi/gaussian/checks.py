"""The positions at which a map is checked, and the reference solves for them."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtri

from dustmpi.domain.targets import Points, Targets
from dustmpi.gaussian.cells.cost import sightline_pair_seconds
from dustmpi.gaussian.model import GaussianModel
from dustmpi.gaussian.pricing import GaussianPlan
from dustmpi.gaussian.reference import Reference, stars_near
from dustmpi.linalg.similarity import similarity_space
from dustmpi.model import Kernel, Measurements
from dustmpi.planning.survey import SAMPLED, fair_sample, stars_covered
from dustmpi.runtime import Shared, pace, progress, rates
from dustmpi.units import MAG_PER_ATTENUATION, Array, distance_of

# Of the forecast time without samples. Small solves fall short of the rates, so they take up to a tenth.
_SHARE_OF_RUN = 0.03
_SCATTERED = 160  # checks at stars, which measure the interpolation
_CLUSTERS, _MOST_IN_CLUSTER = 64, 4  # of the checks that measure the solve
_STARS_FOR_EACH_CHECK = 8  # a cluster may span one part in so many of its reference's stars
_BUDGETS = np.geomspace(400, 4000, 13).round()  # stars and pseudo-stars in a reference
_UNITS = np.array([[1.0], [MAG_PER_ATTENUATION]])  # of the density and the extinction, as the map has them


@dataclass(frozen=True, eq=False)
class CheckPlan:
    xyz: Array  # (M, 3)
    clusters: tuple[slice, ...] = ()  # runs of them that share a reference; none if the plan is exact
    budget: int = 0  # the stars and pseudo-stars in each reference
    pair_seconds: float = 0.0  # for an entry of their K

    def seconds_at(self, pair_seconds: float, flop_seconds: float) -> float:
        """On one core. Where there are several clusters, each is also solved with half the budget."""
        checks = np.array([cluster.stop - cluster.start for cluster in self.clusters])
        stars = self.budget / np.array([[1], [2]] if len(checks) > 1 else [[1]])
        pairs, flops = stars * (stars / 2 + 3 * checks), stars**2 * (stars / 3 + 2 * checks)
        return float(np.sum(pairs * pair_seconds + flops * flop_seconds))

    @property
    def seconds(self) -> float:
        """On one core of this machine."""
        return self.seconds_at(
            self.pair_seconds * pace.slowness("direct"), rates.FLOP * pace.slowness(pace.LAPACK)
        )

    @property
    def bytes(self) -> float:
        """For K, and for the two rows of q of each check, which are held twice."""
        return rates.FLOAT_BYTES * self.budget * (self.budget + 4 * len(self.xyz))


def plan_checks(kernel: Kernel, stars: Array, targets: Targets, plan: GaussianPlan, total: int) -> CheckPlan:
    """A map's error is judged at its points if it has any, and otherwise at the stars that it covers.

    The references are the largest that their share of the run affords: best of all, one that holds every
    star. `stars` are a sample of the `total`.
    """
    points, at_stars = targets.find(Points), stars_covered(stars, targets)
    scattered = at_stars[: _SCATTERED * (len(targets) > len(points or ()))]
    if plan.is_exact:
        return CheckPlan(scattered)
    candidates = fair_sample(points.xyz, SAMPLED) if points else at_stars
    candidates = candidates[distance_of(candidates) > 0] if distance_of(candidates).any() else at_stars
    pair, space = sightline_pair_seconds(kernel, stars, stars), similarity_space(kernel, candidates)
    nearest = np.argsort(cdist(space[:_CLUSTERS], space), axis=1, kind="stable")[:, :_MOST_IN_CLUSTER]

    def in_clusters(budget: int) -> CheckPlan:
        members = nearest[:, : max(int(budget / _STARS_FOR_EACH_CHECK * len(candidates) / total), 1)]
        clusters = tuple(slice(*ends) for ends in pairwise(range(0, members.size + 1, members.shape[1])))
        return CheckPlan(np.vstack([candidates[members.ravel()], scattered]), clusters, budget, pair)

    ways = [in_clusters(int(budget)) for budget in _BUDGETS]
    if total <= _BUDGETS[-1]:
        judged = candidates[: _CLUSTERS * _MOST_IN_CLUSTER]
        xyz = np.vstack([judged, scattered]) if points else judged
        ways.append(CheckPlan(xyz, (slice(0, len(judged)),), total, pair))
    # They are priced as if their sightlines never parted, so that a wide field gets none the smaller.
    costs = [way.seconds_at(2 * rates.TABLE_LOOK_UP, rates.FLOP) for way in ways]
    allowed = max(_SHARE_OF_RUN * (rates.START + plan.seconds - plan.sample_seconds), costs[0])
    return [way for way, cost in zip(ways, costs, strict=True) if cost <= allowed][-1]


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
    own_error = np.median(np.abs(rougher - mean) / std, axis=1) / ndtri(0.75)
    return {
        "mean": (_UNITS * (prior_mean + mean)).tolist(),
        "std": (_UNITS * std).tolist(),
        "own_error": own_error.tolist(),
    }
