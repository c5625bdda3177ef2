"""The iterative solver as the planner sees it: its cost, and the ways for ranks to hold G."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import cast

import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

from dustmpi.cells.cost import CellCost, thinned
from dustmpi.cells.grid import GridKind
from dustmpi.cells.protocol import CellKind, DiscreteKind
from dustmpi.runtime import rates
from dustmpi.runtime.machine import Machine
from dustmpi.runtime.petsc import PetscScope
from dustmpi.solvers.cost import Estimate, Layout, ProblemSize, Workload
from dustmpi.solvers.iterative.solver import IterativeSolver
from dustmpi.solvers.protocol import Problem, Solver, SolverKind

_MONITOR_PRODUCTS = 3  # with K, in each solve, to probe the mean
_EXTINCTION_OVER_DENSITY = 1.3  # the cost of one target's
# Iterations to 0.01 σ, fitted on the trial disk: at least 13, and 10 more for each tenfold of the signal.
_FEWEST_ITERATIONS = 13.0
_ITERATIONS_PER_DECADE = 10.0
_HARMLESS_SIGNAL = 4000.0
_FIRST_ERROR = 50.0  # σ, from which the error falls geometrically
_PATCH_RADIUS = 0.45  # λ, of a local solve among sparse stars
_PATCHES_PER_ROOT_STAR = 7.0  # among crowded stars, their number grows as the square root of the stars'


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
        stars, columns = size.stars, 1 + workload.samples
        cells = cast(CellCost, size.cell_cost)  # as `accepts` demands
        pairs = cells.pairs if assembled else 0.0
        effort = 1

        set_up = stars * effort * rates.PRECONDITIONER_SET_UP + cells.set_up_seconds()
        set_up += pairs * rates.ASSEMBLED_ENTRY + workload.samples * cells.draw_seconds()
        iterations = _iterations(size, workload.tolerance) / math.sqrt(effort)
        products = (columns + workload.std) * (iterations + _MONITOR_PRODUCTS)
        product = pairs * rates.STORED_ENTRY if assembled else cells.convolution_seconds()
        product += 2 * cells.entries * rates.STORED_ENTRY + stars * rates.PRECONDITIONER_STEP
        target = _target_seconds(size, workload, cells)
        tracing = cells.tracing_seconds()

        private = stars * rates.TREE_STAR_BYTES + cells.cells * rates.SHARED_CELL_BYTES + rates.PETSC_BYTES
        covariance = pairs * rates.SPARSE_ENTRY_BYTES if assembled else cells.convolution_bytes()
        return Estimate(
            cells=cells.cells,
            pairs=pairs,
            seconds=set_up + products * product + size.targets * target,
            target_seconds=target,
            private_bytes=private + (stars + cells.cells) * columns * rates.FLOAT_BYTES,
            divided_bytes=stars * effort * rates.PRECONDITIONER_STAR_BYTES + covariance,
            matrix_bytes=cells.entries * rates.SPARSE_ENTRY_BYTES,
            by_fan=cells.fan_points is not None,
            tracing_seconds=None if tracing is None else 2 * products * tracing,
        )

    def least_seconds_when_split(self, stars: int, neighbours: float) -> float:
        """Its cost is in proportion to the stars, so overlapping subdomains only add to it."""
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


def _iterations(size: ProblemSize, tolerance: float) -> float:
    """They grow with the logarithm of the signal: what the data know about one volume of λ³."""
    kernel, some = size.kernel, thinned(size.star_sample)
    crowd = size.stars * float(np.mean(cdist(some, some) < kernel.scale_length))
    signal = crowd * size.precision * kernel.variance * kernel.scale_length**2
    usual = max(_FEWEST_ITERATIONS, _ITERATIONS_PER_DECADE * math.log10(1 + signal / _HARMLESS_SIGNAL))
    return usual * math.log(_FIRST_ERROR / tolerance) / math.log(_FIRST_ERROR / 0.01)


def _target_seconds(size: ProblemSize, workload: Workload, cells: CellCost) -> float:
    seconds = (1 + workload.samples) * cells.mean_seconds(size.target_sample, size.targets)
    seconds += workload.samples * rates.DRAW_ON_LATTICE
    if workload.std:
        seconds += rates.LOCAL_POINT + rates.LOCAL_PATCH * _patches(size) / max(size.targets, 1)
    if workload.integrated:
        seconds += _EXTINCTION_OVER_DENSITY * seconds + cells.integral_seconds()
    return seconds


def _patches(size: ProblemSize) -> float:
    """How many local solves the standard deviations take."""
    if not len(size.target_sample):
        return 0.0
    tree = cKDTree(size.target_sample)
    others = tree.count_neighbors(tree, _PATCH_RADIUS * size.kernel.scale_length) / tree.n - 1
    among_sparse_stars = size.targets / (1 + others * size.targets / tree.n)
    return min(size.targets, max(among_sparse_stars, _PATCHES_PER_ROOT_STAR * math.sqrt(size.stars)))
