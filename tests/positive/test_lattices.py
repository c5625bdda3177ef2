"""Stencils, the multi-scale covariance and the preconditioner, against dense matrices."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from dustmpi.lattice.stencil import Stencil, indices_of, interpolation, keys_of
from dustmpi.linalg.vecchia import NEIGHBOURS, earlier_neighbours, whitening_rows
from dustmpi.mocks import make_mock
from dustmpi.model.lognormal import LognormalPrior
from dustmpi.positive.covariance import MultiscaleCovariance, lattice_scales, prior_variance
from dustmpi.positive.spacing import LatticeChoice, touched_nodes

PRIOR = LognormalPrior((3, 8, 27), (0.5, 1.0, 2.0), median_density=1e-3, scale_height=100)
SCALES = lattice_scales(PRIOR, spacing=1.0)


def scattered(seed, count, reach):
    indices = np.unique(np.random.default_rng(seed).integers(-reach, reach + 1, (count, 3)), axis=0)
    return np.random.default_rng(seed).permutation(indices)


@settings(max_examples=12, deadline=None)
@given(st.integers(0, 999), st.integers(1, 400), st.integers(1, 12), st.sampled_from([1, 5, 16]))
def test_a_stencil_is_the_sum_over_the_sources_within_reach(seed, count, reach, width):
    sources, targets = scattered(seed, count, reach), scattered(seed + 1, count, reach)
    block = np.random.default_rng(seed).normal(size=(len(sources), width)).astype(np.float32)
    stencil = Stencil(SCALES[0].footprint, keys_of(sources), keys_of(targets))
    expected = PRIOR.kernels[0].covariance(cdist(targets, sources)) @ block
    assert stencil.of_sources(0.5 * SCALES[0].weights, block) == pytest.approx(expected, abs=1e-5)


def test_interpolation_is_exact_for_a_trilinear_function():
    def function(points):
        return np.prod(points + np.array([1, 2, 3]), axis=1)

    nodes = np.indices((7, 7, 7)).reshape(3, -1).T - 3
    points = np.vstack([np.random.default_rng(0).uniform(-3, 3, (50, 3)), [3, 3, -3], [0, 0.5, 1]])
    assert indices_of(keys_of(nodes)).tolist() == nodes.tolist()
    assert interpolation(points, keys_of(nodes)) @ function(nodes) == pytest.approx(
        function(points), abs=1e-4
    )


def test_the_covariance_is_the_sum_of_kernels_and_that_of_the_draws():
    nodes = np.unique(np.vstack([scattered(0, 100, 9), 4 * scattered(1, 40, 2)]), axis=0)
    covariance = MultiscaleCovariance(SCALES, keys_of(nodes), keys_of(nodes))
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


def test_a_draw_depends_on_its_node_and_not_on_the_others():
    nodes = keys_of(scattered(0, 300, 20))
    among_all, among_few = (
        MultiscaleCovariance(SCALES, some, some).draws(PRIOR.log_variances, 0, range(16, 32))
        for some in (nodes, nodes[:7])
    )
    assert among_all[:7] == pytest.approx(among_few, abs=1e-5)


def test_with_every_earlier_star_as_a_neighbour_the_preconditioner_is_the_inverse():
    random = np.random.default_rng(0)
    count = NEIGHBOURS + 1
    signals = (3 * random.normal(size=64) + 0.05 * random.normal(size=(count, 64))).astype(np.float32)
    noise = random.uniform(1e-4, 1e-2, count)
    sets = earlier_neighbours(random.normal(size=(count, 4)), slice(0, count))
    whitening = whitening_rows(sets, signals, noise).toarray()
    system = signals.astype(float) @ signals.T + np.diag(noise)
    assert whitening @ system @ whitening.T == pytest.approx(np.eye(count), abs=1e-3)


@pytest.mark.parametrize("kind", ["cloud", "gaia-wedge"])
def test_the_lattice_follows_the_field(kind):
    xyz = make_mock(kind, stars=300).catalog.xyz
    lattices = LatticeChoice(xyz, len(xyz))
    scales = lattices.default_scales(None)
    spacing = lattices.spacing_for(scales, None)
    assert scales[0] == pytest.approx(4 * spacing)
    assert 0.5 < touched_nodes(xyz, spacing) / (60 * len(xyz)) < 2
    assert LatticeChoice(10 * xyz, len(xyz)).default_scales(None) == pytest.approx(10 * np.array(scales))
