"""What a solver must provide.

A `SolverKind` is the choice that a plan makes: it knows its cost, and opens a `Solver` for a `Problem`.
"""

import math
from abc import ABC, abstractmethod
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from dustmpi.gaussian.cells.cost import SightlineCost
from dustmpi.gaussian.cells.protocol import CellKind, Sightlines
from dustmpi.model import Kernel, Observations
from dustmpi.model.draws import Draw
from dustmpi.planning.cost import Estimate, Layout, ScheduledSolver, Workload
from dustmpi.runtime import Checkpoints, Shared, Team
from dustmpi.units import Array

_UNIT_COLUMNS = 512  # solved at a time for the diagonal of K⁻¹


@dataclass(frozen=True)
class Problem:
    """One subdomain's system K = G C_J Gᵀ + V."""

    kernel: Kernel
    shares: Shared[Observations]  # from `sort_stars`, among the team that solves it
    cells: CellKind
    assembled: bool  # whether C_J is stored
    workload: Workload
    checkpoints: Checkpoints

    @property
    def team(self) -> Team:
        return self.checkpoints.team

    @cached_property
    def stars(self) -> Observations:
        """All of them, on every rank, for work that can afford that. The first use is collective."""
        return self.shares.whole()

    def sightlines_to(self, ends: Array) -> Sightlines:
        return self.cells.sightlines(self.kernel, ends)


class Solver(ABC):
    """Applies K⁻¹. Each rank holds the `rows` of any array over the stars. Every method is collective."""

    problem: Problem
    rows: slice

    @abstractmethod
    def solve(self, block: Array, start: Array | None = None) -> Array:
        """The weights K⁻¹ block, for S columns at once. `start` is a guess at them, for those who iterate."""

    @abstractmethod
    def integrate_draw(self, draw: Draw) -> Array:
        """The stars' attenuations in a field drawn from the prior."""

    @abstractmethod
    def coefficients(self, weights: Array) -> Array:
        """The weights in the form that `predict` takes, still with a column for each."""

    @abstractmethod
    def predict(
        self, coefficients: Array, xyz: Array, integrated: tuple[bool, ...], *, variance: bool
    ) -> tuple[Array, Array]:
        """qᵀ weights, (Q, M, S), and the posterior variance or zeros, (Q, M), at M positions.

        Each of the Q quantities is ρ or, where `integrated`, its integral from the Sun. Every rank gives the
        same positions, and gets the same values.
        """

    @abstractmethod
    def facts(self) -> dict[str, Any]:
        """Plain values about the solves so far, and how exact they are, for the map's record."""

    def inverse_diagonal(self) -> Array:
        """The diagonal of K⁻¹, which gives leave-one-out residuals in closed form."""
        count = len(self.problem.shares)
        mine = np.arange(count)[self.rows]
        diagonal = np.zeros(len(mine))
        for first in range(0, count, _UNIT_COLUMNS):
            unit = mine[:, None] == np.arange(first, min(first + _UNIT_COLUMNS, count))
            diagonal += np.sum(self.solve(unit.astype(float)), axis=1, where=unit)
        return diagonal


@dataclass(frozen=True)
class ProblemSize:
    """A subdomain as the cost model sees it: its counts, and fair samples of its positions."""

    kernel: Kernel
    cells: CellKind
    stars: int
    star_sample: Array
    precision: float  # the mean of 1 / V
    targets: float  # points and voxels
    target_sample: Array
    rays: float  # those of the targets that also hold the extinction
    ray_sample: Array

    @cached_property
    def cell_cost(self) -> SightlineCost:
        return self.cells.cost(self.kernel, self.star_sample, self.stars)

    @cached_property
    def ray_cost(self) -> SightlineCost:
        """That of the sightlines to the targets, if there are any."""
        return self.cells.cost(self.kernel, self.ray_sample, math.ceil(self.rays))

    @property
    def ray_share(self) -> float:
        return min(self.rays / max(self.targets, 1), 1)


class SolverKind(ScheduledSolver):
    needs_petsc: ClassVar[bool]
    default_cells: ClassVar[tuple[type[CellKind], ...]]  # the preferred first

    @abstractmethod
    def accepts(self, cells: type[CellKind]) -> bool:
        """Whether it works with such cells."""

    @abstractmethod
    def estimate(self, size: ProblemSize, workload: Workload, *, assembled: bool) -> Estimate:
        """The cost of one subdomain."""

    @abstractmethod
    def least_seconds_when_split(self, stars: int, neighbours: float) -> float:
        """A floor on the time of any set of subdomains, if a star has so many `neighbours` within λ.

        Infinite if splitting cannot save time.
        """

    @abstractmethod
    def open(self, problem: Problem, layout: Layout) -> AbstractContextManager[Solver]:
        """Collective."""
