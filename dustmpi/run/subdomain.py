"""Solve one subdomain on a group of ranks, with the solver that the plan and the schedule name."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dustmpi.planning.job import Job
from dustmpi.planning.schedule import Assignment
from dustmpi.runtime import progress
from dustmpi.runtime.checkpoints import Checkpoints
from dustmpi.solvers.iterative import spectrum
from dustmpi.solvers.merging import similarity_order
from dustmpi.solvers.posterior import Fields, Posterior
from dustmpi.solvers.protocol import Problem, Solver
from dustmpi.units import MAG_PER_ATTENUATION, Array


@dataclass(frozen=True)
class Solved:
    """A subdomain, ready to predict. Its methods are collective over its group."""

    job: Job
    members: Array  # the indices of its stars in the job, in the solver's order
    solver: Solver
    posterior: Posterior
    facts: dict[str, Any]

    def predict(self, xyz: Array, *, integrated: bool, samples: bool = True) -> Fields:
        """The fields of the map at (M, 3) positions."""
        fields = self.posterior.fields(xyz, integrated=integrated, samples=samples)
        if "extinction_std" in fields:
            unresolved = self.job.plan.unresolved_variance(self.solver.problem.kernel, xyz)
            fields["extinction_std"] = np.hypot(
                fields["extinction_std"], MAG_PER_ATTENUATION * np.sqrt(unresolved)
            )
        return fields


@contextmanager
def solved(job: Job, assignment: Assignment, checkpoints: Checkpoints) -> Iterator[Solved]:
    """Collective over the team of `checkpoints`."""
    plan, prior = job.plan, job.model.prior
    with progress.stage("sort stars"):
        members = plan.subdomains[assignment.subdomain].core.members(job.stars.xyz, plan.padding)
        members = members[similarity_order(prior.kernel, job.stars.xyz[members])]
    stars = job.stars.select(members)
    stars = replace(stars, noise=plan.noise(prior.kernel, stars))
    problem = Problem(prior.kernel, stars, plan.cells, plan.assembled, plan.workload, checkpoints)
    with plan.solver.open(problem, assignment.layout) as solver:
        posterior = Posterior(solver, prior.mean_function, job.contents.seed)
        facts = {"stars": len(members), "ranks": problem.team.size, **posterior.facts()}
        if job.contents.spectrum:
            with progress.stage("spectrum"):
                facts["spectrum"] = spectrum.diagnose(solver, job.contents.spectrum)
        yield Solved(job, members, solver, posterior, facts)
