"""Distributed products, orders and searches, against dense ones and against one rank's.

`test_linalg.py` runs this under mpirun.
"""

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial.distance import cdist

from dustmpi.linalg.matrices import DistributedCsr
from dustmpi.linalg.nearest import nearest
from dustmpi.linalg.repeatable import GhostedCsr
from dustmpi.linalg.similarity import similarity_order, similarity_space
from dustmpi.linalg.vecchia import earlier_neighbours
from dustmpi.model.kernel import Kernel
from dustmpi.runtime.petsc import PetscScope
from dustmpi.runtime.ranks import ALONE, launched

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

    ghosted = GhostedCsr(
        scope, "test", [mine], (mine.shape[0], columns.stop - columns.start), mine.nnz, np.arange(70)
    )
    with PetscScope(ALONE) as lone_scope:
        alone = GhostedCsr(lone_scope, "test", [whole], whole.shape, whole.nnz, np.arange(70))
        for width in 1, 3, 16:
            right, left = (random.normal(size=(count, width)).astype(np.float32) for count in (70, 50))
            np.testing.assert_allclose(alone.times(right), whole @ right, atol=1e-5)
            np.testing.assert_allclose(alone.transposed_times(left), whole.T @ left, atol=1e-5)
            np.testing.assert_array_equal(ghosted.times(right[columns]), alone.times(right)[rows])
            np.testing.assert_array_equal(
                ghosted.transposed_times(left[rows]), alone.transposed_times(left)[columns]
            )

    xyz, kernel = random.uniform(-150, 150, (3000, 3)), Kernel(150.0, 4e-6)
    order = similarity_order(kernel, xyz, team)
    np.testing.assert_array_equal(order, similarity_order(kernel, xyz))
    space = similarity_space(kernel, xyz[order])
    mine = [slice(0, 2990), slice(2990, 2990), slice(2990, 3000)][team.rank]  # one has none, and one too few
    for rows in mine, team.local_slice(3000):
        expected = np.argsort(cdist(space[rows], space), axis=1)[:, :20]
        np.testing.assert_array_equal(nearest(space[rows], space[rows], 20, team), expected)
        np.testing.assert_array_equal(
            earlier_neighbours(space[rows], team), earlier_neighbours(space, ALONE)[rows]
        )
print("equal")
