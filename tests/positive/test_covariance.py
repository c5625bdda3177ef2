"""The multi-scale covariance against dense matrices, the first scales, and the merging of stars."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from small_lattices import scattered

from dustmpi.lattice.keys import keys_of
from dustmpi.lattice.nested import NestedLattice
from dustmpi.mocks import make_mock
from dustmpi.model.lognormal import LognormalPrior
from dustmpi.positive.cost import touched_nodes
from dustmpi.positive.covariance import MultiscaleCovariance
from dustmpi.positive.merging import Groups
from dustmpi.positive.prior import LatticePrior
from dustmpi.positive.refinement import first_scales
from dustmpi.runtime.petsc import PetscScope
from dustmpi.runtime.ranks import ALONE

PRIOR = LatticePrior(LognormalPrior((4, 8, 16), (0.5, 1.0, 2.0), 1e-3, 100), cell_size=None)


@pytest.fixture
def scope():
    with PetscScope(ALONE) as scope:
        yield scope


def nested(indices):
    return NestedLattice.around(1.0, [keys_of(*indices.T)])


def test_the_covariance_is_the_sum_of_a_levels_kernels_and_that_of_the_draws(scope):
    lattice = nested(np.vstack([scattered(0, 100, 5), 4 * scattered(1, 40, 2)]))
    covariance, xyz = MultiscaleCovariance(scope, PRIOR, lattice), lattice.xyz
    matrix = covariance.times(np.eye(len(xyz)))
    assert matrix == pytest.approx(matrix.T, abs=1e-5) and np.linalg.eigvalsh(matrix).min() > -1e-4
    # The longest scale is interpolated from every fourth node, and is exact among those.
    for level in range(3):
        some = np.flatnonzero((lattice.level == level) & (xyz % 4 == 0).all(axis=1))
        exact = sum(
            kernel.covariance(cdist(xyz[some], xyz[some])) for kernel in PRIOR.continuous.kernels[level:]
        )
        assert len(some) > 20 and matrix[np.ix_(some, some)] == pytest.approx(exact, abs=1e-5)
    draws = np.hstack([covariance.draws(3, range(n, n + 64)) for n in range(0, 1536, 64)])
    assert np.std(draws @ draws.T / draws.shape[1] - matrix) < 0.12 and abs(draws.mean()) < 0.1


def test_a_draw_depends_on_its_node_and_not_on_the_others(scope):
    many, few = (nested(scattered(0, 300, 20)[:count]) for count in (300, 7))
    among_many, among_few = (
        MultiscaleCovariance(scope, PRIOR, each).draws(0, range(16, 32)) for each in (many, few)
    )
    with_scales = few.level <= PRIOR.top
    places = many.serials(few.level, few.keys)[with_scales]
    assert among_many[places] == pytest.approx(among_few[with_scales], abs=1e-5)


@pytest.mark.parametrize("kind", ["cloud", "gaia-wedge"])
def test_the_first_scales_follow_the_field(kind):
    xyz = make_mock(kind, stars=300).catalog.xyz
    scales = first_scales(xyz, len(xyz), None)
    assert 1 < scales[-1] / np.median(np.linalg.norm(xyz, axis=1)) < 3
    assert touched_nodes(xyz, scales[0] / 4) <= 10 * len(xyz) < touched_nodes(xyz, scales[0] / 8)
    assert first_scales(8 * xyz, len(xyz), None) == pytest.approx(8 * np.array(scales))


@given(st.integers(0, 999), st.integers(1, 200), st.sampled_from([0.01, 0.3, 10]))
def test_no_group_loses_more_than_it_may_or_crosses_a_sector(seed, count, step):
    random = np.random.default_rng(seed)
    signals = np.cumsum(random.normal(0, step, (count, 16)), axis=0).astype(np.float32)
    weights, sectors = random.uniform(0.1, 2, count), np.unique([0, count // 3, count])
    groups = Groups(sectors, signals, weights)
    means = groups.weighted_sums(weights, signals.astype(float)) / groups.total(weights)[:, None]
    assert (groups.total(weights * np.mean((signals - groups.each(means)) ** 2, axis=1)) < 1.001).all()
    assert set(sectors[1:]) <= set(np.cumsum(groups.sizes))
    assert len(groups.sizes) <= {0.01: 5, 0.3: 1 + count // 2, 10: count}[step] + 1
