"""Cores that are cones about the Sun."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dustmpi.domain.cone import cones


@given(st.integers(0, 999), st.integers(1, 9), st.sampled_from([0.0, 3.0, 50.0]))
def test_cones_tile_all_space_and_share_the_stars(seed, count, offset):
    """With an offset, the stars lie in a beam."""
    random = np.random.default_rng(seed)
    stars = 100 * (random.normal(size=(1000, 3)) * [1, 1, 0.3] + [offset, 0, 0])
    found, places = cones(stars, np.ones(len(stars)), count), np.vstack([stars, [0, 0, 0], -stars[:50]])
    assert sum(cone.weight(places, 20.0) for cone in found) == pytest.approx(1)
    inside = np.array([cone.distance_to(stars) == 0 for cone in found])
    assert inside.any(axis=0).all() and inside.sum(axis=1).max() < 1.5 * len(stars) / count
    assert np.array_equal(inside, [cone.distance_to(stars / 4) == 0 for cone in found])
