"""What an iterative solve will cost, from a sample of its stars."""

import math
from typing import cast

import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

from dustmpi.cells.cost import CellCost, thinned
from dustmpi.cells.protocol import DiscreteKind
from dustmpi.runtime import rates
from dustmpi.runtime.lanes import LANES
from dustmpi.solvers.cost import Estimate, ProblemSize, Workload
from dustmpi.solvers.iterative.pseudo_stars import expected_members
from dustmpi.solvers.iterative.solver import FINEST, NO_LOSS, column_runs
from dustmpi.solvers.iterative.vecchia import merge_limit
from dustmpi.units import distance_of

_OTHER_PRODUCTS = 5  # with K, in each solve: to try single precision, to probe the mean and to predict
# Iterations to 0.01 σ, fitted on the trial disk: at least 13, and 15 more for each tenfold of the signal.
_FEWEST_ITERATIONS = 13.0
_ITERATIONS_PER_DECADE = 15.0
_HARMLESS_SIGNAL = 4000.0
_FIRST_ERROR = 50.0  # σ, from which the error falls geometrically
_PATCH_RADIUS = 0.45  # λ, of a local solve among sparse stars
_PATCHES_PER_ROOT_STAR = 5.0  # among crowded stars, their number grows as the square root of the stars'
_NEIGHBOURS = 6  # in the sample, whose distance gives the density of the stars
# What a block of LANES columns costs, against a single column.
_BLOCK_OF_STORED = 3.0
_BLOCK_OF_FAN = 8.0


def estimate(size: ProblemSize, workload: Workload, *, assembled: bool) -> Estimate:
    stars, cells = size.stars, cast(CellCost, size.cell_cost)
    pairs = cells.pairs if assembled else 0.0
    pseudo_stars = _pseudo_stars(size, merge_limit(stars, 1 + workload.samples))
    tree = _pseudo_stars(size, NO_LOSS) if workload.std else pseudo_stars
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
    tracing = cells.tracing_seconds()
    return Estimate(
        cells=cells.cells,
        pairs=pairs,
        seconds=seconds + size.targets * target,
        target_seconds=target,
        private_bytes=private,
        divided_bytes=divided,
        matrix_bytes=cells.entries * rates.SPARSE_ENTRY_BYTES,
        tracing_seconds=None if tracing is None else 2 * products * (sum(widths) + workload.std) * tracing,
        by_fan=cells.fan_points is not None,
    )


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


def _pseudo_stars(size: ProblemSize, signal: float) -> float:
    sample, some = size.star_sample, thinned(size.star_sample)
    if len(sample) <= _NEIGHBOURS:
        return size.stars
    radius = np.maximum(cKDTree(sample).query(some, [1 + _NEIGHBOURS])[0][:, 0], 1e-6)
    density = size.stars * (_NEIGHBOURS - 1) / len(sample) / (4 / 3 * np.pi * radius**3)
    finest = FINEST * cast(DiscreteKind, size.cells).blur
    members = expected_members(size.kernel, distance_of(some), density, size.precision, signal, finest)
    return size.stars * float(np.mean(1 / members))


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
    if workload.integrated:
        seconds += (1 + workload.samples) * cells.entries / cells.stars * rates.STORED_ENTRY
        seconds += cells.integral_seconds()
    if workload.std:
        seconds += (1 + workload.integrated) * rates.LOCAL_POINT
        seconds += rates.LOCAL_PATCH * _patches(size) / max(size.targets, 1)
    return seconds


def _patches(size: ProblemSize) -> float:
    """How many local solves the standard deviations take."""
    if not len(size.target_sample):
        return 0.0
    tree = cKDTree(size.target_sample)
    others = tree.count_neighbors(tree, _PATCH_RADIUS * size.kernel.scale_length) / tree.n - 1
    among_sparse_stars = size.targets / (1 + others * size.targets / tree.n)
    return min(size.targets, max(among_sparse_stars, _PATCHES_PER_ROOT_STAR * math.sqrt(size.stars)))
