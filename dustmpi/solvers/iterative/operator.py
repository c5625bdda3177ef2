"""K = G C_J Gᵀ + V as a distributed PETSc operator.

A rank owns a run of the stars and a compact block of the cells. Its rows of G and of C_J each reach cells
that others own; a PETSc scatter fetches those, and for Gᵀ adds the contributions back.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from dustmpi.cells.convolution import Convolution
from dustmpi.cells.grid import GridCells, Nodes
from dustmpi.cells.tiles import Tiles, spatial_order
from dustmpi.runtime.petsc import PetscScope
from dustmpi.solvers.iterative.halo import Halo, Rows
from dustmpi.solvers.protocol import Problem
from dustmpi.units import Array


class Operators:
    """G, C_J and K for the stars `mine` of each rank. Vectors are PETSc's. Collective."""

    def __init__(self, problem: Problem, scope: PetscScope, mine: slice, *, store_rays: bool) -> None:
        self._problem, self._owner, team = problem, scope, problem.team
        self.cells = problem.cells_to(problem.stars.xyz[mine])
        # Every rank knows where all the cells are, which costs little beside its share of G.
        self.indices: Array | None = None
        if isinstance(self.cells, GridCells):
            nodes = Nodes(team.allgather(self.cells.nodes.bricks))
            self.indices, numbers = nodes.indices, nodes.numbers_of(self.cells.nodes)
            self.xyz = nodes.indices * problem.cell_size
        else:
            listed, first = (
                team.concatenate(self.cells.xyz),
                sum(team.allgather(len(self.cells.xyz))[: team.rank]),
            )
            order = spatial_order(listed)
            self.xyz, numbers = listed[order], np.argsort(order)[first : first + len(self.cells.xyz)]
        self.block = team.local_slice(len(self.xyz))
        self.weights, self.density = (scope.vector(len(self.xyz[self.block])) for _ in range(2))

        self._touched = Halo(scope, self.weights, numbers)
        self._rays = None
        if store_rays:
            rays = self.cells.matrix
            self._rays = Rows(scope, self._touched, rays.indptr, rays.indices, rays.data)
        self._covariance = self._covariance_rows()
        self._noise = problem.stars.noise[mine]
        self.system = scope.operator(len(self._noise), self._apply)

    def _covariance_rows(self) -> Callable[[Any], Array]:
        """A function from distributed weights to this rank's block of C_J weights."""
        problem, scope, own = self._problem, self._owner, self.xyz[self.block]
        low = own.min(axis=0, initial=np.inf) - problem.prior.scale_length
        high = own.max(axis=0, initial=-np.inf) + problem.prior.scale_length
        near = np.flatnonzero(np.all((self.xyz > low) & (self.xyz < high), axis=1))
        halo = Halo(scope, self.weights, near)
        if self.indices is not None and not problem.assembled:
            convolve = Convolution(
                problem.prior, problem.cell_size, self.indices[near], self.indices[self.block]
            )
            return lambda weights: convolve(halo.fetch(weights).array_r)
        tiles = Tiles.pack(problem.prior, self.xyz[near])
        if not problem.assembled:
            return lambda weights: tiles.convolve(halo.fetch(weights).array_r[:, None], own)[:, 0]
        return Rows(scope, halo, *tiles.sparse_covariance(own)).times

    def spread(self, at_stars: Array) -> None:
        """weights = Gᵀ at_stars."""
        self.weights.zeroEntries()
        if self._rays is None:
            self._touched.values.array[:] = self.cells.spread(at_stars.copy())
            self._touched.add_to(self.weights)
        else:
            self._rays.add_transposed(at_stars, self.weights)

    def correlate(self) -> None:
        """density = C_J weights."""
        self.density.array[:] = self._covariance(self.weights)

    def integrate(self) -> Array:
        """G density, for this rank's stars."""
        return self.integrate_touched(self._touched.fetch(self.density).array_r.copy())

    def integrate_touched(self, density: Array) -> Array:
        """G density, for a density at `cells.xyz`. Not collective."""
        if self._rays is None:
            return self.cells.integrate(density)
        self._touched.values.array[:] = density
        return self._rays.times_halo()

    def _apply(self, x: Any, y: Any) -> None:
        self.spread(x.array_r)
        self.correlate()
        y.array[:] = self.integrate() + self._noise * x.array_r
