"""The direct solvers against the paper's formula and a dense solve."""

from functools import partial

import numpy as np
import plain
import pytest
from running import shared_file
from scipy.stats import multivariate_normal

from dustmpi import Catalog, DustError, Prior, solve

WAYS = [{}, {"covariance": "assembled"}, {"factorization": "scalapack"}]
WAYS.append(WAYS[1] | WAYS[2])
POINTS = plain.disk(12, seed=5, radius=200)


def assert_posterior(found, names, mean, covariance, tolerance=1e-6, unit=1.0):
    std = np.sqrt(covariance.diagonal())
    assert np.abs((found[names[0]] / unit - mean) / std).max() < tolerance
    assert np.abs(found[names[1]] / unit / std - 1).max() < tolerance


@pytest.mark.parametrize("way", WAYS, ids=str)
@pytest.mark.parametrize("alpha", [0.5, 1, 1.5])
def test_the_papers_own_form(alpha, way):
    prior, catalog = Prior(150, 4e-6, alpha), plain.stars(plain.disk(25, radius=200))
    found = plain.fields(solve(catalog, prior, points=POINTS, cell_size=30, **way))
    mean, std = plain.papers_form(catalog, prior, 30, POINTS)
    assert_posterior(found, ("mean", "std"), mean, np.diag(std**2))


@pytest.mark.parametrize("way", WAYS, ids=str)
@pytest.mark.parametrize(("cells", "tolerance"), [("sightline", 1e-8), ("grid", 1e-4)])
def test_density_extinction_and_evidence_with_a_mean_and_scatter(cells, tolerance, way):
    prior, catalog = Prior(150, 4e-6, mean=1e-3), plain.stars(plain.disk(20, radius=200))
    cells_of = partial(getattr(plain, f"{cells}_cells"), size=40)
    dust = solve(
        catalog, prior, points=POINTS, integrated=True, scatter=0.03, cells=cells, cell_size=40, **way
    )
    found, expect = plain.fields(dust), partial(plain.posterior, catalog, prior, cells_of, scatter=0.03)
    assert_posterior(found, ("mean", "std"), *expect(POINTS, np.eye(len(POINTS))), tolerance)
    assert_posterior(
        found, ("extinction", "extinction_std"), *expect(*cells_of(POINTS)), tolerance, plain.MAG
    )
    centres, g = cells_of(catalog.xyz)
    k = (
        g @ plain.kernel(prior, centres, centres) @ g.T
        + np.diag(catalog.extinction_error**2 + 0.03**2) / plain.MAG**2
    )
    evidence = multivariate_normal(prior.mean * catalog.distance, k).logpdf(catalog.extinction / plain.MAG)
    assert dust.attrs["log_evidence"] == pytest.approx(evidence, abs=10 * tolerance)


@pytest.mark.parametrize("way", WAYS[::2], ids=str)
def test_continuous_sightlines_are_the_limit_of_small_cells(way):
    prior, catalog = Prior(150, 4e-6, mean=1e-3), plain.stars(plain.disk(15, radius=300))
    found = plain.fields(solve(catalog, prior, points=POINTS, integrated=True, cells="continuous", **way))
    cells_of = partial(plain.sightline_cells, size=1)
    expect = partial(plain.posterior, catalog, prior, cells_of)
    assert_posterior(found, ("mean", "std"), *expect(POINTS, np.eye(len(POINTS))), 1e-3)
    assert_posterior(found, ("extinction", "extinction_std"), *expect(*cells_of(POINTS)), 1e-3, plain.MAG)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize(
    "xyz", [[[100.0, 0, 0]], [[90.0, 0, 0]] * 3 + [[0, 60.0, 0]], [[30.0, 0, 0], [-30.0, 0, 0]]], ids=str
)
@pytest.mark.parametrize("subdomains", [1, 3])
def test_lone_repeated_and_opposite_stars_on_cell_edges(xyz, solver, subdomains):
    prior, catalog = Prior(150, 4e-6, mean=2e-4), plain.stars(np.array(xyz))
    points = np.array([[50.0, 5, 0], [0, 0, 0], [9000, 0, 0]])
    method = {"cells": "sightline", "cell_size": 10, "solver": solver, "subdomains": subdomains}
    found = plain.fields(solve(catalog, prior, points=points, integrated=True, **method))
    expected = plain.posterior(catalog, prior, partial(plain.sightline_cells, size=10), points, np.eye(3))
    assert_posterior(found, ("mean", "std"), *expected, 1e-8 if solver == "direct" else 0.02)
    assert (found["mean"][2], found["std"][2]) == pytest.approx((2e-4, 2e-3), rel=1e-12)
    assert (found["extinction"][1], found["extinction_std"][1]) == (0, 0)


