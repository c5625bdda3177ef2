"""Distributed sparse matrices, as each rank's rows and a scatter of the entries that they reach.

This is how PETSc's own MPIAIJ works. Putting one together here lets it use our arrays without a copy.
"""

from typing import Any, Self

import numpy as np
from scipy.sparse import csr_array

from dustmpi.runtime.petsc import PetscScope
from dustmpi.units import Array


class Halo:
    """This rank's copy of some entries of a distributed vector."""

    def __init__(self, scope: PetscScope, like: Any, entries: Array) -> None:
        petsc = scope.petsc
        self.values = scope.own(petsc.Vec().createSeq(len(entries), comm=petsc.COMM_SELF))
        chosen = scope.own(petsc.IS().createGeneral(scope.indices(entries), comm=petsc.COMM_SELF))
        self._scatter = scope.own(petsc.Scatter().create(like, chosen, self.values, None))

    def fetch(self, vector: Any) -> Any:
        self._scatter.scatter(vector, self.values)
        return self.values

    def add_to(self, vector: Any) -> None:
        self._scatter.scatter(self.values, vector, addv=True, mode=True)


class Rows:
    """This rank's rows of a matrix, from CSR arrays whose columns count the entries of `halo`. Collective."""

    def __init__(self, scope: PetscScope, halo: Halo, starts: Array, columns: Array, values: Array) -> None:
        self._halo, self._matrix = halo, scope.local_matrix(starts, columns, values, halo.values.getSize())
        self._product = scope.own(self._matrix.createVecLeft())

    @classmethod
    def of(cls, scope: PetscScope, rows: csr_array, like: Any) -> Self:
        """From rows whose columns count the entries of the whole vector `like`."""
        used = np.zeros(rows.shape[1], bool)
        used[rows.indices] = True
        columns = scope.indices(np.cumsum(used) - 1)[rows.indices]
        return cls(scope, Halo(scope, like, np.flatnonzero(used)), rows.indptr, columns, rows.data)

    def times(self, vector: Any) -> Array:
        self._halo.fetch(vector)
        return self.times_halo()

    def times_halo(self) -> Array:
        """The product with the values that the halo now holds. Not collective."""
        self._matrix.mult(self._halo.values, self._product)
        return np.array(self._product.array_r)

    def add_transposed(self, values: Array, vector: Any) -> None:
        """vector += the transpose times `values`, which has an entry for each of this rank's rows."""
        self._product.array[:] = values
        self._matrix.multTranspose(self._product, self._halo.values)
        self._halo.add_to(vector)
