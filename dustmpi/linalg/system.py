"""K = G C Gᵀ + V as a distributed operator.

A rank owns a run of the stars and a compact block of the cells. G depends on where the stars are and on
nothing else, so the noise can change, or another covariance be used, without building it again.
"""

from collections.abc import Callable
from typing import Protocol

from dustmpi.runtime.compiled import compiled
from dustmpi.runtime.petsc import PetscScope
from dustmpi.units import Array

BlockFunction = Callable[[Array], Array]  # from this rank's rows of S vectors to its rows of their products


class Matrix(Protocol):
    def times(self, block: Array) -> Array: ...
    def transposed_times(self, block: Array) -> Array: ...


class System:
    """K, from G, the product with C, and this rank's part of V's diagonal. Collective."""

    def __init__(self, scope: PetscScope, integrals: Matrix, covariance: BlockFunction, noise: Array) -> None:
        self._scope = scope
        self._integrals = integrals
        self.covariance = covariance
        self.noise = noise

    def integrate(self, density: Array) -> Array:
        """G density: from this rank's own cells to its stars."""
        with self._scope.event("G"):
            return self._integrals.times(density)

    def spread(self, weights: Array) -> Array:
        """Gᵀ weights: from this rank's stars to its own cells."""
        with self._scope.event("G^T"):
            return self._integrals.transposed_times(weights)

    def density(self, weights: Array) -> Array:
        """C Gᵀ weights: the field, on this rank's own cells, that the stars' weights give."""
        on_cells = self.spread(weights)
        with self._scope.event("C_J"):
            return self.covariance(on_cells)

    def times(self, block: Array) -> Array:
        product = self.integrate(self.density(block))
        _add_noise(self.noise, block, product)
        return product


@compiled
def _add_noise(noise: Array, block: Array, product: Array) -> None:
    for row in range(len(block)):
        for column in range(block.shape[1]):
            product[row, column] += noise[row] * block[row, column]
