"""The iterative solver as the planner sees it: its cost, and the ways for ranks to hold G."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import cast

import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

from dustmpi.gaussian.cells.cost import CellCost, sightline_pair_seconds, thinned
from dustmpi.gaussian.cells.grid import GridKind
from dustmpi.gaussian.cells.protocol import CellKind, DiscreteKind
from dustmpi.gaussian.iterative.pseudo_stars import expected_members
from dustmpi.gaussian.iterative.solver import FINEST, NO_LOSS, IterativeSolver, column_runs
from dustmpi.gaussian.iterative.variance import PSEUDO_STARS
from dustmpi.gaussian.iterative.vecchia import Effort
from dustmpi.gaussian.solver import Problem, ProblemSize, Solver, SolverKind
from dustmpi.planning import Estimate, Layout, Workload
from dustmpi.planning.cost import PIECE_SECONDS
from dustmpi.runtime import Machine, rates
from dustmpi.runtime.lanes import LANES
from dustmpi.runtime.petsc import PetscScope
from dustmpi.units import Array, distance_of

_OTHER_PRODUCTS = 5  # with K, in each solve: to try single precision, to probe the mean and to predict
# Iterations to 0.01 σ, fitted on the trial disk: at least 11, and 19 at the signal of 200,000 stars there.
_FEWEST_ITERATIONS = 11.0
_USUAL_ITERATIONS = 19.0
_USUAL_SIGNAL = 3.2e5
_FOR_EXTINCTION = 1.5  # times as many, if it too must converge
_FIRST_ERROR = 50.0  # σ, from which the error falls geometrically
_PARTED_IN_PATCH = 0.7  # sightlines in a local solve part by λ this often, against any two of the stars
_SET_UP_IN_COLUMNS = 4.0  # the sums along the targets' sightlines cost as much as this many more columns
_PATCHES_PER_ROOT_STAR = 5.0  # among crowded stars, their number grows as the square root of the stars'
_NEIGHBOURS = 6  # in the sample, whose distance gives the density of the stars
# What a block of LANES columns costs, against a single column.
_BLOCK_OF_STORED = 3.0
_BLOCK_OF_FAN = 8.0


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
        stars, cells = size.stars, cast(CellCost, size.cell_cost)
        blur = cast(DiscreteKind, size.cells).blur
        pairs = cells.pairs if assembled else 0.0
        effort = Effort.worth_it(stars, 1 + workload.samples)
        pseudo_stars = _pseudo_stars(size, effort.merge_limit, 0.0)
        tree = _pseudo_stars(size, NO_LOSS, FINEST * blur) if workload.std else pseudo_stars
        pseudo_stars *= effort.cost
        widths = [run.stop - run.start for run in column_runs(1 + workload.samples, max(stars, 1))]
        products = _iterations(size, workload.tolerance) + _OTHER_PRODUCTS

        seconds = stars * rates.STAR_SET_UP + pseudo_stars * rates.PSEUDO_STAR_SET_UP
        seconds += pairs * rates.ASSEMBLED_ENTRY + workload.samples * cells.draw_seconds()
        if cells.fan_points is None:
            seconds += cells.set_up_seconds()
        for width in widths + [1] * workload.std:  # one more solve checks the standard deviations
            seconds += products * _iteration_seconds(cells, pairs, pseudo_stars, width)
        target = _target_seconds(size, workload, cells)

        private = rates.PETSC_BYTES + tree * rates.TREE_STAR_BYTES
        private += cells.cells * (rates.SHARED_CELL_BYTES + (1 + workload.samples) * rates.FLOAT_BYTES)
        divided = pseudo_stars * rates.PSEUDO_STAR_BYTES
        divided += (stars + cells.cells / 2) * max(widths) * rates.ITERATED_BYTES
        divided += stars * (rates.OWN_STAR_BYTES + 2 * workload.samples * rates.FLOAT_BYTES)
        divided += pairs * rates.SPARSE_ENTRY_BYTES if assembled else cells.convolution_bytes()
        divided += _ray_bytes(size, target)
        tracing = cells.tracing_seconds()
        return Estimate(
            cells=cells.cells,
            pairs=pairs,
            seconds=seconds + size.targets * target,
            target_seconds=target,
            private_bytes=private,
            divided_bytes=divided,
            matrix_bytes=cells.entries * rates.SPARSE_ENTRY_BYTES,
            tracing_seconds=None
            if tracing is None
            else 2 * products * (sum(widths) + workload.std) * tracing,
            by_fan=cells.fan_points is not None,
        )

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


def _iteration_seconds(cells: CellCost, pairs: float, pseudo_stars: float, columns: int) -> float:
    def passes(block: float) -> float:
        """How many single columns the block is worth, if one that fills the lanes is worth so many."""
        return columns // LANES * block + min(columns % LANES, block)

    seconds = columns * cells.stars * rates.ITERATED_STAR
    seconds += passes(_BLOCK_OF_STORED) * (pseudo_stars * rates.PSEUDO_STAR_STEP + pairs * rates.STORED_ENTRY)
    if not pairs:
        seconds += columns * cells.convolution_seconds()
    if cells.fan_points is None:
        return seconds + 2 * passes(_BLOCK_OF_STORED) * cells.entries * rates.STORED_ENTRY
    sweep = cells.fan_points * rates.FAN_POINT + cells.stars * rates.FAN_STAR
    return seconds + 2 * passes(_BLOCK_OF_FAN) * sweep


def _pseudo_stars(size: ProblemSize, signal: float, finest: float) -> float:
    sample, some = size.star_sample, thinned(size.star_sample)
    if len(sample) <= _NEIGHBOURS:
        return size.stars
    density = _density(sample, size.stars)
    members = expected_members(size.kernel, distance_of(some), density, size.precision, signal, finest)
    return size.stars * float(np.mean(1 / members))


def _density(sample: Array, count: float) -> Array:
    """The number to a pc³ of `count` positions, around each of a `thinned` sample of them."""
    radius = np.maximum(cKDTree(sample).query(thinned(sample), [1 + _NEIGHBOURS])[0][:, 0], 1e-6)
    return count * (_NEIGHBOURS - 1) / len(sample) / (4 / 3 * np.pi * radius**3)


def _iterations(size: ProblemSize, tolerance: float) -> float:
    """They grow as the cube root of the signal: what the data know about one volume of λ³."""
    kernel, some = size.kernel, thinned(size.star_sample)
    crowd = size.stars * float(np.mean(cdist(some, some) < kernel.scale_length))
    signal = crowd * size.precision * kernel.variance * kernel.scale_length**2
    usual = max(_FEWEST_ITERATIONS, _USUAL_ITERATIONS * (signal / _USUAL_SIGNAL) ** (1 / 3))
    usual *= _FOR_EXTINCTION if size.rays else 1
    return usual * math.log(_FIRST_ERROR / tolerance) / math.log(_FIRST_ERROR / 0.01)


def _target_seconds(size: ProblemSize, workload: Workload, cells: CellCost) -> float:
    """The mean over the targets."""
    columns = 1 + workload.samples
    seconds = size.targets * columns * cells.mean_seconds(size.target_sample, size.targets)
    seconds += size.targets * workload.samples * rates.DRAW_ON_LATTICE
    if size.rays:
        rays = cast(CellCost, size.ray_cost)
        seconds += cells.integrals_seconds(rays) * (1 + workload.samples / _SET_UP_IN_COLUMNS)
        seconds += columns * rays.entries * rates.STORED_ENTRY + workload.samples * rays.draw_seconds()
    if workload.std:
        seconds += _variance_seconds(size)
    return max(seconds / max(size.targets, 1), rates.FFT_TARGET)


def _variance_seconds(size: ProblemSize) -> float:
    """For the local solves: one for each patch of the targets."""
    budget = min(PSEUDO_STARS, size.stars)
    pair = sightline_pair_seconds(size.kernel, size.star_sample, size.star_sample)
    pair -= (1 - _PARTED_IN_PATCH) * (pair - 2 * rates.TABLE_LOOK_UP)
    patch = rates.LOCAL_PATCH + budget**2 / 2 * pair + budget**3 / 3 * rates.FLOP
    points = budget * (size.targets * rates.TABLE_LOOK_UP + size.rays * pair)
    return _patches(size) * patch + points + (size.targets + size.rays) * budget**2 * rates.FLOP


def _patches(size: ProblemSize) -> float:
    """About one for each cube of side λ that holds targets, and more among crowded stars."""
    sample = size.target_sample
    if len(sample) <= _NEIGHBOURS:
        return size.targets
    in_cube = _density(sample, size.targets) * size.kernel.scale_length**3
    among_sparse_stars = size.targets * float(np.mean(1 / (1 + in_cube)))
    return min(size.targets, max(among_sparse_stars, _PATCHES_PER_ROOT_STAR * math.sqrt(size.stars)))


def _ray_bytes(size: ProblemSize, target_seconds: float) -> float:
    """For the extinction to as many targets as are predicted at a time."""
    if not size.rays:
        return 0.0
    rays, share = cast(CellCost, size.ray_cost), min(PIECE_SECONDS / target_seconds / size.rays, 1)
    stored = rays.entries * rates.SPARSE_ENTRY_BYTES + rays.cells * rates.RAY_CELL_BYTES
    return share * stored + math.sqrt(share) * rays.convolution_bytes()
