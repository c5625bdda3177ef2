"""Distributed products of blocks against SciPy's. `test_petsc.py` runs this under mpirun."""

import numpy as np
from scipy.sparse import csr_array

from dustmpi.runtime.petsc import PetscScope
from dustmpi.runtime.ranks import launched
from dustmpi.solvers.iterative.matrices import DistributedCsr

team, random = launched(), np.random.default_rng(0)
whole = csr_array(random.normal(size=(50, 70)) * (random.random((50, 70)) < 0.05))
rows, columns = team.local_slice(50), team.local_slice(70)
with team.failing_together(), PetscScope(team) as scope:
    mine = whole[rows]
    matrix = DistributedCsr(scope, "test", [mine], (mine.shape[0], columns.stop - columns.start), mine.nnz)
    for dtype, tolerance in (np.float32, 1e-5), (np.float64, 1e-13):
        for width in 1, 3, 16, 17:
            right, left = (random.normal(size=(count, width)).astype(dtype) for count in (70, 50))
            product, transposed = matrix.times(right[columns]), matrix.transposed_times(left[rows])
            assert product.dtype == transposed.dtype == dtype
            np.testing.assert_allclose(product, (whole @ right)[rows], atol=tolerance)
            np.testing.assert_allclose(transposed, (whole.T @ left)[columns], atol=tolerance)
print("equal")
