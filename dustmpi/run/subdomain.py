"""Solve one subdomain on a group of ranks, and what that gives under any model."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

from dustmpi.domain.regions import Selection
from dustmpi.domain.targets import Checks, Target
from dustmpi.linalg.sorting import sort_stars
from dustmpi.maps.node_fields import Fields
from dustmpi.model import LeftOut, Measurements
from dustmpi.planning import Job
from dustmpi.planning.schedule import Assignment
from dustmpi.runtime import Checkpoints, Shared, progress
from dustmpi.units import Array


class Posterior(ABC):
    """A subdomain, ready to predict. Its methods are collective over its group."""

    outlier_probability: Array | None = None  # of `own_stars`, with robust noise

    @abstractmethod
    def fields(self, xyz: Array, *, integrated: bool, samples: bool = True) -> Fields:
        """The density at (M, 3) positions and, if `integrated`, the extinction to them, in mag.

        Every rank gives the same positions, and gets the same values.
        """

    def fields_of(self, target: Target, indices: Selection, counts: Array, *, integrated: bool) -> Fields:
        """Those of a target, at the positions among some `indices` where this subdomain `counts`."""
        xyz, samples = target.positions(indices)[counts], target.group != Checks.group
        return self.fields(xyz, integrated=integrated or target.integrated, samples=samples)

    @abstractmethod
    def own_stars(self) -> Measurements:
        """Those that this rank solved for."""

    @abstractmethod
    def left_out(self) -> LeftOut:
        """Of those stars."""

    @abstractmethod
    def facts(self) -> dict[str, Any]:
        """The number of `stars`, and other plain values about the solve, for the map's record."""


# A model's `solve`.
Solve = Callable[[Job, Shared[Measurements], Assignment, Checkpoints], AbstractContextManager[Posterior]]


def solved(
    solve: Solve, job: Job, assignment: Assignment, checkpoints: Checkpoints
) -> AbstractContextManager[Posterior]:
    """Collective over the team of `checkpoints`, which shares the job's stars."""
    with progress.stage("sort stars"):
        stars = (
            job.stars.keep(job.members(assignment.subdomain)) if len(job.plan.subdomains) > 1 else job.stars
        )
        stars = sort_stars(job.model.sorting_kernel(stars), stars)
    return solve(job, stars, assignment, checkpoints)
