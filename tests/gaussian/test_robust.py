"""Robust noise in the Gaussian model."""

from dataclasses import replace

import numpy as np
import pytest

from dustmpi import Prior, fit, solve
from dustmpi.gaussian.iterative.solver import IterativeSolver
from dustmpi.mocks import make_mock
from dustmpi.mocks.scores import score_outliers
from dustmpi.units import MAG_PER_ATTENUATION


@pytest.mark.parametrize("solver_name", ["direct", "iterative"])
def test_robust_noise_gives_the_gaussian_map_of_the_sound_stars(solver_name):
    clean, messy = (make_mock("prior", stars=200, variance=4e-7, outliers=share) for share in (0, 0.05))
    prior = Prior(150, 4e-7)
    options = {"points": clean.catalog.xyz[:50], "cells": "grid", "cell_size": 30, "threads": 1}
    wanted = solve(clean.catalog, prior, solver="direct", **options)
    plain = solve(messy.catalog, prior, solver="direct", **options)
    robust = solve(messy.catalog, prior, solver=solver_name, noise="robust", mean_only=True, **options)
    errors = [
        np.std((each["points/mean"][:] - wanted["points/mean"][:]) / wanted["points/std"][:])
        for each in (plain, robust)
    ]
    assert errors[1] < 0.2 < 0.5 < errors[0]
    flagged = score_outliers(robust, messy.truth)
    assert flagged.gross > 0.9 and flagged.sound < 0.01


def test_robust_noise_solves_from_scratch_only_once(monkeypatch):
    starts, original = [], IterativeSolver.solve

    def watched(self, block, start=None):
        starts.append(start)
        return original(self, block, start)

    monkeypatch.setattr(IterativeSolver, "solve", watched)
    stars = make_mock("prior", stars=200, variance=4e-7, outliers=0.05).catalog
    options = {"points": stars.xyz[:5], "cell_size": 30, "mean_only": True, "threads": 1}
    dust = solve(stars, Prior(150, 4e-7), solver="iterative", noise="robust", **options)
    assert len(starts) > 2 and sum(start is None for start in starts) == 1
    assert "not estimated" in dust.attrs["total_error_note"]


def test_a_robust_gaussian_fit_is_not_fooled_by_outliers():
    stars = make_mock("prior", stars=500, outliers=0.05, variance=4e-8).catalog
    assert (
        fit(stars, noise="robust", threads=1).options["scatter"]
        < 0.05
        < fit(stars, threads=1).options["scatter"]
    )


@pytest.mark.parametrize("floor", [-100, 0])
def test_the_rounds_converge_among_precise_stars(floor):
    """The iterative solver's estimate of a star's leave-one-out variance can then be far too large."""
    mock = make_mock("prior", stars=3000, variance=1e-6)
    stars, true = mock.catalog, MAG_PER_ATTENUATION * mock.truth.attenuation(mock.catalog.xyz)
    extinction = (true + (stars.extinction - true) / 5).clip(floor)
    stars = replace(stars, extinction=extinction, extinction_error=stars.extinction_error / 5)
    dusty = np.flatnonzero(true > 0.02)[:50]
    options = {"solver": "iterative", "cell_size": 20, "points": stars.xyz[dusty], "integrated": True}
    robust, plain = (
        solve(stars, Prior(150, 1e-6), noise=noise, floors=[floor], **options)["points/extinction"][:]
        for noise in ("robust", "gaussian")
    )
    assert np.std(robust - true[dusty]) < 2 * np.std(plain - true[dusty])
