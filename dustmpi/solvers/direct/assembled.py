"""Rows of G C_J Gᵀ as products of sparse PETSc matrices, for the direct solvers."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from dustmpi.cells.protocol import Cells
from dustmpi.cells.tiles import Tiles, spatial_order
from dustmpi.runtime.petsc import PetscScope
from dustmpi.runtime.ranks import ALONE
from dustmpi.units import Array


class AssembledCovariance(PetscScope):
    """G and C_J on one rank, and their products with the given `columns` of Gᵀ."""

    def __init__(self, cells: Cells, columns: Array) -> None:
        super().__init__(ALONE)
        order = spatial_order(cells.xyz)  # cells that are neighbours in C_J make the search quick
        xyz, self._rays = cells.xyz[order], cells.matrix[:, order]
        self._covariance = self.local_matrix(*Tiles.pack(cells.prior, xyz).sparse_covariance(xyz), len(xyz))
        self._transposed = self._wrap(self, csr_array(self._rays[columns].T))

    def fill(self, stars: Array, out: Array) -> None:
        if not out.size:
            return
        with PetscScope(ALONE) as scope:
            rows = self._wrap(scope, self._rays[stars])
            product = scope.own(scope.own(rows.matMult(self._covariance)).matMult(self._transposed))
            starts, columns, values = product.getValuesCSR()
        out[:] = 0
        out[np.repeat(np.arange(len(out)), np.diff(starts)), columns] = values

    @staticmethod
    def _wrap(scope: PetscScope, matrix: csr_array) -> Any:
        matrix.sort_indices()
        return scope.local_matrix(matrix.indptr, matrix.indices, matrix.data, matrix.shape[1])
