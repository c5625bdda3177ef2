"""The parts of K = G C_J Gᵀ + V for a problem that has cells."""

from typing import cast

from dustmpi.gaussian.cells.protocol import DiscreteKind, DistributedCells
from dustmpi.gaussian.cells.tiles import Tiles, within_reach
from dustmpi.gaussian.solver import Problem
from dustmpi.linalg.halo import Halo
from dustmpi.linalg.matrices import DistributedCsr, compact_csr
from dustmpi.linalg.system import BlockFunction, System
from dustmpi.model import Kernel
from dustmpi.runtime.petsc import PetscScope

_COVARIANCE_ROWS = 4096  # of C_J, found at a time


def cell_covariance(
    scope: PetscScope, kernel: Kernel, kind: DiscreteKind, cells: DistributedCells, *, assembled: bool
) -> BlockFunction:
    """The product with C_J. A rank's cells correlate with those in a halo as wide as the kernel's support."""
    own = cells.xyz[cells.own]
    near = within_reach(cells.xyz, own, kernel.support)
    if not assembled:
        halo, convolve = Halo(scope, len(own), near), kind.convolution(kernel, cells.xyz[near], own)
        return lambda weights: convolve(halo.fetch(weights)).astype(weights.dtype, copy=False)
    tiles = Tiles.pack(kernel, cells.xyz[near])
    runs = (own[start : start + _COVARIANCE_ROWS] for start in range(0, len(own), _COVARIANCE_ROWS))
    pieces = (compact_csr(*tiles.sparse_covariance(run), len(near)) for run in runs)
    return DistributedCsr(scope, "C_J", pieces, (len(own),) * 2, int(tiles.count_near(own).sum()), near).times


def build_system(
    scope: PetscScope, problem: Problem, rows: slice, layout: str = "stored"
) -> tuple[System, DistributedCells]:
    """K, with these `rows` on this rank, and its cells. `layout` says how G is applied. Collective."""
    kind, stars = cast(DiscreteKind, problem.cells), problem.shares.select(rows)
    cells = kind.distributed(scope, problem.kernel, stars.xyz, layout)
    covariance = cell_covariance(scope, problem.kernel, kind, cells, assembled=problem.assembled)
    return System(scope, cells.integrals, covariance, stars.noise), cells
