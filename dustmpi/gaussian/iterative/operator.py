"""K = G C_J Gᵀ + V as a distributed operator.

A rank owns a run of the stars and a compact block of the cells. G depends on where the stars are and on
nothing else, so the noise can change, or another covariance be used, without building it again.
"""

from collections.abc import Callable
from functools import partial
from typing import Protocol, cast

import numpy as np

from dustmpi.gaussian.cells.grid import GridCells
from dustmpi.gaussian.cells.protocol import Cells, DiscreteKind, compact_csr
from dustmpi.gaussian.cells.tiles import Tiles, within_reach
from dustmpi.gaussian.iterative.pseudo_stars import sector_edges
from dustmpi.gaussian.solver import Problem
from dustmpi.lattice.fan import Fan
from dustmpi.lattice.nodes import share_bricks
from dustmpi.linalg.matrices import DistributedCsr, Halo
from dustmpi.model.kernel import Kernel
from dustmpi.model.observations import Observations
from dustmpi.runtime.compiled import compiled
from dustmpi.runtime.petsc import PetscScope
from dustmpi.runtime.shared import Shared
from dustmpi.units import Array, distance_of

BlockFunction = Callable[[Array], Array]  # from this rank's rows of S vectors to its rows of their products

_COVARIANCE_ROWS = 4096  # of C_J, found at a time


def share_sectors(stars: Shared[Observations], scale_length: float, *, by_length: bool) -> Array:
    """The edges of this rank's sectors. Ranks take equal counts, or weigh rays `by_length`. Collective."""
    edges, team = sector_edges(len(stars)), stars.team
    mine = team.local_slice(len(edges) - 1)
    if by_length:
        work = np.append(0, np.cumsum(1 + distance_of(stars.own.xyz) / scale_length))
        work = team.sum(work[np.clip(edges - stars.rows.start, 0, len(stars.own))])
        firsts = np.searchsorted(work, work[-1] * (np.arange(team.size + 1) / team.size))
        mine = slice(*firsts[team.rank : team.rank + 2])
    return edges[mine.start : mine.stop + 1]


class Matrix(Protocol):
    def times(self, block: Array) -> Array: ...
    def transposed_times(self, block: Array) -> Array: ...


class Integrals:
    """G, and the cells that its columns stand for. Collective."""

    def __init__(self, scope: PetscScope, cells: Cells | Fan, *, stored: bool) -> None:
        """`cells` are those of this rank's stars. A fan is never `stored`."""
        self._scope = scope
        # Every rank knows where all the cells are, which costs little beside its share of G.
        self.xyz, numbers = cells.unite(scope.team)
        self.own = scope.team.local_slice(len(self.xyz))
        if isinstance(cells, GridCells | Fan) and scope.team.size > 1:
            self.own = share_bricks(self.xyz, cells.size, scope.team)
        shape = len(cells.ends), len(self.xyz[self.own])
        self._matrix: Matrix
        if stored and isinstance(cells, Cells):
            self._matrix = DistributedCsr(scope, "G", cells.matrix_in_pieces(), shape, cells.entries, numbers)
        else:
            self._matrix = _MatrixFree(cells, Halo(scope, shape[1], numbers))

    def integrate(self, density: Array) -> Array:
        """G density: from this rank's own cells to its stars."""
        with self._scope.event("G"):
            return self._matrix.times(density)

    def spread(self, weights: Array) -> Array:
        """Gᵀ weights: from this rank's stars to its own cells."""
        with self._scope.event("G^T"):
            return self._matrix.transposed_times(weights)


class _MatrixFree:
    def __init__(self, cells: Cells | Fan, halo: Halo) -> None:
        self._integrate: BlockFunction = cells.integrate
        self._spread: BlockFunction = cells.spread
        if isinstance(cells, Cells):
            self._integrate = partial(_by_columns, cells.integrate)
            self._spread = partial(_by_columns, cells.spread)
        self._halo = halo

    def times(self, block: Array) -> Array:
        return self._integrate(self._halo.fetch(block))

    def transposed_times(self, block: Array) -> Array:
        return self._halo.add_up(self._spread(block))


def _by_columns(product: Callable[[Array], Array], block: Array) -> Array:
    columns = [product(np.array(column, np.float64)) for column in block.T]
    return np.stack(columns, axis=1, dtype=block.dtype)


def cell_covariance(
    scope: PetscScope, kernel: Kernel, kind: DiscreteKind, integrals: Integrals, *, assembled: bool
) -> BlockFunction:
    """The product with C_J. A rank's cells correlate with those in a halo as wide as the kernel's support."""
    own = integrals.xyz[integrals.own]
    near = within_reach(integrals.xyz, own, kernel.support)
    if not assembled:
        halo, convolve = Halo(scope, len(own), near), kind.convolution(kernel, integrals.xyz[near], own)
        return lambda weights: convolve(halo.fetch(weights)).astype(weights.dtype, copy=False)
    tiles = Tiles.pack(kernel, integrals.xyz[near])
    runs = (own[start : start + _COVARIANCE_ROWS] for start in range(0, len(own), _COVARIANCE_ROWS))
    pieces = (compact_csr(*tiles.sparse_covariance(run), len(near)) for run in runs)
    return DistributedCsr(scope, "C_J", pieces, (len(own),) * 2, int(tiles.count_near(own).sum()), near).times


class System:
    """K. Its `noise`, this rank's part of V's diagonal, may be replaced between solves. Collective."""

    def __init__(
        self, scope: PetscScope, integrals: Integrals, covariance: BlockFunction, noise: Array
    ) -> None:
        self._scope = scope
        self.integrals = integrals
        self.covariance = covariance
        self.noise = noise

    def density(self, weights: Array) -> Array:
        """C_J Gᵀ weights: the field, on this rank's own cells, that the stars' weights give."""
        on_cells = self.integrals.spread(weights)
        with self._scope.event("C_J"):
            return self.covariance(on_cells)

    def times(self, block: Array) -> Array:
        product = self.integrals.integrate(self.density(block))
        _add_noise(self.noise, block, product)
        return product


@compiled
def _add_noise(noise: Array, block: Array, product: Array) -> None:
    for row in range(len(block)):
        for column in range(block.shape[1]):
            product[row, column] += noise[row] * block[row, column]


def build_system(scope: PetscScope, problem: Problem, rows: slice, layout: str = "stored") -> System:
    """K for a problem that has cells, with these `rows` on this rank. Collective.

    G is "stored", "traced" afresh in each product, or factored through a "fan" of rays.
    """
    kind, stars = cast(DiscreteKind, problem.cells), problem.shares.select(rows)
    cells = Fan(stars.xyz, kind.size) if layout == "fan" else kind.sightlines(problem.kernel, stars.xyz)
    integrals = Integrals(scope, cells, stored=layout == "stored")
    covariance = cell_covariance(scope, problem.kernel, kind, integrals, assembled=problem.assembled)
    return System(scope, integrals, covariance, stars.noise)
