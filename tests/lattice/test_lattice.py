"""Nodes, their numbers, and stencils and interpolation on them, against plain sums."""

import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from running import ROOT, launcher, run
from scipy.spatial.distance import cdist
from small_lattices import lattice_of, scattered

from dustmpi.lattice.keys import MOST_SPACINGS, keys_of
from dustmpi.lattice.stencil import Stencil
from dustmpi.model.kernel import Kernel
from dustmpi.runtime.petsc import PetscScope
from dustmpi.runtime.ranks import ALONE


@given(st.integers(0, 999), st.integers(0, 400), st.sampled_from([1, 5, 30, MOST_SPACINGS]))
def test_each_node_has_one_number_whatever_order_they_came_in(seed, count, reach):
    indices, others = scattered(seed, count, reach), scattered(seed + 1, 50, reach)
    lattice = lattice_of(indices)
    assert np.array_equal(np.unique(lattice.indices, axis=0), np.unique(indices, axis=0))
    assert np.array_equal(lattice.numbers(lattice.keys), np.arange(len(lattice)))
    assert np.array_equal(lattice_of(indices[::-1]).keys, lattice.keys)
    assert np.array_equal(lattice.numbers(keys_of(*others.T)) >= 0, (cdist(others, indices) == 0).any(axis=1))


@settings(max_examples=12, deadline=None)
@given(st.integers(0, 999), st.integers(1, 400), st.integers(1, 12), st.sampled_from([1, 5, 16]))
def test_a_stencil_is_the_sum_over_the_sources_within_reach(seed, count, reach, width):
    sources, targets = (lattice_of(scattered(each, count, reach)) for each in (seed, seed + 1))
    block = np.random.default_rng(seed).normal(size=(len(sources), width)).astype(np.float32)
    kernel = Kernel(3, 0.5, 1.5)
    weights = kernel.covariance(np.linalg.norm(np.indices((5, 5, 5)) - 2, axis=0))
    with PetscScope(ALONE) as scope:
        found = Stencil(scope, weights > 0, sources, targets.keys).of_sources(weights, block)
    assert found == pytest.approx(kernel.covariance(cdist(targets.xyz, sources.xyz)) @ block, abs=1e-5)


def test_interpolation_is_exact_for_a_trilinear_function():
    def function(points):
        return np.prod(points + np.array([1, 2, 3]), axis=1)

    lattice = lattice_of(np.indices((7, 7, 7)).reshape(3, -1).T - 3)
    points = np.vstack([np.random.default_rng(0).uniform(-3, 3, (50, 3)), [3, 3, -3], [0, 0.5, 1]])
    assert lattice.interpolation(points) @ function(lattice.xyz) == pytest.approx(function(points), abs=1e-4)
    coarse, matrix = lattice.coarser()
    assert coarse.spacing == 2 and matrix @ function(coarse.xyz) == pytest.approx(function(lattice.xyz))


def test_three_ranks_each_hold_a_part():
    assert run(*launcher(3), sys.executable, ROOT / "tests/lattice/on_ranks.py").stdout.count("equal") == 3