def test_the_grid_holds_the_same_values_as_points():
    catalog = plain.stars(plain.disk(30, radius=200))
    dust = solve(
        catalog, plain.PRIOR, voxel=50, bounds=(-100, 100, -50, 100, 0, 100), integrated=True, subdomains=3
    )
    grid = plain.fields(dust, "grid")
    xyz = np.stack(np.meshgrid(grid["x"], grid["y"], grid["z"], indexing="ij"), axis=-1)
    points = plain.fields(solve(catalog, plain.PRIOR, points=xyz, integrated=True, subdomains=3))
    assert grid["mean"].shape == (4, 3, 2)
    for name in ("mean", "std", "extinction", "extinction_std"):
        assert grid[name].ravel() == pytest.approx(points[name], rel=1e-9)
    assert grid["std_ratio"] == pytest.approx(grid["std"] / 2e-3)
    negative = [grid["mean"] < -2 * grid["std"]]
    assert dust.attrs["negative_fraction"] == np.mean(negative)
    assert dust.attrs["informed_fraction"] == np.mean(grid["std"] < 0.95 * 2e-3)


def test_samples_have_the_posteriors_mean_and_covariance():
    prior, catalog = Prior(150, 4e-6, mean=1e-3), plain.stars(plain.disk(40, radius=120))
    points = np.array([[40.0, 0, 0], [50, 10, 0], [-20, 60, 10]])
    found = plain.fields(solve(catalog, prior, points=points, cell_size=30, samples=600, integrated=True))
    cells_of = partial(plain.sightline_cells, size=30)
    for samples, sums in (
        (found["samples"], (points, np.eye(3))),
        (found["extinction_samples"] / plain.MAG, cells_of(points)),
    ):
        mean, covariance = plain.posterior(catalog, prior, cells_of, *sums)
        white = np.linalg.solve(np.linalg.cholesky(covariance), (samples - mean).T)
        assert np.abs(white.mean(axis=1)).max() < 0.15
        assert np.abs(np.cov(white) - np.eye(3)).max() < 0.2


@pytest.mark.parametrize("way", WAYS[::2], ids=str)
@pytest.mark.parametrize(("alpha", "cause"), [(2, "--alpha 1.9"), (1, "--scatter")])
def test_a_singular_system_names_its_cause(alpha, cause, way):
    catalog = Catalog(np.array([[100.0, 0, 0]] * 50), np.ones(50), np.full(50, 1e-14))
    with pytest.raises(DustError, match=cause):
        solve(catalog, Prior(150, 4e-6, alpha), points=POINTS, cell_size=15, **way)


def test_the_kepler_reference():
    reference = np.loadtxt(shared_file("reference/kepler_posterior.csv"), delimiter=",", skiprows=1)
    catalog = Catalog.read(shared_file("data/kepler_giants.csv"))
    dust = solve(catalog, Prior(2000, 3e-7), points=reference[:, :3], cell_size=250)
    assert_posterior(plain.fields(dust), ("mean", "std"), reference[:, 3], np.diag(reference[:, 4] ** 2))
    assert dust.attrs["log_evidence"] == pytest.approx(3345.934519, abs=1e-6)
