"""The factors of vecchia.py as a PETSc preconditioner, with optional deflation."""

from typing import Any

import numpy as np

from dustmpi.runtime.petsc import PetscScope
from dustmpi.solvers.iterative.halo import Rows
from dustmpi.solvers.iterative.vecchia import Factors
from dustmpi.units import Array


class Preconditioner:
    """M ≈ K⁻¹, symmetric and positive definite. Collective."""

    def __init__(self, factors: Factors, noise: Array, scope: PetscScope) -> None:
        self._team, self._precision = scope.team, 1 / noise[factors.stars]
        self._merged, self._input = scope.vector(factors.average.shape[0]), scope.vector(len(self._precision))
        self._average = Rows.of(scope, factors.average, self._input)
        self._predict = Rows.of(scope, factors.predict, self._merged)
        self._whiten = Rows.of(scope, factors.whiten, self._merged)
        self._deflated: tuple[Array, Array, Array] | None = None

    def deflate(self, vectors: Array, products: Array) -> None:
        """Make M exact on the span of some vectors, given this rank's rows of X and KX, each (n, k)."""
        self._deflated = (
            vectors,
            products,
            np.linalg.pinv(self._team.sum(vectors.T @ products), hermitian=True),
        )

    def apply(self, context: Any, x: Any, y: Any) -> None:
        """y = M x. This is the method that a PETSc preconditioner of type "python" calls."""
        if self._deflated is None:
            self._apply_factors(x, y)
            return
        # The balancing form, which stays positive definite however rough the eigenvectors are.
        vectors, products, inverse = self._deflated
        coarse = inverse @ self._team.sum(x.array_r @ vectors)
        self._input.array[:] = x.array_r - products @ coarse
        self._apply_factors(self._input, y)
        y.array[:] += vectors @ (coarse - inverse @ self._team.sum(y.array_r @ products))

    def _apply_factors(self, x: Any, y: Any) -> None:
        self._merged.array[:] = self._average.times(x)
        white = self._whiten.times(self._merged)
        rest = self._precision * (x.array_r - self._predict.times(self._merged))
        self._merged.zeroEntries()
        self._whiten.add_transposed(white, self._merged)
        self._predict.add_transposed(-rest, self._merged)
        y.array[:] = rest
        self._average.add_transposed(self._merged.array_r, y)
