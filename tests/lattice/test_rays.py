import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dustmpi.lattice.rays import SMEAR_REACH, Rays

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


@pytest.mark.parametrize("share", [0, 0.002, 0.05, 0.4])
def test_a_smeared_integral_is_the_mean_over_a_parabola_of_distances(share):
    def density(xyz):
        return 2 + np.sin(xyz @ [0.05, 0.03, 0.07])

    def integrals(ends, smear=None):
        rays = Rays(ends, 10.0, smear)
        return rays.matrix @ density(rays.lattice.xyz)

    ends = np.random.default_rng(0).normal(0, 100, (20, 3))
    offsets, weights = np.polynomial.legendre.leggauss(30)
    weights *= 0.75 * (1 - offsets**2)
    assert weights @ (SMEAR_REACH * offsets) ** 2 == pytest.approx(1)
    expected = weights @ [integrals(ends * (1 + share * SMEAR_REACH * offset)) for offset in offsets]
    # Two Gauss points are exact for a cubic, and the fading raises the integrand's degree to six.
    assert integrals(ends, share * np.linalg.norm(ends, axis=1)) == pytest.approx(expected, rel=1e-3)
