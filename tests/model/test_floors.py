"""Upper limits, against SciPy's truncated normal and finite differences; and finding a floor."""

import numpy as np
import pytest
from running import shared_file
from scipy import stats

from dustmpi import Catalog
from dustmpi.model.floors import drawn_residual, equivalent_measurement, expected_residual, find_floor
from dustmpi.model.systematics import NO_FLOOR

GAPS, SIGMA = np.array([-2.0, -0.3, -0.05, 0, 0.1, 0.25]), 0.1


def test_the_equivalent_measurement_has_the_slope_and_curvature_of_the_limit():
    residual, variance = equivalent_measurement(GAPS, np.full(6, SIGMA**2))
    below, at, above = (stats.norm.logcdf(GAPS - step, scale=SIGMA) for step in (-1e-4, 0, 1e-4))
    assert residual / variance == pytest.approx((above - below) / 2e-4, rel=1e-4)
    assert 1 / variance == pytest.approx((2 * at - above - below) / 1e-8, rel=1e-4)


def test_the_expected_residual_is_the_truncated_mean():
    expected = stats.truncnorm.mean(-np.inf, GAPS / SIGMA, scale=SIGMA)
    assert expected_residual(GAPS, np.full(6, SIGMA**2)) == pytest.approx(expected)


def test_drawn_residuals_restore_the_noise_that_a_floor_hid():
    noise = np.random.default_rng(0).normal(0, SIGMA, 20_000)
    floor, variance = np.resize(GAPS, len(noise)), np.full(len(noise), SIGMA**2)
    restored = np.where(noise <= floor, drawn_residual(floor, variance, np.arange(len(noise))), noise)
    assert stats.kstest(restored / SIGMA, "norm").pvalue > 0.01


@pytest.mark.parametrize("digits", [2, 8])
def test_a_clip_is_a_floor_and_rounding_or_a_cut_is_none(digits):
    random = np.random.default_rng(0)
    values, errors = (
        (random.gamma(3, 0.1, 20_000) + random.normal(0, 0.15, 20_000)).round(digits),
        np.full(9, 0.15),
    )
    assert find_floor(values.clip(0), errors) == 0
    assert find_floor(values, errors) == find_floor(values[values >= 0], errors) == NO_FLOOR
    assert find_floor(np.full(100, 0.2), errors) == find_floor(np.empty(0), np.empty(0)) == NO_FLOOR


def test_gsp_phot_has_a_floor_and_the_kepler_giants_none():
    gaia, kepler = (
        Catalog.read(shared_file(f"data/{name}"))
        for name in ("gaia_dr3_cluster_members.csv.gz", "kepler_giants.csv")
    )
    assert 0 < find_floor(gaia.extinction, gaia.extinction_error) < 0.02
    assert find_floor(kepler.extinction, kepler.extinction_error) == NO_FLOOR
