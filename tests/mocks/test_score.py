import math
from pathlib import Path

import numpy as np
import pytest
from running import follow
from scipy.stats import multivariate_normal

from dustmpi import Prior, solve
from dustmpi.cli.main import main
from dustmpi.mocks import make_mock, scores
from dustmpi.mocks.scores import reconstruction_probability, score_map
from dustmpi.plotting.comparison import draw_comparison

PRIOR = Prior(150, 4e-6)


@pytest.fixture(scope="module")
def mock():
    return make_mock("prior", stars=600)


@pytest.fixture(scope="module")
def dust(mock):
    points = np.vstack([make_mock("prior", stars=500, seed=1).catalog.xyz, [[0, 0, 0], [0, 0, 3000]] * 2])
    return solve(mock.catalog, PRIOR, points=points, voxel=90, integrated=True, threads=1)


def test_the_reconstruction_probability_is_the_gaussian_density():
    random = np.random.default_rng(0)
    xyz, residual = random.uniform(0, 200, (30, 3)), random.normal(0, 1e-3, 30)
    covariance = PRIOR.covariance(np.linalg.norm(xyz[:, None] - xyz, axis=-1))
    expected = multivariate_normal(cov=covariance).logpdf(residual)
    assert reconstruction_probability(PRIOR, xyz, residual) == pytest.approx(expected)


def test_a_map_of_a_prior_draw_is_calibrated(mock, dust):
    scores = score_map(dust, mock.truth)
    assert scores["points"].positions == 504 and scores["informed points"].positions <= 502
    for score in scores.values():
        assert score.z_spread == pytest.approx(1, abs=0.1) and abs(score.z_mean) < 0.15
        assert score.coverage_68 == pytest.approx(0.68, abs=0.06)
        assert score.coverage_95 == pytest.approx(0.95, abs=0.03)
        assert score.extinction_z_spread == pytest.approx(1, abs=0.15)
        assert score.rms_error < score.prior_rms_error
        assert score.log_probability > score.prior_log_probability


def test_the_wrong_truth_scores_badly(dust):
    score = score_map(dust, make_mock("prior", stars=1, seed=5).truth)["informed points"]
    assert abs(score.correlation) < 0.2 and score.z_spread > 1.2 and score.rms_error > score.prior_rms_error


def test_a_large_grid_is_scored_at_some_of_its_own_voxels(mock, dust, monkeypatch):
    monkeypatch.setattr(scores, "_MOST_POSITIONS", 200)
    centres = np.stack(np.meshgrid(*(dust[f"grid/{axis}"][::2] for axis in "xyz")), axis=-1)
    error = dust.query_xyz(centres) - mock.truth.density(centres)
    score = score_map(dust, mock.truth)["voxels"]
    assert score.positions == error.size and score.rms_error == pytest.approx(np.sqrt(np.mean(error**2)))


def test_the_figure_has_the_truth_and_the_map_on_one_scale():
    mock = make_mock("cloud", stars=400)
    dust = solve(mock.catalog, Prior(250, 5e-7), voxel=50, threads=1)
    truth, mean = (axes.images[-1] for axes in draw_comparison(dust, mock.truth).axes[:2])
    assert (truth.norm.vmin, truth.norm.vmax) == (mean.norm.vmin, mean.norm.vmax)
    assert np.ma.corrcoef(truth.get_array().ravel(), mean.get_array().ravel())[0, 1] > 0.6


def test_the_command_scores_and_draws_a_map_with_no_grid_and_no_errors(mock, tmp_path, capsys):
    mock.write(tmp_path / "stars.fits")
    dust = solve(mock.catalog, PRIOR, tmp_path / "map.h5", points=mock.catalog.xyz, mean_only=True, threads=1)
    score = score_map(dust, mock.truth)["points"]
    words = ["score", str(dust.path), str(tmp_path / "stars.truth.h5"), "-o", str(tmp_path / "both.png")]
    assert main(words) == 0
    printed = capsys.readouterr().out
    assert (
        f"{score.log_probability:.1f}" in printed and "spread" not in printed and math.isnan(score.z_spread)
    )
    assert (tmp_path / "both.png").read_bytes().startswith(b"\x89PNG")
    assert main(words) == 2 and "--overwrite" in capsys.readouterr().err
    assert main(["score", str(dust.path), str(dust.path)]) == 2
    assert "not a mock's truth" in capsys.readouterr().err


def test_the_examples_in_the_manual_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    follow("docs/guides/mocks.md")
    assert Path("comparison.png").exists()
