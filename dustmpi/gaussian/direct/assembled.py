"""Rows of G C_J Gᵀ as products of sparse PETSc matrices, for the direct solvers.

The first cells of all sightlines are neighbours, so a C_J of sightline cells has at least N² entries.
"""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from dustmpi.gaussian.cells.protocol import Cells
from dustmpi.gaussian.cells.tiles import Tiles
from dustmpi.linalg.bisection import spatial_order
from dustmpi.linalg.matrices import compact_csr
from dustmpi.runtime import ALONE
from dustmpi.runtime.petsc import PetscScope
from dustmpi.units import Array


class AssembledCovariance(PetscScope):
    """G and C_J on one rank, and their products with the given `columns` of Gᵀ."""

    def __init__(self, cells: Cells, columns: Array) -> None:
        super().__init__(ALONE)
        order = spatial_order(cells.xyz)  # cells that are neighbours in C_J make the search quick
        xyz = cells.xyz[order]
        self._rays = cells.matrix[:, order]
        covariance = compact_csr(*Tiles.pack(cells.kernel, xyz).sparse_covariance(xyz), len(xyz))
        self._covariance = self._wrap(self, "C_J", covariance)
        self._transposed = self._wrap(self, "G^T", csr_array(self._rays[columns].T))

    def fill(self, stars: Array, out: Array) -> None:
        if not out.size:
            return
        with PetscScope(ALONE) as scope:
            rows = self._wrap(scope, "rows of G", self._rays[stars])
            product = scope.own(scope.own(rows.matMult(self._covariance)).matMult(self._transposed))
            starts, columns, values = product.getValuesCSR()
        out[:] = 0
        out[np.repeat(np.arange(len(out)), np.diff(starts)), columns] = values

    @staticmethod
    def _wrap(scope: PetscScope, name: str, matrix: csr_array) -> Any:
        matrix.sort_indices()
        csr = scope.indices(matrix.indptr), scope.indices(matrix.indices), matrix.data
        return scope.aij_matrix(name, matrix.shape, csr, matrix.nnz)
