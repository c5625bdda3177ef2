import numpy as np
import plain
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dustmpi import Prior
from dustmpi.gaussian.cells.convolution import Convolution, lattice_sums
from dustmpi.gaussian.cells.grid import GridCells
from dustmpi.gaussian.cells.sightline import SightlineCells
from dustmpi.lattice.rays import Rays

KERNEL = plain.PRIOR.kernel

# Whole multiples of the spacing put rays along faces and edges, and through nodes.
coordinate = st.floats(-200, 200).map(lambda x: round(x, 3)) | st.integers(-20, 20).map(lambda n: 10.0 * n)
ends = st.lists(st.tuples(coordinate, coordinate, coordinate).filter(any), min_size=1, max_size=6).map(
    np.array
)


@pytest.mark.parametrize(("distance", "count"), [(500, 2), (500 + 1e-10, 2), (500.01, 3), (1e-9, 1)])
def test_a_star_on_a_cells_edge(distance, count):
    assert len(SightlineCells(KERNEL, np.array([[0.6, 0.8, 0]]) * distance, 250).xyz) == count


@given(ends)
def test_sightline_cells_are_the_papers(xyz):
    cells, (centres, g) = SightlineCells(KERNEL, xyz, 25), plain.sightline_cells(xyz, 25)
    np.testing.assert_allclose(cells.xyz, centres, atol=1e-10)
    np.testing.assert_allclose(cells.matrix.toarray(), g)


@given(ratio=st.floats(0.7, 12), stretch=st.integers(1, 30), offset=st.sampled_from([0, 0.5, 0.25]))
def test_the_fft_equals_the_sum_over_pairs(ratio, stretch, offset):
    random, prior = np.random.default_rng(stretch), Prior(10 * ratio, 1.0).kernel
    sources, targets = (
        np.unique(random.integers(-3, 4, (80, 3)) + random.integers(0, stretch, (80, 1)) * [3, -2, 1], axis=0)
        for _ in range(2)
    )
    weights = random.normal(size=(len(sources), 2))
    convolve = Convolution(prior, 10.0, sources, targets, np.array([offset, 0, offset]))
    expected = plain.kernel(prior, 10.0 * np.add(targets, [offset, 0, offset]), 10.0 * sources) @ weights
    np.testing.assert_allclose(convolve(weights), expected, atol=1e-12)
    single = convolve(weights.astype(np.float32))
    assert single.dtype == np.float32
    np.testing.assert_allclose(single, expected, atol=2e-5)


def test_voxels_and_loose_points_get_the_same_sums():
    nodes = GridCells(KERNEL, plain.disk(10, radius=150), 10.0).xyz
    voxels = np.stack(np.meshgrid(*[np.arange(-6, 6) * 20.0 + 5] * 3), axis=-1).reshape(-1, 3)
    xyz, weights = np.vstack([voxels, plain.disk(20)]), np.random.default_rng(0).normal(size=(len(nodes), 2))
    expected = plain.kernel(KERNEL, xyz, nodes) @ weights
    np.testing.assert_allclose(lattice_sums(KERNEL, 10.0, nodes, weights, xyz), expected, atol=1e-15)


def test_voxels_that_lie_differently_among_the_nodes_are_told_apart():
    """A weighted sum of their offsets would confuse these two."""
    nodes = GridCells(KERNEL, plain.disk(30, radius=100), 10.0).xyz
    voxels = np.stack(np.meshgrid(*[np.arange(-6, 6) * 10.0] * 3), axis=-1).reshape(-1, 3)
    xyz = np.vstack([voxels + shift for shift in ([8.5, 1, 0], [0, 0, 0.5])])
    weights = np.random.default_rng(0).normal(size=(len(nodes), 1))
    expected = plain.kernel(KERNEL, xyz, nodes) @ weights
    np.testing.assert_allclose(lattice_sums(KERNEL, 10.0, nodes, weights, xyz), expected, atol=1e-15)


def test_an_oblique_pencil_does_not_pay_for_its_bounding_box():
    nodes = Rays(plain.disk(20, radius=30) + 10_000, 10.0).lattice.indices
    assert Convolution(KERNEL, 10.0, nodes, nodes).volume < 0.01 * np.prod(np.ptp(nodes, axis=0))
