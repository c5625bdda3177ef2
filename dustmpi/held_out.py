"""Predict each star's extinction from the other stars, with the solver that would make the map."""

import logging
import time
from dataclasses import replace

import numpy as np

from dustmpi.errors import DustError
from dustmpi.fitting import ResolvedModel
from dustmpi.inference.residuals import Residuals
from dustmpi.model import Measurements
from dustmpi.model.floors import drawn_residual
from dustmpi.models import Modelling
from dustmpi.planning import Job, OutputOptions
from dustmpi.planning.schedule import make_schedule
from dustmpi.planning.survey import MOST_SURVEYED, SAMPLED
from dustmpi.run.subdomain import solved
from dustmpi.run.work import solve_points
from dustmpi.runtime import Checkpoints, Resources, Shared, progress
from dustmpi.units import MAG_PER_ATTENUATION, Array

log = logging.getLogger(__name__)

DEFAULT_FOLDS = 5


def held_out(resolved: ResolvedModel, modelling: Modelling, folds: int | None = None) -> Residuals:
    """Of this rank's stars: k-fold, or with no `folds`, leave-one-out where that is exact. Collective."""
    # An error in a catalogue's offset or scale moves the map, and not what the map predicts for its stars.
    terms = resolved.model.likelihood.systematics.with_covariance(None)
    resolved = replace(resolved, model=resolved.model.with_likelihood(systematics=terms))
    likelihood, stars = resolved.model.likelihood, resolved.model.measurements(resolved.catalog)
    found = _in_map_units(stars, resolved, modelling, folds)
    _, scale, _, floor = terms.of(stars.own.origin)
    residual, std = scale * found.residual, scale * found.std
    limits, drawn = likelihood.is_limit(stars.own), residual.copy()
    drawn[limits] = drawn_residual(residual[limits], std[limits] ** 2, stars.own.row[limits])
    shift = drawn - residual + (floor - stars.own.extinction).clip(0)
    return replace(found, residual=drawn, std=std, imputed=shift)


def _in_map_units(
    stars: Shared[Measurements], resolved: ResolvedModel, modelling: Modelling, folds: int | None
) -> Residuals:
    if folds is None and resolved.model.likelihood.is_gaussian:
        with progress.stage("plan"):  # the diagonal of K⁻¹ costs about what a std at each star does
            points = stars.sample(MOST_SURVEYED).xyz
            job = _plan(resolved, stars, points, modelling, OutputOptions())
        if job.plan.solver.exact:
            return _leave_one_out(job, modelling)
    return _k_fold(stars, resolved, modelling, folds or DEFAULT_FOLDS)


def _plan(
    resolved: ResolvedModel,
    stars: Shared[Measurements],
    points: Array,
    modelling: Modelling,
    held: OutputOptions,
) -> Job:
    """The model and its start are those of all the stars."""
    plan = modelling.given.package.plan
    return plan(resolved.model, stars, points, modelling.method, held, resolved.start, modelling.machine)


def _leave_one_out(job: Job, modelling: Modelling) -> Residuals:
    """Each star in its own subdomain."""
    log.info("Leaving out one star at a time: %s.", job.plan)
    found, solve = np.zeros((len(job.stars.own), 2)), modelling.given.package.solve
    for number, subdomain in enumerate(job.plan.subdomains):
        modelling.checkpoints.offer()
        (group,) = make_schedule(job.plan, [number], len(job.stars), modelling.machine, Resources()).groups
        with (
            solved(solve, job, group.assignments[0], Checkpoints(job.stars.team)) as posterior,
            progress.stage("leave out"),
        ):
            stars, left_out = posterior.own_stars(), np.transpose(posterior.left_out().in_mag)
        inside = subdomain.core.distance_to(stars.xyz) == 0
        # A star on a face lies in two cores.
        latest = job.stars.add_up(np.asarray(stars.number)[inside], left_out[inside])
        found = np.where(latest[:, 1:] > 0, latest, found)
    return Residuals("leave-one-out", found[:, 0], np.sqrt(found[:, 1]))


def _k_fold(
    stars: Shared[Measurements], resolved: ResolvedModel, modelling: Modelling, folds: int
) -> Residuals:
    package, model, fold = modelling.given.package, resolved.model, _deal_folds(stars, folds)
    with progress.stage("plan"):  # the folds are alike, so the first one's plan serves them all
        points = model.possible_positions(stars.keep(fold == 0).sample(MOST_SURVEYED))[0].reshape(-1, 3)
        first = _plan(resolved, stars.keep(fold != 0), points, modelling, OutputOptions(integrated=True))
    subdomains = range(len(first.plan.subdomains))
    held = 2 * len(stars)  # as a fold copies them
    schedule = make_schedule(first.plan, subdomains, held, modelling.machine, Resources())
    log.info("Leaving out one of %d folds at a time, in the %s model: %s.", folds, model.name, first.plan)
    predicted, variance = np.zeros(len(fold)), MAG_PER_ATTENUATION**2 * model.noise_at_positions(stars.own)
    began = time.monotonic()
    for number in range(folds):
        modelling.checkpoints.offer()
        each = (time.monotonic() - began) / number if number else schedule.seconds
        log.info("  fold %d, about %s left", number + 1, progress.duration(each * (folds - number)))
        out = fold == number
        places, chances = model.possible_positions(stars.own.select(out))
        job, names = replace(first, stars=stars.keep(~out)), ("extinction", "extinction_std")
        mean, std = solve_points(package.solve, job, schedule, places.reshape(-1, 3), names).reshape(
            2, *places.shape[:2]
        )
        predicted[out] = chances @ mean
        variance[out] += chances @ (std**2 + (mean - chances @ mean) ** 2)
    residual = MAG_PER_ATTENUATION * model.likelihood.residual(stars.own, predicted / MAG_PER_ATTENUATION)
    return Residuals(f"{folds}-fold", residual, np.sqrt(variance), outliers=model.outliers)


def _deal_folds(stars: Shared[Measurements], folds: int) -> Array:
    """A random fold for each of this rank's stars. Repeats share one, or each would give the other away."""
    team = stars.team

    def deal(xyz: Array) -> Array:
        """Each rank is asked about one slab of x, and so can number the positions there in sorted order."""
        positions, position = np.unique(xyz, axis=0, return_inverse=True)
        if (count := team.total(len(positions))) < folds:
            raise DustError(f"{folds} folds need as many distinct stars, not {count}. Lower --folds.")
        deck = np.random.default_rng(0).permutation(np.resize(np.arange(folds, dtype=np.uint16), count))
        return deck[team.offset(len(positions)) + position.ravel()]

    edges = np.quantile(stars.sample(SAMPLED).xyz[:, 0], np.arange(1, team.size) / team.size)
    return team.ask(np.searchsorted(edges, stars.own.xyz[:, 0]), stars.own.xyz, deal)
