"""The variance that an uncertain distance adds."""

import numpy as np
import pytest

from dustmpi import DustError, Prior, validate
from dustmpi.mocks import make_mock
from dustmpi.model.distance_errors import variance_under_prior


@pytest.mark.parametrize("alpha", [0.5, 1, 1.9])
@pytest.mark.parametrize("error", [0.1, 20, 600])
def test_against_a_double_sum_along_the_line(alpha, error):
    prior, offset = Prior(150, 4e-6, alpha, 1e-3), np.linspace(-5, 5, 2001)
    weight = np.exp(-(offset**2) / 2) / np.exp(-(offset**2) / 2).sum()
    slope_squared = (
        prior.mean**2 + weight @ prior.covariance(error * np.abs(offset - offset[:, None])) @ weight
    )
    assert variance_under_prior(prior, np.array([0, error])) == pytest.approx(
        [0, slope_squared * error**2], rel=0.01
    )


def test_the_flag_restores_the_spread_of_z():
    mock = make_mock("prior", stars=30_000, seed=2, distance_error=0.1).catalog
    cone = mock.select(np.argsort(mock.xyz[:, 0] / mock.distance)[:1000])
    without, allowed = (
        validate(cone, Prior(150, 4e-6), distance_errors=on, threads=1) for on in (False, True)
    )
    assert without.z.std() > 1.1
    assert 0.9 < allowed.z.std() < 1.1
    assert allowed.log_predictive_density > without.log_predictive_density


def test_the_flag_needs_errors_in_the_catalogue():
    with pytest.raises(DustError, match="--column distance_error=NAME"):
        validate(make_mock("prior", stars=20).catalog, distance_errors=True)
