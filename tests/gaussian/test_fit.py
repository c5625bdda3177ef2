"""The evidence against the normal density, and the fit against known priors."""

import os
import signal
import tomllib
from dataclasses import replace

import numpy as np
import pytest
from running import dustmpi
from scipy.stats import multivariate_normal

from dustmpi import Catalog, DustError, DustMap, Prior, fit, solve
from dustmpi.bayes import bayes_factors
from dustmpi.cli.main import main
from dustmpi.gaussian import blocks, fitting
from dustmpi.gaussian.evidence import evidence
from dustmpi.gaussian.model import GaussianModel
from dustmpi.mocks import make_mock
from dustmpi.model.likelihood import Likelihood
from dustmpi.model.line_integrals import JITTER, attenuation_covariance
from dustmpi.runtime.ranks import ALONE

POINTS = np.array([[100.0, 50, 0], [-200, 0, 30]])


@pytest.fixture(scope="module")
def stars():
    return make_mock("prior", stars=200, seed=1, distance_error=0.03, prior_mean=1e-3).catalog


@pytest.fixture(scope="module")
def fitted(stars):
    return fit(stars, threads=1)


@pytest.fixture
def table(stars, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    stars.write("stars.fits")
    return "stars.fits"


def normal_density(catalog, model):
    seen, signal = model.observe(catalog), attenuation_covariance(model.prior, catalog.xyz)
    noise = np.maximum(seen.noise, JITTER * signal.diagonal())
    return multivariate_normal(cov=signal + np.diag(noise)).logpdf(seen.residual)


@pytest.mark.parametrize("given", [0, 70])
def test_evidence_and_slopes_are_those_of_the_conditional_normal_density(stars, given):
    def plain(model):
        return normal_density(stars, model) - (given and normal_density(stars.select(slice(given)), model))

    prior = Prior(120, 3e-6, 1.2, 5e-4)
    model = GaussianModel(prior, Likelihood(0.05, distance_errors=True))
    nudged = [
        replace(model, prior=replace(prior, **{name: 1.0001 * value})) for name, value in vars(prior).items()
    ]
    nudged.append(replace(model, likelihood=replace(model.likelihood, scatter=0.050005)))
    terms = evidence(stars, [blocks.Block(np.arange(len(stars)), given)], ALONE, model, nudged)
    assert terms[0, 0] == pytest.approx(plain(model), abs=1e-8)
    assert terms[0, 1:] == pytest.approx([plain(other) - plain(model) for other in nudged], rel=0.01)


def test_blocks_count_each_star_once_and_come_near_the_exact_evidence():
    catalog, model = make_mock("prior", stars=1200).catalog, GaussianModel(Prior(150, 4e-6))
    local = blocks.local(catalog.xyz, 96)
    assert sorted(np.concatenate([block.stars[block.given :] for block in local])) == list(range(1200))
    exact = evidence(catalog, blocks.choose(catalog.xyz, 96), ALONE, model)[0, 0]
    assert 0 < exact - evidence(catalog, local, ALONE, model)[0, 0] < 0.1 * len(catalog)


def test_the_fit_is_the_maximum_and_its_errors_are_the_curvature(stars, fitted):
    top = normal_density(stars, fitted.model)
    assert fitted.log_evidence == pytest.approx(top, abs=0.01)
    for name in "scale_length", "variance", "prior_mean":
        drops = [
            top
            - fit(stars, threads=1, **{name: fitted.options[name] + side * fitted.errors[name]}).log_evidence
            for side in (-1, 1)
        ]
        assert min(drops) > 0
        assert np.mean(drops) == pytest.approx(0.5, abs=0.25)


def test_blocks_recover_every_parameter():
    mock = make_mock("prior", stars=6000, seed=2, noise=0.05, alpha=1.4, prior_mean=2e-3).catalog
    understated = replace(mock, extinction_error=np.full(len(mock), 0.03))
    result = fit(understated, fit_alpha=True, fit_blocks=24, threads=1)
    truth = {"scale_length": 150, "variance": 4e-6, "alpha": 1.4, "prior_mean": 2e-3, "scatter": 0.04}
    for name, value in truth.items():
        assert abs(result.options[name] - value) < 3 * result.errors[name] < 0.6 * value, name
    assert "blocks" in result.method
    assert not result.warnings


def test_given_values_are_kept_exactly(stars):
    given = {"scale_length": 123.456789, "prior_mean": -1e-4, "scatter": 0.0, "distance_errors": False}
    result = fit(stars, threads=1, **given)
    assert result.options.items() >= given.items()
    assert list(result.errors) == ["variance"]
    assert not fit(stars, threads=1, variance=4e-6, **given).errors


def test_a_bound_gives_a_warning():
    catalog = make_mock("prior", stars=200, scale_length=0.5, variance=1e-3, noise=0.001).catalog
    assert "λ ended at its lower bound" in " ".join(fit(catalog, scatter=0, threads=1).warnings)


def test_a_catalogue_with_no_dust_is_fitted_with_a_warning(stars):
    result = fit(replace(stars, extinction=np.zeros(len(stars))), threads=1)
    assert result.warnings
    assert result.prior.std * 500 < 0.01


@pytest.mark.parametrize(
    ("count", "options", "cause"),
    [
        (5, {}, "at least 10 stars"),
        (50, {"alpha": 1, "fit_alpha": True}, "Keep one"),
        (50, {"scale_lenght": 1}, "Did you mean 'scale_length'"),
    ],
)
def test_refusals(stars, count, options, cause):
    with pytest.raises(DustError, match=cause):
        fit(stars.select(slice(count)), **options)


def test_solve_with_no_settings_equals_solve_with_the_written_fit(table, tmp_path):
    assert main(["fit", table, "-o", "prior.toml"]) == 0
    assert main(["solve", table, "-o", "given.h5", "--voxel", "200", "--config", "prior.toml"]) == 0
    assert main(["solve", table, "-o", "fitted.h5", "--voxel", "200"]) == 0
    with DustMap.open("given.h5") as given, DustMap.open("fitted.h5") as plain:
        np.testing.assert_array_equal(given["grid/mean"][:], plain["grid/mean"][:])
        assert plain.attrs["fit"]["options"] == tomllib.loads((tmp_path / "prior.toml").read_text())
        assert plain.attrs["distance_errors"]
        assert "fit" not in given.attrs


def test_fit_alpha_adds_nothing_else_to_the_papers_model(stars):
    with solve(stars, scale_length=150, variance=4e-6, fit_alpha=True, points=POINTS, threads=1) as dust:
        assert list(dust.attrs["fit"]["errors"]) == ["alpha"]
        assert [dust.attrs[name] for name in ("prior_mean", "scatter", "distance_errors")] == [0, 0, False]


@pytest.mark.parametrize("command", [["fit", "-o", "out"], ["solve", "-o", "out", "--voxel", "200"]])
def test_a_stopped_fit_resumes_without_repeating_a_step(table, tmp_path, monkeypatch, capsys, command):
    calls, stop_at = [], 0

    def counted(*arguments):
        calls.append(arguments[3])
        if len(calls) == stop_at:
            os.kill(os.getpid(), signal.SIGTERM)
        return evidence(*arguments)

    monkeypatch.setattr(fitting, "evidence", counted)
    assert main(["fit", table]) == 0
    whole, stop_at = calls.copy(), 7
    calls.clear()
    assert main([*command, table]) == 75
    assert len(calls) == 7
    assert main([*command, table]) == 0
    assert calls == whole
    assert "Resuming: 7 steps" in capsys.readouterr().err
    assert sorted(path.name for path in tmp_path.iterdir()) == ["out", table]


def test_solve_reuses_the_fit_that_plan_saved(table, monkeypatch):
    assert main(["plan", table, "-o", "map.h5", "--voxel", "200"]) == 0
    monkeypatch.setattr(fitting, "evidence", None)
    assert main(["solve", table, "-o", "map.h5", "--voxel", "200"]) == 0


def test_three_ranks_give_the_fit_of_one(tmp_path):
    make_mock("prior", stars=4100).catalog.write(tmp_path / "stars.fits")
    printed = dustmpi("fit", tmp_path / "stars.fits", "--fit-blocks", 24, ranks=3).stdout
    assert printed == fit(Catalog.read(tmp_path / "stars.fits"), fit_blocks=24, threads=1).to_toml()


def test_bayes_factors_are_those_of_the_solver(stars):
    stars = stars.select(slice(50))
    table = bayes_factors(
        stars, scale_lengths=(150, 300), variances=(4e-6,), reference=(200, 8e-6), threads=1
    )
    found = [
        solve(stars, Prior(*pair), points=POINTS, cell_size=2, threads=1).attrs["log_evidence"] / np.log(10)
        for pair in ((150, 4e-6), (300, 4e-6), (200, 8e-6))
    ]
    assert table.log10[:, 0] == pytest.approx(np.subtract(found[:2], found[2]), abs=0.01)


def test_the_table_is_printed_and_drawn(table, tmp_path, capsys):
    assert (
        main(["fit", table, "--scale-lengths", "50", "150", "--variances", "4e-6", "--plot", "table.png"])
        == 0
    )
    assert "against λ = 150 pc" in capsys.readouterr().out
    assert (tmp_path / "table.png").stat().st_size > 10_000
