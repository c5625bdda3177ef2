import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from dustmpi.lattice.rays import Rays

# Whole multiples of the spacing put rays along faces and edges, and through nodes.
coordinate = st.floats(-200, 200).map(lambda x: round(x, 3)) | st.integers(-20, 20).map(lambda n: 10.0 * n)
ends = st.lists(st.tuples(coordinate, coordinate, coordinate).filter(any), min_size=1, max_size=6).map(
    np.array
)


@given(ends)
def test_rays_integrate_trilinear_fields_exactly(xyz):
    rays, length = Rays(xyz, 10.0), np.linalg.norm(xyz, axis=1)
    x, y, z = rays.lattice.xyz.T
    expected = length * (1 + xyz[:, 0] / 2 + xyz[:, 1] * xyz[:, 2] / 3 + xyz.prod(axis=1) / 4)
    field, weights = 1 + x + y * z + x * y * z, np.arange(len(xyz)) + 1.0
    np.testing.assert_allclose(rays.matrix @ field, expected, rtol=1e-9, atol=1e-4)
    np.testing.assert_allclose(rays.integrate(field[:, None])[:, 0], expected, rtol=1e-9, atol=1e-4)
    np.testing.assert_allclose(rays.spread(weights[:, None])[:, 0], rays.matrix.T @ weights)
    assert (
        len(np.unique(rays.lattice.xyz, axis=0))
        == len(rays.lattice.xyz)
        == len(np.unique(rays.matrix.indices))
    )
