"""V, and the reweighing of outliers."""

import numpy as np
import pytest

from dustmpi import Catalog
from dustmpi.model.likelihood import LeftOut, Likelihood, Verdicts
from dustmpi.model.outliers import Outliers
from dustmpi.units import MAG_PER_ATTENUATION


def test_the_terms_of_the_noise_add():
    likelihood = Likelihood(scatter=0.04)
    stars = likelihood.measurements(Catalog([[100, 0, 0]], [0.5], [0.03], [5.0]))
    assert stars.distance_error is None
    expected = (0.05 / MAG_PER_ATTENUATION) ** 2 + 2e-3 + 0.1 * 5e-3
    assert likelihood.noise(stars, over_distances=2e-3, missed=5e-3).total == pytest.approx([expected])


def test_reweighing_finds_the_outliers_around_a_constant():
    likelihood, noise = Likelihood(outliers=Outliers(0.1, 2.0)), np.full(200, 0.05**2)
    measured = np.random.default_rng(0).normal(1, 0.05, 200) + 3.0 * (np.arange(200) < 2)

    def solve(probability):
        weights = 1 / likelihood.effective_variance(noise, probability)
        others = weights.sum() - weights
        return LeftOut(measured - (weights @ measured - weights * measured) / others, noise + 1 / others)

    verdicts, left_out = likelihood.reweigh(solve, Verdicts.all_inliers(200), rounds=4)
    assert np.flatnonzero(verdicts.probability > 0.9).tolist() == [0, 1]
    assert abs(left_out.residual[2:].mean()) < 0.002 < 0.02 < abs(solve(np.zeros(200)).residual[2:].mean())


def test_a_verdict_that_would_swing_settles_and_a_clear_one_is_taken_at_once():
    def verdict(probability):
        """Of a star that looks like an inlier once it is doubted, and of a gross outlier."""
        return np.array([-np.expm1(min(-1.5 * np.log1p(-probability[0]) - 5, 0)), 1 - 1e-9])

    verdicts = Verdicts.all_inliers(2)
    for _ in range(8):
        verdicts = verdicts.moved_to(verdict(verdicts.probability))
        assert verdicts.probability[1] > 0.999999
    assert verdict(verdict(np.zeros(2)))[0] == 0  # whole steps come back to where they began
    assert verdicts.probability[0] == pytest.approx(-np.expm1(-2), abs=0.03)
