"""The factors of vecchia.py, applied as a preconditioner."""

import numpy as np
from scipy.sparse import csr_array

from dustmpi.runtime.petsc import PetscScope
from dustmpi.solvers.iterative.matrices import DistributedCsr
from dustmpi.solvers.iterative.operator import BlockFunction
from dustmpi.solvers.iterative.vecchia import Factors
from dustmpi.units import Array


class Preconditioner:
    """M ≈ K⁻¹, symmetric and positive definite. Collective."""

    def __init__(self, scope: PetscScope, factors: Factors, noise: Array) -> None:
        """`noise` is that of this rank's stars."""

        def distributed(name: str, rows: csr_array, own_columns: int) -> DistributedCsr:
            return DistributedCsr(scope, name, [rows], (rows.shape[0], own_columns), rows.nnz)

        pseudo_stars = factors.average.shape[0]
        self._precision = 1 / noise[:, None]
        self._average = distributed("A (averages stars)", factors.average, len(noise))
        self._predict = distributed("B (predicts stars)", factors.predict, pseudo_stars)
        self._whiten = distributed("L (whitens pseudo-stars)", factors.whiten, pseudo_stars)

    def times(self, block: Array) -> Array:
        """(LA)ᵀ LA + (I − BA)ᵀ V⁻¹ (I − BA), times a block."""
        merged = self._average.times(block)
        unpredicted = block - self._predict.times(merged)
        unpredicted *= self._precision
        back = self._whiten.transposed_times(self._whiten.times(merged))
        back -= self._predict.transposed_times(unpredicted)
        return unpredicted + self._average.transposed_times(back)


def deflated(
    scope: PetscScope, preconditioner: BlockFunction, vectors: Array, products: Array
) -> BlockFunction:
    """A preconditioner made exact on the span of some vectors, given this rank's rows of X and of KX.

    This is the balancing form, which stays positive definite however rough the eigenvectors are.
    """
    total = scope.team.sum
    inverse = np.linalg.pinv(total(vectors.T @ products), hermitian=True)

    def times(block: Array) -> Array:
        coarse = inverse @ total(vectors.T @ block)
        fine = preconditioner(block - products @ coarse)
        return fine + vectors @ (coarse - inverse @ total(products.T @ fine))

    return times
