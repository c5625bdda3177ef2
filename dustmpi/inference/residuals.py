"""Predict each star's extinction from the other stars, with the solver that would make the map."""

import logging
import math
import time
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import ndtri

from dustmpi.catalog import Catalog
from dustmpi.domain.targets import Points, Targets
from dustmpi.errors import DustError
from dustmpi.model.options import AnyModel
from dustmpi.model.outliers import NO_OUTLIERS, Outliers
from dustmpi.planning.job import Job
from dustmpi.planning.options import Method
from dustmpi.planning.outputs import OutputOptions
from dustmpi.planning.prepare import prepare_job
from dustmpi.planning.schedule import make_schedule
from dustmpi.run.subdomain import solved_gaussian
from dustmpi.run.work import solve_points
from dustmpi.runtime import progress
from dustmpi.runtime.checkpoints import Checkpoints
from dustmpi.runtime.machine import Machine, Resources
from dustmpi.units import MAG_PER_ATTENUATION, Array

log = logging.getLogger(__name__)

DEFAULT_FOLDS = 5


@dataclass(frozen=True)
class Residuals:
    """How each star compares with its prediction when it is left out."""

    method: str
    residual: Array  # measured less predicted, mag
    std: Array  # of the residual, mag: the prediction's and the measurement's together
    outliers: Outliers = field(default=NO_OUTLIERS, kw_only=True)  # `std` is that of the other stars

    @property
    def z(self) -> Array:
        return self.residual / self.std

    @property
    def normal_scores(self) -> Array:
        """z; with robust noise, the value of a normal variable that is just as far out in its tail."""
        if not self.outliers.fraction:
            return self.z
        return np.sign(self.z) * -ndtri(self.outliers.tail(self.residual, self.std**2).clip(1e-300))

    @property
    def rms(self) -> float:
        return math.sqrt(np.mean(self.residual**2))

    @property
    def log_densities(self) -> Array:
        """For each star, the ln of the density per mag with which its extinction was predicted."""
        return self.outliers.log_density(self.residual, self.std**2)

    @property
    def log_predictive_density(self) -> float:
        """The mean of `log_densities`."""
        return float(np.mean(self.log_densities))

    def gain_over(self, other: "Residuals") -> tuple[float, float]:
        """How much higher the mean ln predictive density is than another model's, and the error of that."""
        gains = self.log_densities - other.log_densities
        return float(gains.mean()), float(gains.std() / math.sqrt(len(gains)))

    def spread_by_thirds(self) -> list[float]:
        """The rms of z among the stars of least, middling and greatest predicted variance."""
        thirds = np.array_split(self.normal_scores[np.argsort(self.std, kind="stable")], 3)
        return [math.sqrt(np.mean(z**2)) if len(z) else math.nan for z in thirds]


def left_out(
    catalog: Catalog,
    model: AnyModel,
    method: Method,
    machine: Machine,
    checkpoints: Checkpoints,
    folds: int | None = None,
) -> Residuals:
    """k-fold; but with no `folds`, a direct solve and Gaussian noise, leave one out. Collective."""
    if folds is None and not model.outliers.fraction:
        with progress.stage("plan"):  # the diagonal of K⁻¹ costs about what a std at each star does
            job = prepare_job(catalog, model, catalog.xyz, method, OutputOptions(), checkpoints.team)
        if job.plan.solver.exact:
            return _leave_one_out(job, machine, checkpoints)
    return _k_fold(catalog, model, method, machine, checkpoints, folds or DEFAULT_FOLDS)


def _leave_one_out(job: Job, machine: Machine, checkpoints: Checkpoints) -> Residuals:
    """The residual is (K⁻¹y)ₙ / (K⁻¹)ₙₙ, and its variance 1 / (K⁻¹)ₙₙ, in star n's own subdomain."""
    log.info("Leaving out one star at a time: %s.", job.plan)
    residual, std = np.zeros((2, len(job.stars)))
    for number, subdomain in enumerate(job.plan.subdomains):
        checkpoints.offer()
        (group,) = make_schedule(job.plan, [number], len(job.stars), machine, Resources()).groups
        with solved_gaussian(job, group.assignments[0], Checkpoints(checkpoints.team)) as solution:
            solver, stars = solution.solver, solution.stars.whole()
            excess = stars.excess[solver.rows, None]
            weights = checkpoints.team.concatenate(solver.solve(excess)[:, 0])
            with progress.stage("leave out"):
                precision = solver.inverse_diagonal()
        own = subdomain.core.distance_to(stars.xyz) == 0
        numbers = stars.select(own).number
        residual[numbers], std[numbers] = (weights / precision)[own], precision[own] ** -0.5
    return Residuals("leave-one-out", MAG_PER_ATTENUATION * residual, MAG_PER_ATTENUATION * std)


def _k_fold(
    catalog: Catalog, model: AnyModel, method: Method, machine: Machine, checkpoints: Checkpoints, folds: int
) -> Residuals:
    """A star that is listed twice has both rows in one fold, or each would give the other away."""
    positions, position = np.unique(catalog.xyz, axis=0, return_inverse=True)
    if len(positions) < folds:
        raise DustError(f"{folds} folds need as many distinct stars, not {len(positions)}. Lower --folds.")
    fold = np.random.default_rng(0).permutation(len(positions))[position.ravel()] % folds
    stars = model.observe(catalog)
    places, chances = stars.possible_positions()
    residual = np.zeros(len(catalog))
    variance = stars.noise * MAG_PER_ATTENUATION**2
    team, contents = checkpoints.team, OutputOptions(integrated=True)
    with progress.stage("plan"):  # the folds are alike, so the first one's plan serves them all
        points = places[:, fold == 0].reshape(-1, 3)
        first = prepare_job(catalog.select(fold != 0), model, points, method, contents, team)
    subdomains = range(len(first.plan.subdomains))
    held = 2 * len(catalog)  # stars, as a fold copies them
    schedule = make_schedule(first.plan, subdomains, held, machine, Resources())
    log.info("Leaving out one of %d folds at a time, in the %s model: %s.", folds, model.name, first.plan)
    began = time.monotonic()
    for number in range(folds):
        checkpoints.offer()
        each = (time.monotonic() - began) / number if number else schedule.seconds
        log.info("  fold %d, about %s left", number + 1, progress.duration(each * (folds - number)))
        out = fold == number
        targets = Targets((Points(places[:, out].reshape(-1, 3)),))
        job = replace(first.with_stars(stars.select(~out)), targets=targets)
        fields = solve_points(job, schedule, team)
        mean, std = (fields[name].reshape(len(chances), -1) for name in ("extinction", "extinction_std"))
        residual[out] = catalog.extinction[out] - chances @ mean
        variance[out] += chances @ (std**2 + (mean - chances @ mean) ** 2)
    return Residuals(f"{folds}-fold", residual, np.sqrt(variance), outliers=model.outliers)
