"""Distributed products of blocks against SciPy's, and against one rank's.

`test_petsc.py` runs this under mpirun.
"""

import numpy as np
from scipy.sparse import csr_array

from dustmpi.gaussian.iterative.operator import Integrals
from dustmpi.linalg.similarity import similarity_order
from dustmpi.lattice.fan import Fan
from dustmpi.linalg.matrices import DistributedCsr
from dustmpi.model.kernel import Kernel
from dustmpi.runtime.petsc import PetscScope
from dustmpi.runtime.ranks import launched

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

    xyz, kernel = random.uniform(-150, 150, (3000, 3)), Kernel(150.0, 4e-6)
    order = similarity_order(kernel, xyz, team)
    np.testing.assert_array_equal(order, similarity_order(kernel, xyz))
    xyz, weights, rows = xyz[order], random.normal(size=(3000, 5)), team.local_slice(3000)
    shared, alone = Integrals(scope, Fan(xyz[rows], 10.0), stored=False), Fan(xyz, 10.0)
    np.testing.assert_array_equal(shared.xyz, 10.0 * alone.nodes.indices)
    density = alone.spread(weights)
    np.testing.assert_allclose(shared.spread(weights[rows]), density[shared.own], atol=1e-10)
    np.testing.assert_allclose(
        shared.integrate(density[shared.own]), alone.integrate(density)[rows], atol=1e-8
    )
print("equal")
