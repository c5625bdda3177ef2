"""Residuals of stars left out, against solves that really leave them out."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.table import Table
from running import dustmpi, shared_file

from dustmpi import Catalog, DustError, Prior, solve, validate
from dustmpi.cli.main import main
from dustmpi.inference.baseline import distance_alone
from dustmpi.mocks import make_mock

PRIOR = Prior(150, 4e-6, mean=1e-3)
FLAGS = ["--scale-length", "150", "--variance", "4e-6", "--prior-mean", "1e-3"]


@pytest.fixture(autouse=True)
def one_thread(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")


@pytest.fixture(scope="module")
def stars():
    return make_mock("prior", stars=500, prior_mean=1e-3).catalog


@pytest.fixture(scope="module")
def result(stars):
    return validate(stars, PRIOR, threads=1)


def test_the_closed_form_is_a_solve_without_the_star(stars):
    options = {"scatter": 0.03, "cell_size": 20}
    result = validate(stars, PRIOR, **options)
    for star in 0, 321:
        others = stars.select(np.arange(len(stars)) != star)
        with solve(others, PRIOR, points=stars.xyz[[star]], integrated=True, **options) as dust:
            assert result.predicted[star] == pytest.approx(dust["points/extinction"][0], abs=1e-8)
            parts = dust["points/extinction_std"][0], stars.extinction_error[star], 0.03
            assert result.std[star] == pytest.approx(np.linalg.norm(parts), abs=1e-8)


def test_as_many_folds_as_stars_is_leave_one_out(stars):
    few = stars.select(slice(12))
    folded, closed = (validate(few, PRIOR, cell_size=20, folds=folds) for folds in (12, None))
    assert (folded.method, closed.method) == ("12-fold", "leave-one-out")
    np.testing.assert_allclose([folded.residual, folded.std], [closed.residual, closed.std], atol=1e-8)


def test_the_true_prior_is_calibrated(result):
    assert result.z.std() == pytest.approx(1, abs=0.1)
    assert result.coverage(0.68) == pytest.approx(0.68, abs=0.05)
    assert result.coverage(0.95) == pytest.approx(0.95, abs=0.03)


def test_the_map_beats_distance_alone_unless_the_extinctions_are_shuffled(stars, result, caplog):
    gain, error = result.gain_over(result.baseline)
    assert result.rms_gain > 0.3 and gain > 10 * error
    assert result.spread_by_thirds() == pytest.approx([1, 1, 1], abs=0.15)

    order = np.random.default_rng(0).permutation(len(stars))
    shuffled = validate(replace(stars, extinction=stars.extinction[order]))
    gain, error = shuffled.gain_over(shuffled.baseline)
    assert shuffled.z.std() == pytest.approx(1, abs=0.05)  # which is why that alone shows little
    assert shuffled.rms_gain < 0.01 and gain < 2 * error
    assert "no better than their distances alone" in caplog.text


def test_the_baseline_finds_a_curve_and_a_scatter_in_distance():
    stars = make_mock("cloud", stars=3000).catalog
    std = np.hypot(stars.extinction_error, stars.distance / 5000)
    noise = std * np.random.default_rng(0).normal(size=len(stars))
    found = distance_alone(replace(stars, extinction=(stars.distance / 1000) ** 2 + noise), robust=False)
    assert np.std(found.residual - noise) < 0.02
    assert np.median(abs(found.std / std - 1)) < 0.05


def test_the_iterative_solver_gets_folds(stars):
    pytest.importorskip("petsc4py")
    few, cells = stars.select(slice(150)), {"cells": "grid", "cell_size": 30}
    iterative = validate(few, PRIOR, solver="iterative", tolerance=1e-4, **cells)
    direct = validate(few, PRIOR, solver="direct", folds=5, **cells)
    assert iterative.method == "5-fold"
    np.testing.assert_allclose(iterative.residual, direct.residual, atol=1e-3)
    assert np.median(iterative.std / direct.std) == pytest.approx(1, abs=0.1)


def test_subdomains_on_three_ranks_agree_with_one_domain(stars, result, tmp_path):
    stars.write(tmp_path / "stars.fits")
    dustmpi("validate", "stars.fits", *FLAGS, "--subdomains", 4, "-o", "z.fits", ranks=3, cwd=tmp_path)
    np.testing.assert_allclose(Table.read(tmp_path / "z.fits")["z"], result.z, atol=0.1)


def test_repeats_share_a_fold_and_are_warned_of_otherwise(stars, tmp_path, capsys):
    twice = stars.select(np.tile(np.arange(100), 2))
    assert validate(twice, PRIOR, folds=4).z.std() == pytest.approx(1, abs=0.2)
    twice.write(tmp_path / "twice.fits")
    assert main(["validate", str(tmp_path / "twice.fits"), *FLAGS]) == 0
    messages = capsys.readouterr().err
    assert "100 stars are repeats" in messages
    assert "error bars are too wide" in messages


def test_the_command_marks_an_outlier_by_its_row(stars, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table = stars.to_table()[:200]
    table["extinction"][3], table["extinction"][17] = np.nan, table["extinction"][17] + 1.5
    table.write("stars.fits")
    assert main(["validate", "stars.fits", *FLAGS, "-o", "z.ecsv", "--plot", "z.png"]) == 0
    written = Table.read("z.ecsv")
    assert written["row"][written["outlier"]].tolist() == [17]
    assert f"{np.std(written['z']):.3f}" in capsys.readouterr().out
    assert (tmp_path / "z.png").stat().st_size > 10_000


@pytest.mark.parametrize(("name", "cause"), [("stars.fits", "already exists"), ("z.doc", "which format")])
def test_a_bad_output_is_refused_before_the_work(stars, tmp_path, capsys, name, cause):
    stars.write(tmp_path / "stars.fits")
    assert main(["validate", str(tmp_path / "stars.fits"), "-o", str(tmp_path / name)]) == 2
    messages = capsys.readouterr().err
    assert cause in messages
    assert "Fitting" not in messages


def test_too_many_folds(stars):
    with pytest.raises(DustError, match="Lower --folds"):
        validate(stars.select(slice(3)), PRIOR, folds=4)


@pytest.mark.parametrize(
    ("options", "rms", "spread", "density"),
    [
        ({"scale_length": 2000, "variance": 3e-7, "cell_size": 250}, 0.0884, 1.18, 0.968),
        (
            {"scale_length": 150, "variance": 1.11e-7, "cell_size": 37.5, "scatter": 0.045},
            0.0821,
            0.95,
            1.103,
        ),
    ],
)
def test_the_reference_values_of_the_kepler_giants(options, rms, spread, density):
    result = validate(Catalog.read(shared_file("data/kepler_giants.csv")), **options)
    assert (round(result.rms, 4), round(result.z.std(), 2)) == (rms, spread)
    assert result.log_predictive_density == pytest.approx(density, abs=1e-3)
