import numpy as np
import plain
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.sparse import csr_array

from dustmpi import Catalog, DustError, Prior
from dustmpi.gaussian.cells.sightline import SightlineCells, quick_variance
from dustmpi.gaussian.cells.tiles import Tiles
from dustmpi.model import line_integrals
from dustmpi.model.draws import Draw, unit_noise
from dustmpi.runtime.compiled import using_threads


def test_the_published_value():
    assert Prior(10, 2).covariance([0, 2, 10, 11]) == pytest.approx([2, 2 * 0.48282, 0, 0], abs=1e-5)


@pytest.mark.parametrize("arguments", [(0, 1), (1, -1), (1, 1, 0), (1, 1, 2.1), (np.nan, 1), ("far", 1)])
def test_a_bad_prior_is_refused(arguments):
    with pytest.raises(DustError, match="the prior's"):
        Prior(*arguments)


@given(alpha=st.floats(0.01, 2) | st.just(1.0), count=st.integers(1, 200), spread=st.floats(0.01, 400))
def test_the_compiled_kernel_equals_the_formula(alpha, count, spread):
    prior, random = Prior(150, 4e-6, alpha), np.random.default_rng(count)
    xyz, weights = random.normal(0, spread, (count, 3)), random.normal(size=(count, 2))
    expected, tiles, dense = plain.kernel(prior, xyz, xyz), Tiles.pack(prior, xyz), np.empty((count, count))
    with using_threads(2):
        tiles.covariance(xyz, csr_array(np.eye(count)), dense)
        values, columns, starts = tiles.sparse_covariance(xyz)
        convolved = tiles.convolve(weights, xyz)
    close = {"rtol": 0, "atol": 1e-11 * prior.variance}
    np.testing.assert_allclose(dense, expected, **close)
    np.testing.assert_allclose(csr_array((values, columns, starts), dense.shape).toarray(), expected, **close)
    np.testing.assert_allclose(convolved, expected @ weights, **close)


@pytest.mark.parametrize("alpha", [0.5, 1, 1.9])
def test_the_table_is_the_limit_of_small_cells(alpha):
    prior, xyz = Prior(150, 4e-6, alpha), plain.disk(8, radius=400)
    xyz = np.vstack([xyz, 1.2 * xyz[0], xyz[0] + 3, -xyz[0], [1, 0, 0]])
    cells, fine = SightlineCells(prior, xyz, 1.0), np.empty((len(xyz), len(xyz)))
    cells.with_sightlines(cells, fine)
    tolerance = (3e-3 if alpha < 1 else 1e-4) * fine.max()  # the error of the cells, not of the table
    assert np.abs(line_integrals.attenuation_covariance(prior, xyz) - fine).max() < tolerance
    variance = line_integrals.attenuation_variance(prior, np.linalg.norm(xyz, axis=1))
    assert variance == pytest.approx(fine.diagonal(), abs=tolerance)


@pytest.mark.parametrize("alpha", [1, 1.5])
def test_the_table_agrees_with_adaptive_quadrature(alpha):
    prior, stars = Prior(150, 4e-6, alpha), plain.disk(6, radius=400)
    points = np.vstack([0.5 * stars[0], stars[1] + 2, 0.9 * stars[2] + 40, stars[3] + 90])

    def integral(point, star):
        length, nearest = np.linalg.norm(star), np.clip(point @ star / (star @ star), 0, 1)
        along = quad(
            lambda t: prior.covariance(np.linalg.norm(t * star - point)), 0, 1, points=[nearest], epsabs=1e-14
        )
        return length * along[0]

    expected = np.array([[integral(point, star) for star in stars] for point in points])
    found = line_integrals.covariances(prior, points, stars, integrated=False)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-6 * expected.max())


@pytest.mark.parametrize("alpha", [0.5, 1, 1.5])
def test_draws_have_the_priors_covariance(alpha):
    prior, steps = (
        Prior(150, 4e-6, alpha),
        np.array([[0, 0, 0], [2, 0, 0], [0, 15, 0], [0, 30, 30], [160, 0, 0]]),
    )
    xyz = (np.random.default_rng(0).uniform(-1e4, 1e4, (400, 1, 3)) + steps).reshape(-1, 3)
    values = np.concatenate([Draw(prior, 5, number).density(xyz).reshape(-1, 5) for number in range(25)])
    expected = plain.kernel(prior, steps[:1], steps)[0]
    assert np.mean((values - values[:, :1]) ** 2, axis=0) / 2 == pytest.approx(
        prior.variance - expected, rel=0.06
    )


def test_a_draw_is_one_field_however_it_is_asked():
    draw = Draw(plain.PRIOR, 1, waves=256)
    grid = np.stack(np.meshgrid(*[np.arange(20) * 11.0 - 20] * 3), axis=-1).reshape(-1, 3)
    scattered = np.vstack([grid, plain.disk(50)])
    assert draw.density(grid) == pytest.approx(draw.density(scattered)[: len(grid)], abs=1e-12)
    cells, g = plain.sightline_cells(np.array([[80.0, -50, 20]]), 0.002)
    assert draw.attenuation(np.array([[80.0, -50, 20]])) == pytest.approx(g @ draw.density(cells), abs=1e-4)


def test_noise_follows_the_row():
    noise = unit_noise(3, 1, np.arange(50_000))
    assert np.array_equal(unit_noise(3, 1, np.array([40_000, 7])), noise[[40_000, 7]])
    assert abs(noise.mean()) < 0.02 and abs(noise.std() - 1) < 0.02
    assert (
        abs(np.mean(noise * unit_noise(3, 2, np.arange(50_000))))
        < 0.02
        > abs(np.mean(noise[1:] * noise[:-1]))
    )


def test_the_quick_variance_by_hand():
    stars = Catalog(
        np.array([[100.0, 0, 0], [0, 400, 0]]), plain.MAG * np.array([0.1, 1.2]), np.array([0.1, 0.1])
    )
    # Densities of 1e-3 and 3e-3, weighted by j g² = 1 × 100² and 2 × 200².
    assert quick_variance(stars, 250) == pytest.approx(1 / 9 * 8 / 9 * 2e-3**2)
