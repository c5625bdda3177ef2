"""Fields on nested lattices, against a dense grid that is filled level by level."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import RegularGridInterpolator
from scipy.sparse import vstack
from small_lattices import scattered

from dustmpi.lattice.keys import keys_of
from dustmpi.lattice.nested import NestedLattice
from dustmpi.lattice.nested_rays import Cells, NestedPoints, NestedRays
from dustmpi.lattice.plain_rays import PlainCells

SPACING = 2.0
# Whole multiples of a spacing put rays along faces and edges, and through nodes.
coordinate = st.floats(-70, 70).map(lambda x: round(x, 3)) | st.integers(-8, 8).map(lambda n: 8.0 * n)
ends = st.lists(st.tuples(coordinate, coordinate, coordinate), min_size=1, max_size=6).map(np.array)


@pytest.fixture(scope="module")
def field():
    """A lattice, values on it, and the same field from SciPy. Rays leave its coarsest level."""
    wanted = [keys_of(*scattered(level, 400 >> 2 * level, 12 >> level).T) for level in range(3)]
    lattice = NestedLattice.around(SPACING, wanted)
    values, dense = np.random.default_rng(0).lognormal(0, 1, (len(lattice), 1)), None
    for level, rows in zip(lattice.levels[::-1], lattice.rows[::-1], strict=True):
        reach = round(lattice.levels[-1].spacing / level.spacing)
        axis = level.spacing * np.arange(-reach, reach + 1)
        grid = dense(tuple(np.meshgrid(axis, axis, axis, indexing="ij"))) if dense else np.zeros((3, 3, 3))
        grid[tuple(level.indices.T + reach)] = values[rows, 0]
        dense = RegularGridInterpolator([axis] * 3, grid)
    assert axis[-1] < 70
    return lattice, values, lambda xyz: dense(xyz.clip(-axis[-1], axis[-1]))


@pytest.fixture(scope="module", params=["as needed", "all at once", "in NumPy"])
def cells(request, field):
    if request.param == "in NumPy":
        return PlainCells(SPACING, field[0].table)
    return Cells(field[0], reach=200 if request.param == "all at once" else None)


@given(xyz=ends)
def test_points_take_the_values_of_the_filled_grid(field, cells, xyz):
    lattice, values, plain = field
    points = cells.points(xyz)
    assert points.spacings.tolist() == NestedPoints(lattice, xyz).spacings.tolist()
    assert points.interpolate(values[points.nodes])[:, 0] == pytest.approx(plain(xyz), rel=1e-5)


@settings(max_examples=25)
@given(xyz=ends, height=st.sampled_from([np.inf, 30, 1.5]))
def test_rays_and_their_rows_give_its_integrals(field, cells, xyz, height):
    lattice, values, plain = field
    offsets, chances, smear = np.array([-1.0, 0, 2]), np.array([0.5, 0.3, 0.2]), np.arange(len(xyz)) / 20
    stops = xyz[:, None] * (1 + np.outer(smear, offsets))[..., None]
    along = np.multiply.outer((np.arange(4000) + 0.5) / 4000, stops)
    expected = np.mean(plain(along) * np.exp(-abs(along[..., 2]) / height), 0) * np.linalg.norm(stops, axis=2)
    each_its_own = cells.rays(xyz, height, np.ones(len(xyz)), np.outer(smear, offsets))
    found = each_its_own.integrate(values[each_its_own.nodes], lambda sums: sums[..., 0])
    assert found == pytest.approx(expected, rel=2e-3)
    rays = NestedRays(lattice, xyz, height, smear, offsets)
    found = rays.integrate(values[rays.nodes], lambda sums: sums[..., 0])
    assert found == pytest.approx(expected, rel=2e-3)
    matrix = vstack(list(rays.rows(chances))).tocsc()
    assert matrix[:, rays.sources < 0].nnz == 0
    assert matrix[:, rays.sources >= 0] @ values[rays.nodes, 0] == pytest.approx(found @ chances, rel=1e-5)


def test_a_point_has_the_spacing_of_the_finest_level_with_a_corner_of_its_parent_cell():
    lattice = NestedLattice.around(SPACING, [keys_of(*np.array([[9, 9, 9]]).T)])
    points = NestedPoints(lattice, np.array([[18.5, 17, 19], [21, 17, 19], [-20, 0, 0]]))
    assert points.spacings.tolist() == [2, 4, 32]
