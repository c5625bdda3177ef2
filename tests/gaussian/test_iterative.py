"""The iterative solver against the direct one on the same cells."""

from functools import cache

import numpy as np
import plain
import pytest

from dustmpi import DustError, Prior, solve
from dustmpi.gaussian.iterative.kind import IterativeKind
from dustmpi.linalg.system import System
from dustmpi.mocks import make_mock
from dustmpi.planning.cost import Layout

PRIOR = Prior(150, 4e-6, mean=5e-4)
CATALOG = plain.stars(plain.disk(700, radius=130))
COMMON = {"points": plain.disk(300, seed=1, radius=130), "integrated": True, "samples": 1, "cell_size": 15}


@cache
def direct(cells):
    return plain.fields(solve(CATALOG, PRIOR, solver="direct", cells=cells, **COMMON))


def errors(dust, cells):
    found, exact = plain.fields(dust), direct(cells)
    pairs = (
        ("mean", "std"),
        ("samples", "std"),
        ("extinction", "extinction_std"),
        ("extinction_samples", "extinction_std"),
    )
    return [plain.rms((found[name] - exact[name]) / exact[std]) for name, std in pairs]


@pytest.mark.parametrize("covariance", ["assembled", "matrix-free"])
@pytest.mark.parametrize("cells", ["sightline", "grid"])
def test_it_meets_its_tolerance_and_estimates_the_errors(cells, covariance):
    dust = solve(CATALOG, PRIOR, solver="iterative", cells=cells, covariance=covariance, **COMMON)
    assert max(errors(dust, cells)) < 0.01
    for name in ("std", "extinction_std"):
        assert np.median(np.abs(dust[f"points/{name}"][:] / direct(cells)[name] - 1)) < 0.05
    assert dust.attrs["std_error"] < 0.05 and "local" in dust.attrs["std_method"]
    assert dust.attrs["iterations"] < 30  # plain conjugate gradients take over a hundred


def test_standard_deviations_have_no_patches_among_many_stars():
    """The stars lie evenly in the plane, so the true standard deviation is nearly even there."""
    catalog, grid = make_mock("disk", stars=40_000).catalog, (-200, 200, 100, 400, -40, 40)
    dust = solve(catalog, Prior(100, 3e-6, 1.5), solver="iterative", cell_size=12.5, voxel=10, bounds=grid)
    std = dust["grid/std"][:]
    assert std.max() < 1.35 * np.median(std)
    assert dust.attrs["std_error"] < 0.05 and dust.attrs["std_error_max"] < 0.25


@pytest.mark.parametrize(
    "options", [{"tolerance": 0.1}, {"tolerance": 1e-6}, {"tolerance": 1e-4, "deflate": 6}], ids=str
)
def test_other_tolerances_and_deflation(options):
    dust = solve(CATALOG, PRIOR, solver="iterative", mean_only=True, **COMMON, **options)
    assert max(errors(dust, "grid")) < options["tolerance"]
    assert "points/std" not in dust and "std_method" not in dust.attrs


def test_rays_traced_afresh_give_the_same(monkeypatch):
    layouts = IterativeKind.layouts
    monkeypatch.setattr(IterativeKind, "layouts", lambda *arguments: layouts(*arguments)[1:])
    assert max(errors(solve(CATALOG, PRIOR, solver="iterative", tolerance=1e-5, **COMMON), "grid")) < 1e-5


def test_not_converging_is_an_error_and_leaves_no_map(tmp_path):
    with pytest.raises(DustError, match=r"did not converge.*--max-iterations"):
        solve(CATALOG, PRIOR, tmp_path / "map.h5", solver="iterative", max_iterations=3, **COMMON)
    assert not (tmp_path / "map.h5").exists()


def test_the_default_grid_is_close_to_fine_sightline_cells():
    catalog, points = plain.stars(plain.disk(1000, radius=300)), plain.disk(500, seed=1, radius=300)
    fine = plain.fields(solve(catalog, plain.PRIOR, points=points, solver="direct", cell_size=5))
    dust = solve(catalog, plain.PRIOR, points=points, solver="iterative")
    assert dust.attrs["cell_size"] == 10
    assert plain.rms((dust["points/mean"][:] - fine["mean"]) / fine["std"]) < 0.1


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_the_spectrum_against_a_dense_one(solver):
    catalog = plain.stars(plain.disk(300, radius=200))
    options = {"cells": "sightline", "cell_size": 30, "spectrum": 4, "solver": solver}
    (found,) = solve(catalog, plain.PRIOR, points=[[0, 0, 0]], **options).attrs["spectrum"]["subdomains"]
    cells, g = plain.sightline_cells(catalog.xyz, 30)
    g /= catalog.extinction_error[:, None] / plain.MAG
    eigenvalues = 1 + np.linalg.eigvalsh(g @ plain.kernel(plain.PRIOR, cells, cells) @ g.T)[::-1]
    assert found["eigenvalues"] == pytest.approx(eigenvalues[:4], rel=1e-6)
    assert 1 <= found["condition_number"] / (eigenvalues[0] / eigenvalues[-1]) < 1.5
    assert found["constrained_modes"] == pytest.approx(np.sum(1 - 1 / eigenvalues), rel=0.1)


def test_a_fan_of_rays_gives_nearly_the_map_of_the_exact_integrals(monkeypatch):
    monkeypatch.setattr(IterativeKind, "layouts", lambda *arguments: [Layout("fan", 1.0, 1.0)])
    found = errors(solve(CATALOG, PRIOR, solver="iterative", tolerance=1e-4, **COMMON), "grid")
    assert 1e-3 < max(found) < 0.05


def test_many_samples_are_solved_together_in_single_precision(monkeypatch):
    seen, times = set(), System.times
    monkeypatch.setattr(
        System, "times", lambda self, x: seen.add((x.shape[1], x.dtype.name)) or times(self, x)
    )
    options = COMMON | {"samples": 20, "cells": "grid"}
    found, exact = (
        plain.fields(solve(CATALOG, PRIOR, solver=name, **options)) for name in ("iterative", "direct")
    )
    assert {(5, "float32"), (16, "float32")} <= seen
    assert max(map(plain.rms, (found["samples"] - exact["samples"]) / exact["std"])) < 0.01
