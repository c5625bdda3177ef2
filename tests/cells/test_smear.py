import numpy as np
import pytest

from dustmpi import Prior
from dustmpi.lattice.rays import SMEAR_REACH
from dustmpi.gaussian.cells.grid import GridKind


@pytest.mark.parametrize("share", [0, 0.002, 0.05, 0.4])
def test_a_smeared_integral_is_the_mean_over_a_parabola_of_distances(share):
    def density(xyz):
        return 2 + np.sin(xyz @ [0.05, 0.03, 0.07])

    def integrals(ends, smear=None):
        cells = GridKind(10.0).sightlines(Prior(100, 1).kernel, ends, smear)
        return cells.matrix @ density(cells.xyz)

    ends = np.random.default_rng(0).normal(0, 100, (20, 3))
    offsets, weights = np.polynomial.legendre.leggauss(30)
    weights *= 0.75 * (1 - offsets**2)
    assert weights @ (SMEAR_REACH * offsets) ** 2 == pytest.approx(1)
    expected = weights @ [integrals(ends * (1 + share * SMEAR_REACH * offset)) for offset in offsets]
    # Two Gauss points are exact for a cubic, and the fading raises the integrand's degree to six.
    assert integrals(ends, share * np.linalg.norm(ends, axis=1)) == pytest.approx(expected, rel=1e-3)
