import numpy as np
import plain
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dustmpi.domain.core import BLEND, Core
from dustmpi.domain.partition import partition
from dustmpi.domain.regions import index_into, narrowed, overlap, pieces
from dustmpi.domain.targets import Voxels
from dustmpi.planning.schedule import balance

cases = {"stars": st.integers(1, 200), "count": st.integers(1, 13), "scale_length": st.floats(5, 3000)}


@given(**cases)
def test_cores_tile_space_and_weights_sum_to_one(stars, count, scale_length):
    xyz, points = plain.disk(stars, seed=stars), plain.disk(300, seed=1000, radius=900)
    cores = partition(xyz, count, scale_length)
    assert len(cores) == count
    assert np.all(sum(core.distance_to(points) == 0 for core in cores) == 1)
    assert sum(core.weight(points, scale_length) for core in cores) == pytest.approx(1, abs=1e-12)
    for core in cores:
        lower, upper = core.corners(BLEND * scale_length)
        assert not core.weight(points, scale_length)[
            np.any((points < lower) | (points > upper), axis=1)
        ].any()
        members = core.members(xyz, scale_length)
        assert len(members) and set(np.flatnonzero(core.distance_to(xyz) <= scale_length)) <= set(members)


@given(seed=st.integers(0, 1000), margin=st.floats(0, 100))
def test_crossing_agrees_with_walking_along_the_sightline(seed, margin):
    xyz = plain.disk(60, seed)
    xyz[:10, 2] = 0
    for core in partition(xyz, 6, 50):
        walk = np.linspace(0, 1, 1001)[:, None, None] * xyz
        for slack, implies in ((0, np.less_equal), (0.6, np.greater_equal)):
            lower, upper = core.corners(margin + slack)
            passes = np.all((walk >= lower) & (walk <= upper), axis=2).any(axis=0)
            assert implies(passes, core.crossed_by(xyz, margin)).all()


def test_the_suns_core_takes_the_nearest_stars_behind_it():
    core = Core().halves(0, 100.0)[0]
    xyz = np.column_stack([np.arange(5000.0) + 400, np.zeros(5000), np.zeros(5000)])[::-1]
    assert np.array_equal(core.members(xyz, 150), np.arange(3000, 5000))


def test_subdomains_are_balanced_in_a_lopsided_catalogue():
    xyz = np.vstack([plain.disk(4000, radius=2000), plain.disk(4000, radius=700) + np.array([900, 0, 0])])
    sizes = [len(core.members(xyz, 50, thinning=100)) for core in partition(xyz, 8, 50)]
    assert max(sizes) < 1.4 * np.mean(sizes)
    assert np.mean(sizes) < 2 * len(xyz) / 8  # crossing stars may double a subdomain


@given(shape=st.tuples(*[st.integers(0, 20)] * 3), most=st.integers(1, 3000))
def test_pieces_cover_a_region_once(shape, most):
    covered = np.zeros(shape, int)
    for piece in pieces(shape, most):
        assert 0 < covered[piece].size <= most
        covered[piece] += 1
    assert np.all(covered == 1)


@given(st.lists(st.sets(st.integers(0, 8)), min_size=1, max_size=3), st.integers(1, 100))
def test_blocks_find_each_entry_of_a_selection_in_its_place(indices, most):
    selection, shape = tuple(np.array(sorted(axis), int) for axis in indices), (9,) * len(indices)
    whole = np.arange(1, 1 + np.prod(shape)).reshape(shape)
    part, rebuilt, expected = whole[np.ix_(*selection)], np.zeros_like(whole), np.zeros_like(whole)
    expected[np.ix_(*selection)] = part
    for block in pieces(shape, most):
        region = overlap(selection, block)
        if part[region].size:
            rebuilt[block][index_into(block, narrowed(selection, region))] += part[region]
    assert np.array_equal(rebuilt, expected)


def test_bounds_are_outer_edges():
    grid = Voxels.covering(plain.disk(3), 10, (-20, 20, 0, 10, 5, 30))
    assert [list(axis) for axis in grid.axes] == [[-15, -5, 5, 15], [5], [10, 20, 30]]


def test_work_is_dealt_by_cost():
    assert balance([1, 8, 3, 4], 2) == [[1], [3, 2, 0]]
