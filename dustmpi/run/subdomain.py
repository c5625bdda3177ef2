"""Solve one subdomain on a group of ranks, with the solver that the plan and the schedule name."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from dustmpi.planning.job import Job
from dustmpi.planning.schedule import Assignment
from dustmpi.runtime import progress
from dustmpi.runtime.checkpoints import Checkpoints
from dustmpi.runtime.petsc import PetscScope
from dustmpi.runtime.ranks import ALONE
from dustmpi.solvers.direct.dense import DenseSolver
from dustmpi.solvers.direct.scalapack import ScalapackSolver
from dustmpi.solvers.iterative import spectrum
from dustmpi.solvers.iterative.solver import Iteration, IterativeSolver
from dustmpi.solvers.merging import similarity_order
from dustmpi.solvers.posterior import Fields, Posterior
from dustmpi.solvers.protocol import Problem, Solver
from dustmpi.units import Array


@dataclass(frozen=True)
class Solved:
    """A subdomain, ready to predict. Its methods are collective over its group."""

    job: Job
    members: Array  # the indices of its stars in the job, in the solver's order
    solver: Solver
    posterior: Posterior
    facts: dict[str, Any]

    def predict(self, xyz: Array) -> Fields:
        """All that the map is to hold, at (M, 3) positions."""
        std = not self.job.contents.mean_only
        fields = self.posterior.density(xyz, std=std)
        return fields | self.posterior.extinction(xyz, std=std) if self.job.contents.integrated else fields


@contextmanager
def solved(job: Job, assignment: Assignment, checkpoints: Checkpoints) -> Iterator[Solved]:
    """Collective over the team of `checkpoints`."""
    plan, contents, team = job.plan, job.contents, checkpoints.team
    with progress.stage("sort stars"):
        members = plan.subdomains[assignment.subdomain].core.members(job.stars.xyz, job.prior.scale_length)
        members = members[similarity_order(job.prior, job.stars.xyz[members])]
    assembled = plan.covariance == "assembled"
    problem = Problem(
        job.prior, job.stars.select(members), plan.cells, plan.cell_size, assembled, team, checkpoints
    )
    iteration = Iteration(
        job.method.tolerance,
        job.method.max_iterations,
        job.method.deflate,
        assignment.store_rays,
        contents.integrated,
        contents.samples,
    )
    with ExitStack() as stack:
        solver: Solver
        if plan.solver == "iterative":
            solver = IterativeSolver(problem, stack.enter_context(PetscScope(team)), iteration)
        elif assignment.layout == "scalapack":
            solver = ScalapackSolver(problem, stack.enter_context(PetscScope(team)))
        else:
            node = stack.enter_context(team.node()) if assignment.layout == "shared" else ALONE
            solver = stack.enter_context(DenseSolver.open(problem, node))
        posterior = Posterior(problem, solver, samples=contents.samples, seed=contents.seed)
        if isinstance(solver, IterativeSolver) and not contents.mean_only:
            with progress.stage("check standard deviations"):
                solver.check_variances()
        facts = {"stars": len(members), "ranks": team.size, **posterior.facts}
        if contents.spectrum:
            iterative = solver if isinstance(solver, IterativeSolver) else None
            with progress.stage("spectrum"), PetscScope(team) as scope:
                iterative = iterative or IterativeSolver(problem, scope, iteration)
                stars, system = problem.stars.select(iterative.mine), iterative.operators.system
                facts["spectrum"] = spectrum.diagnose(
                    scope, system, stars.noise, stars.row, iterative.solve_rows, contents.spectrum
                )
        yield Solved(job, members, solver, posterior, facts)


def points_of(job: Job, subdomain: int) -> tuple[Array, Array]:
    """The indices of the points at which a subdomain's prediction counts, and its weight at each."""
    if job.targets.points is None:
        return np.empty(0, np.int64), np.empty(0)
    weight = job.plan.subdomains[subdomain].core.weight(job.targets.points, job.prior.scale_length)
    return np.flatnonzero(weight), weight[weight != 0]
