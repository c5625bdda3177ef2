"""The fan of shared rays, against integrals that are known and against the rays traced one by one."""

import numpy as np
import plain
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dustmpi.gaussian.cells.grid import GridCells, GridKind
from dustmpi.lattice.fan import Fan
from dustmpi.model.draws import Draw
from dustmpi.runtime.compiled import using_threads

# Whole multiples of the spacing put stars on the edges of pyramids and slabs, and on rays.
coordinate = st.floats(-200, 200).map(lambda x: round(x, 3)) | st.integers(-20, 20).map(lambda n: 10.0 * n)
ends = st.lists(st.tuples(coordinate, coordinate, coordinate).filter(any), min_size=1, max_size=6)


@given(ends.map(np.array))
def test_it_integrates_a_trilinear_field_exactly(xyz):
    fan = Fan(xyz, 10.0)
    x, y, z = 10.0 * fan.lattice.indices.T
    found = fan.integrate((3 + x - 2 * y + z)[:, None])[:, 0]
    expected = np.linalg.norm(xyz, axis=1) * (3 + xyz @ [1, -2, 1] / 2)
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-2)


def test_it_is_far_closer_to_the_traced_rays_than_they_are_to_the_truth():
    xyz, draw = plain.disk(500, radius=300), Draw(plain.PRIOR.kernel, 0)
    fan, traced = Fan(xyz, 10.0), GridCells(plain.PRIOR.kernel, xyz, 10.0).integrate_draw(draw)
    found = fan.integrate(draw.density(10.0 * fan.lattice.indices)[:, None])[:, 0]
    assert plain.rms(found - traced) < 0.1 * plain.rms(traced - draw.attenuation(xyz))


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 1e-5), (np.float64, 1e-13)])
@pytest.mark.parametrize(("columns", "threads"), [(1, 1), (5, 2), (18, 1)])
def test_blocks_and_the_transpose_are_one_matrix(dtype, tolerance, columns, threads):
    fan, random = Fan(plain.disk(40, radius=120), 10.0), np.random.default_rng(0)
    matrix = np.hstack([fan.spread(unit[:, None]) for unit in np.eye(40)]).T
    density, weights = (random.normal(size=(count, columns)).astype(dtype) for count in matrix.shape[::-1])
    with using_threads(threads):
        pairs = (fan.integrate(density), matrix @ density), (fan.spread(weights), matrix.T @ weights)
    for found, expected in pairs:
        assert found.dtype == dtype
        np.testing.assert_allclose(found, expected, atol=tolerance * np.abs(expected).max())


def test_a_stars_row_does_not_depend_on_the_other_stars():
    xyz = plain.disk(200, radius=200)
    some, all_of_them = (
        fan.integrate(np.sin(fan.lattice.indices @ [1.0, 2.3, 0.7])[:, None])
        for fan in (Fan(xyz[:3], 10.0), Fan(xyz, 10.0))
    )
    np.testing.assert_allclose(some, all_of_them[:3], atol=1e-11)


def test_it_is_chosen_only_where_stars_crowd_the_volume():
    def is_chosen(sample, stars):
        return GridKind(10.0).cost(plain.PRIOR.kernel, sample, stars).fan_points is not None

    near, far = plain.disk(1000, radius=500), plain.disk(1000, radius=5000)
    assert is_chosen(near, 200_000) and not is_chosen(near, 20_000)
    assert not is_chosen(10 * near, 200_000) and is_chosen(far, 10**9)
