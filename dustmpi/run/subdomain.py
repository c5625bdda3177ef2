"""Solve one subdomain on a group of ranks, with the solver that the plan and the schedule name."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from functools import singledispatch
from typing import Any, NamedTuple

import numpy as np

from dustmpi.gaussian.iterative import spectrum
from dustmpi.gaussian.posterior import Fields, Posterior
from dustmpi.gaussian.robust import without_outliers
from dustmpi.gaussian.solver import Problem, Solver
from dustmpi.linalg.sorting import sort_stars
from dustmpi.model.observations import AnyObservations, Observations
from dustmpi.planning.job import Job
from dustmpi.planning.schedule import Assignment
from dustmpi.positive.gauss_newton import PositiveSolver
from dustmpi.positive.linearised import LinearisedSystem
from dustmpi.positive.planning import PositiveJob
from dustmpi.positive.posterior import PositivePosterior
from dustmpi.runtime import progress
from dustmpi.runtime.checkpoints import Checkpoints
from dustmpi.runtime.shared import Shared
from dustmpi.units import MAG_PER_ATTENUATION, Array


class OutlierVerdicts(NamedTuple):
    """For this rank's stars of a subdomain."""

    stars: Observations
    probability: Array


@dataclass(frozen=True)
class Solved(ABC):
    """A subdomain, ready to predict. Its methods are collective over its group."""

    job: Job
    outliers: OutlierVerdicts | None  # with robust noise
    facts: dict[str, Any]

    @abstractmethod
    def predict(self, xyz: Array, *, integrated: bool, samples: bool = True) -> Fields:
        """The fields of the map at (M, 3) positions."""


@dataclass(frozen=True)
class SolvedPositive(Solved):
    posterior: PositivePosterior

    def predict(self, xyz: Array, *, integrated: bool, samples: bool = True) -> Fields:
        return self.posterior.fields(xyz, samples=samples)


@dataclass(frozen=True)
class SolvedGaussian(Solved):
    stars: Shared[Observations]  # in the solver's order
    solver: Solver
    posterior: Posterior

    def predict(self, xyz: Array, *, integrated: bool, samples: bool = True) -> Fields:
        fields = self.posterior.fields(xyz, integrated=integrated, samples=samples)
        if "extinction_std" in fields:
            unresolved = self.job.plan.unresolved_variance(self.solver.problem.kernel, xyz)
            fields["extinction_std"] = np.hypot(
                fields["extinction_std"], MAG_PER_ATTENUATION * np.sqrt(unresolved)
            )
        return fields


@singledispatch
def solved(job: Job, assignment: Assignment, checkpoints: Checkpoints) -> AbstractContextManager[Solved]:
    """Collective over the team of `checkpoints`. Each kind of job registers its own way."""
    return solved_gaussian(job, assignment, checkpoints)


@contextmanager
def solved_gaussian(job: Job, assignment: Assignment, checkpoints: Checkpoints) -> Iterator[SolvedGaussian]:
    plan, prior = job.plan, job.model.prior
    stars = _sorted_members(job, job.stars, assignment)
    stars = stars.map(lambda own: replace(own, noise=plan.noise(prior.kernel, own)))
    problem = Problem(prior.kernel, stars, plan.cells, plan.assembled, plan.workload, checkpoints)
    with plan.solver.open(problem, assignment.layout) as solver:
        outliers = start = None
        if job.model.outliers.fraction:
            cleaned = without_outliers(solver, job.model.outliers)
            outliers = OutlierVerdicts(cleaned.stars.own, cleaned.outlier_probability)
            start = cleaned.weights
            solver.problem = replace(problem, shares=cleaned.stars)
        posterior = Posterior(solver, prior.mean_function, job.contents.seed, start)
        facts = {"stars": len(stars), "ranks": problem.team.size, **posterior.facts()}
        if outliers is not None:
            facts.pop("log_evidence", None)  # that of cleaned data is not the catalogue's
        if job.contents.spectrum:
            with progress.stage("spectrum"):
                facts["spectrum"] = spectrum.diagnose(solver, job.contents.spectrum)
        yield SolvedGaussian(job, outliers, facts, stars, solver, posterior)


@solved.register(PositiveJob)
@contextmanager
def _solved_positive(job: PositiveJob, assignment: Assignment, checkpoints: Checkpoints) -> Iterator[Solved]:
    model, plan, stars = job.model, job.plan, _sorted_members(job, job.stars, assignment)
    with LinearisedSystem(model.prior, stars, plan.cells.size, plan.workload.max_iterations) as system:
        solver = PositiveSolver(model, system)
        posterior = PositivePosterior(solver, plan.workload, job.contents.seed, checkpoints, job.start)
        facts = {"stars": len(stars), "ranks": stars.team.size, **posterior.facts()}
        outliers = OutlierVerdicts(solver.stars, posterior.outlier_probability)
        yield SolvedPositive(job, outliers if model.outliers.fraction else None, facts, posterior)


def _sorted_members(
    job: Job, stars: Shared[AnyObservations], assignment: Assignment
) -> Shared[AnyObservations]:
    """Those of the job's `stars` that a subdomain is solved with."""
    with progress.stage("sort stars"):
        if len(job.plan.subdomains) > 1:
            stars = stars.keep(job.members(assignment.subdomain))
        return sort_stars(job.model.prior.kernel, stars)
