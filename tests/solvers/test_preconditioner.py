"""The order of the stars, their pseudo-stars, and the preconditioner built on those."""

import numpy as np
import plain
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dustmpi.model.line_integrals import attenuation_covariance
from dustmpi.model.observations import Observations
from dustmpi.runtime.petsc import PetscScope
from dustmpi.runtime.ranks import ALONE
from dustmpi.solvers.bisection import bisection_order
from dustmpi.solvers.iterative.preconditioner import Preconditioner
from dustmpi.solvers.iterative.pseudo_stars import PseudoStars, sector_edges
from dustmpi.solvers.iterative.vecchia import Factors
from dustmpi.solvers.merging import similarity_order

KERNEL = plain.PRIOR.kernel


def merged(count, signal):
    xyz = plain.disk(count, radius=100)
    noise = np.linspace(1e-3, 1e-2, count)
    stars = Observations(xyz[similarity_order(KERNEL, xyz)], np.zeros(count), noise, np.arange(count))
    return stars, PseudoStars(KERNEL, stars, sector_edges(count), ALONE, signal=signal, finest=0.0)


@given(count=st.integers(0, 400), values=st.sampled_from([1, 2, 5, 10**6]))
def test_bisection_separates_the_halves_even_among_ties(count, values):
    points = np.random.default_rng(count).integers(0, values, (count, 4)).astype(np.float32)
    order = bisection_order(points.copy())
    assert sorted(order) == list(range(count))
    waiting = [points[order]]
    while waiting:
        if len(run := waiting.pop()) > 2:
            lower, upper = np.split(run, [len(run) // 2])
            assert (lower.max(axis=0) <= upper.min(axis=0)).any()
            waiting += [lower, upper]


def test_a_small_extent_merges_noisy_stars_but_not_precise_ones():
    xyz = plain.disk(2000, radius=100)
    xyz = xyz[similarity_order(KERNEL, xyz)]

    def count(noise):
        stars = Observations(xyz, np.zeros(2000), np.full(2000, noise), np.arange(2000))
        return len(PseudoStars(KERNEL, stars, sector_edges(2000), ALONE, signal=0.0, finest=1e3))

    assert count(1e3) == len(sector_edges(2000)) - 1
    assert count(1e-12) == 2000


@given(count=st.integers(1, 3000), signal=st.floats(0, 1e3))
def test_pseudo_stars_hold_every_star_once(count, signal):
    stars, pseudo_stars = merged(count, signal)
    members = pseudo_stars.members
    assert members[0] == 0 and members[-1] == count and np.all(np.diff(members) > 0)
    assert 1 / pseudo_stars.noise == pytest.approx(np.add.reduceat(1 / stars.noise, members[:-1]))


def test_it_is_symmetric_and_brings_the_eigenvalues_of_k_together():
    stars, pseudo_stars = merged(1200, signal=8.0)
    assert len(pseudo_stars) < 600
    system = attenuation_covariance(KERNEL, stars.xyz) + np.diag(stars.noise)
    with PetscScope(ALONE) as scope:
        times = Preconditioner(scope, Factors(pseudo_stars, stars, 0.0, ALONE)).times
        inverse = times(np.eye(1200))
        single = times(np.eye(1200, 1, dtype=np.float32))
    np.testing.assert_allclose(inverse, inverse.T, atol=1e-9)
    np.testing.assert_allclose(single, inverse[:, :1], atol=1e-5 * inverse.max())
    lower = np.linalg.cholesky(system)
    eigenvalues = np.linalg.eigvalsh(lower.T @ inverse @ lower)
    assert eigenvalues[-1] / eigenvalues[0] < 10 < np.linalg.cond(system) / 100
