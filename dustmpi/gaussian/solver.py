"""What a solver must provide.

A `SolverKind` is the choice that a plan makes: it knows its cost, and opens a `Solver` for a `Problem`.
"""

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Protocol

import numpy as np

from dustmpi.gaussian.cells.protocol import CellKind, Sightlines
from dustmpi.model.draws import Draw
from dustmpi.model.kernel import Kernel
from dustmpi.model.observations import Observations
from dustmpi.planning.cost import Estimate, Layout, ProblemSize, Workload
from dustmpi.runtime.checkpoints import Checkpoints
from dustmpi.runtime.machine import Machine
from dustmpi.runtime.ranks import Team
from dustmpi.runtime.shared import Shared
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


class Predictor(Protocol):
    def __call__(self, xyz: Array, *, integrated: bool, variance: bool) -> tuple[Array, Array]:
        """qᵀ weights, (M, S), and the posterior variance or zeros, of ρ at `xyz` or its integral to there.

        Collective: every rank gives the same positions, and gets the same values.
        """


class JointPredictor(Protocol):
    def __call__(
        self, xyz: Array, integrated: tuple[bool, ...], *, variance: bool, columns: slice = slice(None)
    ) -> tuple[Array, Array]:
        """What a `Predictor` gives for each of `integrated`, stacked, for some `columns` of the weights."""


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
    def predictor(self, weights: Array) -> Predictor:
        """The function that predicts with these weights."""

    def joint_predictor(self, weights: Array) -> JointPredictor:
        """A solver overrides this if density and attenuation cost less together than apart."""
        predict = self.predictor(weights)

        def jointly(
            xyz: Array, integrated: tuple[bool, ...], *, variance: bool, columns: slice = slice(None)
        ) -> tuple[Array, Array]:
            each = [predict(xyz, integrated=kind, variance=variance) for kind in integrated]
            return np.array([pair[0][:, columns] for pair in each]), np.array([pair[1] for pair in each])

        return jointly

    @abstractmethod
    def facts(self) -> dict[str, Any]:
        """Plain values about the solves so far, and how exact they are, for the map's record."""

    def inverse_diagonal(self) -> Array:
        """The whole diagonal of K⁻¹, which gives leave-one-out residuals in closed form."""
        count = len(self.problem.shares)
        mine = np.arange(count)[self.rows]
        diagonal = np.zeros(len(mine))
        for first in range(0, count, _UNIT_COLUMNS):
            unit = mine[:, None] == np.arange(first, min(first + _UNIT_COLUMNS, count))
            diagonal += np.sum(self.solve(unit.astype(float)), axis=1, where=unit)
        return self.problem.team.concatenate(diagonal)


class SolverKind(ABC):
    name: ClassVar[str]  # after --solver
    exact: ClassVar[bool]  # whether it solves to rounding, and gives exact standard deviations
    needs_petsc: ClassVar[bool]
    default_cells: ClassVar[tuple[type[CellKind], ...]]  # the preferred first
    most_stars: ClassVar[int]  # in a subdomain, where splitting can keep it so
    threaded_share: ClassVar[float]  # of its work, the part that a rank's threads divide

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
    def layouts(self, cost: Estimate, ranks: int, machine: Machine, factorization: str) -> list[Layout]:
        """The ways for a group of ranks to hold a subdomain, the fastest first."""

    @abstractmethod
    def open(self, problem: Problem, layout: Layout) -> AbstractContextManager[Solver]:
        """Collective."""

    def __str__(self) -> str:
        return self.name
