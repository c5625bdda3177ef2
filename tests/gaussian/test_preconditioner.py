"""The order of the stars, their pseudo-stars, and the preconditioner built on those."""

import numpy as np
import plain
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

from dustmpi.gaussian.cells.grid import GridCells
from dustmpi.gaussian.iterative.neighbours import Groups
from dustmpi.gaussian.iterative.offsets import offsets_and_axes
from dustmpi.gaussian.iterative.preconditioner import Preconditioner
from dustmpi.gaussian.iterative.pseudo_stars import PseudoStars
from dustmpi.gaussian.iterative.vecchia import Effort, Factors
from dustmpi.linalg.bisection import bisection_order
from dustmpi.linalg.similarity import similarity_order, similarity_space
from dustmpi.linalg.sorting import sector_edges
from dustmpi.model.line_integrals import attenuation_covariance
from dustmpi.model.observations import Observations
from dustmpi.runtime.lanes import LANES
from dustmpi.runtime.petsc import PetscScope
from dustmpi.runtime.ranks import ALONE

KERNEL = plain.PRIOR.kernel


def merged(count, signal):
    xyz = plain.disk(count, radius=100)
    noise = np.linspace(1e-3, 1e-2, count)
    stars = Observations(xyz[similarity_order(KERNEL, xyz)], np.zeros(count), noise, np.arange(count))
    return stars, PseudoStars(KERNEL, stars, sector_edges(count), ALONE, signal=signal)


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


@pytest.mark.parametrize("effort", [Effort(8.0, 64), Effort.worth_it(stars=1e7, columns=1)])
def test_it_is_symmetric_and_brings_the_eigenvalues_of_k_together(effort):
    stars, pseudo_stars = merged(1200, signal=effort.merge_limit)
    assert len(pseudo_stars) < 600
    system = attenuation_covariance(KERNEL, stars.xyz) + np.diag(stars.noise)
    with PetscScope(ALONE) as scope:
        times = Preconditioner(scope, Factors(pseudo_stars, stars, 0.0, effort, ALONE)).times
        inverse = times(np.eye(1200))
        single = times(np.eye(1200, 1, dtype=np.float32))
    np.testing.assert_allclose(inverse, inverse.T, atol=1e-9)
    np.testing.assert_allclose(single, inverse[:, :1], atol=1e-5 * inverse.max())
    lower = np.linalg.cholesky(system)
    eigenvalues = np.linalg.eigvalsh(lower.T @ inverse @ lower)
    assert eigenvalues[-1] / eigenvalues[0] / effort.caution < 10 < np.linalg.cond(system) / 100


def condition_number(xyz, noise, spacing):
    """Of the preconditioned K of a grid, which is built densely."""
    order = similarity_order(KERNEL, xyz)
    count = len(xyz)
    stars = Observations(xyz[order], np.zeros(count), np.full(count, noise), order)
    cells = GridCells(KERNEL, stars.xyz, spacing)
    system = cells.matrix @ (cells.matrix @ KERNEL.covariance(cdist(cells.xyz, cells.xyz))).T
    lower = np.linalg.cholesky(system + noise * np.eye(count))
    pseudo_stars = PseudoStars(KERNEL, stars, sector_edges(count), ALONE, signal=12.0)
    with PetscScope(ALONE) as scope:
        times = Preconditioner(
            scope, Factors(pseudo_stars, stars, spacing / 2, Effort(12.0, 64), ALONE)
        ).times
        eigenvalues = np.linalg.eigvalsh(lower.T @ times(lower))
    return eigenvalues[-1] / eigenvalues[0]


def test_a_beam_along_the_lattice_is_hardly_worse_than_an_oblique_one():
    along = np.random.default_rng(0).uniform((200, -9, -9), (300, 9, 9), (1000, 3))
    oblique = along @ Rotation.from_euler("yz", [30, 35], degrees=True).as_matrix()
    assert condition_number(along, 1e-5, 10) < 3 * condition_number(oblique, 1e-5, 10)


def test_lone_stars_among_tight_clumps_find_their_neighbours():
    random = np.random.default_rng(0)
    centres = plain.disk(300, radius=100)
    clumps = np.repeat(centres[:12], 70, axis=0) + random.normal(0, 1, (840, 3))
    xyz = np.vstack([centres, clumps])
    space = similarity_space(KERNEL, xyz[similarity_order(KERNEL, xyz)])
    groups = Groups(space, np.arange(len(xyz) + 1), 1, LANES)
    gaps = cdist(space, space) + np.diag(np.full(len(xyz), np.inf))
    for row in groups.sets(slice(0, len(groups)), 24, earlier=False):
        members = row[-LANES:][row[-LANES:] >= 0]
        assert np.all(gaps[members][:, row[row >= 0]].min(axis=1) <= 1.5 * gaps[members].min(axis=1))


@given(count=st.integers(1, 12), flat=st.booleans())
def test_offsets_are_orthonormal_and_their_axes_give_back_the_stars(count, flat):
    random = np.random.default_rng(count)
    xyz = [300, -200, 0] + random.normal(0, 1, (count, 3)) * [1, 1, not flat]
    noise = random.uniform(1, 5, count)
    centre = np.average(xyz, axis=0, weights=1 / noise)
    stars, axes = offsets_and_axes(xyz, noise, np.array([0, count]), centre[None])
    offsets = stars[:, :3]
    moments = offsets.T * stars[:, 3] @ offsets / stars[:, 3].sum()
    np.testing.assert_allclose(moments, np.diag(moments.diagonal() > 0.5), atol=1e-5)
    np.testing.assert_allclose(centre + offsets @ axes[0], xyz, atol=0.05)
