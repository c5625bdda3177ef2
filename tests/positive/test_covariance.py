"""The multi-scale covariance against dense matrices, and the choice of its lattice."""

import numpy as np
import pytest
from dustmpi.positive.spacing import LatticeChoice, touched_nodes
from scipy.spatial.distance import cdist
from small_lattices import covariance_on, lattice_of, scattered

from dustmpi.mocks import make_mock
from dustmpi.model.lognormal import LognormalPrior
from dustmpi.positive.covariance import prior_variance
from dustmpi.runtime.petsc import PetscScope
from dustmpi.runtime.ranks import ALONE

PRIOR = LognormalPrior((3, 8, 27), (0.5, 1.0, 2.0), median_density=1e-3, scale_height=100)


@pytest.fixture
def scope():
    with PetscScope(ALONE) as scope:
        yield scope


def test_the_covariance_is_the_sum_of_kernels_and_that_of_the_draws(scope):
    lattice = lattice_of(np.vstack([scattered(0, 100, 9), 4 * scattered(1, 40, 2)]))
    covariance, nodes = covariance_on(scope, PRIOR, lattice), lattice.indices
    matrix = covariance.times(np.eye(len(nodes)), PRIOR.log_variances)
    exact = sum(kernel.covariance(cdist(nodes, nodes)) for kernel in PRIOR.kernels)
    assert matrix == pytest.approx(matrix.T, abs=1e-5) and np.linalg.eigvalsh(matrix).min() > 0
    # The longest scale is interpolated from every fourth node, and is exact among those.
    coarse = np.ix_(*[(nodes % 4 == 0).all(axis=1)] * 2)
    assert matrix[coarse].size > 400 and matrix[coarse] == pytest.approx(exact[coarse], abs=1e-5)
    assert 0.7 < prior_variance(PRIOR, 1.0) / sum(PRIOR.log_variances) < 0.9
    draws = np.hstack(
        [covariance.draws(PRIOR.log_variances, 3, range(n, n + 64)) for n in range(0, 1536, 64)]
    )
    assert np.std(draws @ draws.T / draws.shape[1] - matrix) < 0.12 and abs(draws.mean()) < 0.1


def test_a_draw_depends_on_its_node_and_not_on_the_others(scope):
    many, few = (lattice_of(scattered(0, 300, 20)[:count]) for count in (300, 7))
    among_many, among_few = (
        covariance_on(scope, PRIOR, each).draws(PRIOR.log_variances, 0, range(16, 32)) for each in (many, few)
    )
    assert among_many[many.numbers(few.keys)] == pytest.approx(among_few, abs=1e-5)


@pytest.mark.parametrize("kind", ["cloud", "gaia-wedge"])
def test_the_lattice_follows_the_field(kind):
    xyz = make_mock(kind, stars=300).catalog.xyz
    lattices = LatticeChoice(xyz, len(xyz))
    scales = lattices.default_scales(None)
    spacing = lattices.spacing_for(scales, None)
    assert scales[0] == pytest.approx(4 * spacing)
    assert 0.5 < touched_nodes(xyz, spacing) / (60 * len(xyz)) < 2
    assert LatticeChoice(10 * xyz, len(xyz)).default_scales(None) == pytest.approx(10 * np.array(scales))
