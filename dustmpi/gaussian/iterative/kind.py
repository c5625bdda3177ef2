"""The iterative solver as the planner sees it: its cost, and the ways for ranks to hold G."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

from dustmpi.gaussian.cells.grid import GridKind
from dustmpi.gaussian.cells.protocol import CellKind, DiscreteKind
from dustmpi.gaussian.iterative import forecast
from dustmpi.gaussian.iterative.solver import IterativeSolver
from dustmpi.gaussian.solver import Problem, ProblemSize, Solver, SolverKind
from dustmpi.planning.cost import Estimate, Layout, Workload
from dustmpi.runtime.machine import Machine
from dustmpi.runtime.petsc import PetscScope


class IterativeKind(SolverKind):
    name = "iterative"
    exact = False
    needs_petsc = True
    default_cells = (GridKind,)
    most_stars = 40_000_000  # within reach of one node
    threaded_share = 0.6

    def accepts(self, cells: type[CellKind]) -> bool:
        return issubclass(cells, DiscreteKind)

    def estimate(self, size: ProblemSize, workload: Workload, *, assembled: bool) -> Estimate:
        return forecast.estimate(size, workload, assembled=assembled)

    def least_seconds_when_split(self, stars: int, neighbours: float) -> float:
        """Its cost is in proportion to the stars and the volume, so overlaps only add to it."""
        return math.inf

    def layouts(self, cost: Estimate, ranks: int, machine: Machine, factorization: str) -> list[Layout]:
        without_matrix = cost.private_bytes + cost.divided_bytes / ranks
        if cost.by_fan:
            return [Layout("fan", cost.seconds, without_matrix, "the stars share a fan of rays")]
        layouts = [Layout("stored", cost.seconds, without_matrix + cost.matrix_bytes / ranks)]
        if cost.tracing_seconds is not None:
            remark = "G is matrix-free, to fit the memory"
            layouts.append(Layout("traced", cost.seconds + cost.tracing_seconds, without_matrix, remark))
        return layouts

    @contextmanager
    def open(self, problem: Problem, layout: Layout) -> Iterator[Solver]:
        with PetscScope(problem.team) as scope:
            yield IterativeSolver(problem, scope, layout.name)
