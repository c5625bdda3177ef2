"""A map states its distance from the exact posterior, and the default one is close to it."""

import logging
from functools import cache

import numpy as np
import plain
import pytest
from running import shared_file

from dustmpi import Catalog, Prior, solve
from dustmpi.gaussian import pricing
from dustmpi.mocks import make_mock
from dustmpi.units import to_cartesian

EXACT = {"solver": "direct", "cells": "continuous", "subdomains": 1}


@pytest.fixture(autouse=True)
def _messages_reach_caplog(monkeypatch):
    monkeypatch.setattr(logging.getLogger("dustmpi"), "propagate", True)


@cache
def field(name):
    """A catalogue drawn from its prior, some positions among its stars, and the exact posterior there."""
    random = np.random.default_rng(0)
    prior, xyz = {
        "disk": (plain.PRIOR, plain.disk(3000, radius=250)),
        "pencil": (Prior(35, 1e-5), to_cartesian(*random.uniform((40, 4, 300), (41, 5, 3000), (2600, 3)).T)),
    }[name]
    truth = make_mock("prior", stars=1, scale_length=prior.scale_length, variance=prior.variance).truth
    error = np.full(len(xyz), 0.03 if name == "disk" else 0.3)
    catalog = Catalog(xyz, plain.MAG * truth.attenuation(xyz) + error * random.normal(size=len(xyz)), error)
    arguments = {"catalog": catalog, "prior": prior, "points": 0.97 * xyz[:200], "integrated": True}
    return arguments, plain.fields(solve(**arguments, **EXACT))


def true_and_stated(name, **options):
    arguments, exact = field(name)
    dust = solve(**arguments, **options)
    pairs = ("mean", "std"), ("extinction", "extinction_std")
    true = [plain.rms((dust["points"][mean][:] - exact[mean]) / exact[std]) for mean, std in pairs]
    return np.array(true), np.array([dust.attrs["total_error"], dust.attrs["total_error_extinction"]]), dust


@pytest.mark.parametrize(
    "options",
    [{"solver": "iterative", "cell_size": 40}, {"cells": "sightline", "cell_size": 90}],
    ids=str,
)
def test_coarse_cells_are_obeyed_and_their_error_is_stated(options, caplog):
    true, stated, dust = true_and_stated("disk", mean_only=True, **options)
    assert dust.attrs["cell_size"] == options["cell_size"] and true.min() > 0.3
    assert np.all((stated > true / 2) & (stated < 2 * true))
    assert "from the exact posterior. Use a --cell-size below" in caplog.text


def test_the_default_grid_is_close_and_warns_of_nothing(caplog):
    true, stated, dust = true_and_stated("disk", solver="iterative")
    assert dust.attrs["cell_size"] < 10 and true.max() < 0.3
    assert true[1] / 2 < stated[1] < 2 * true[1] and "exact posterior. Use" not in caplog.text
    assert np.abs(dust["points/extinction_std"][:] / field("disk")[1]["extinction_std"] - 1).max() < 0.15


def test_a_pencil_gets_the_padding_that_its_extinction_needs():
    true, _, dust = true_and_stated("pencil", subdomains=4, solver="direct", mean_only=True)
    assert true[0] < 0.03 and true[1] < 0.05 and dust.attrs["plan"]["padding"] > 35


def test_too_little_padding_shows_in_the_overlaps_and_the_total_error(monkeypatch):
    monkeypatch.setattr(pricing, "_PADDED_SHARE", 0)
    true, stated, dust = true_and_stated("pencil", subdomains=6, solver="direct")
    assert true[1] > 0.1 and true[1] / 2 < stated[1] < 2 * true[1]
    assert dust.attrs["overlap_rms_extinction"] > 2 * dust.attrs["overlap_rms"]


def test_errors_below_the_tables_precision_are_raised_aloud(caplog):
    xyz = plain.disk(30, radius=5000)
    errors = np.where(np.arange(30) < 4, 1e-5, 0.05)
    dust = solve(Catalog(xyz, np.ones(30), errors), plain.PRIOR, points=xyz[:3])
    assert dust.attrs["plan"]["errors_raised"] == 4 and "the errors of 4 stars are raised" in caplog.text


def test_cluster_members_that_the_model_does_not_fit(caplog):
    path = shared_file("data/gaia_dr3_cluster_members.csv.gz")
    catalog = Catalog.read(path, distance_range=(0, 700), subsample=1500)
    arguments = {"prior": Prior(400, 1e-6), "points": catalog.xyz[::5], "mean_only": True}
    exact = plain.fields(solve(catalog, **arguments | {"mean_only": False}, **EXACT))
    dust = solve(catalog, **arguments, solver="iterative", cell_size=26)
    true = plain.rms((dust["points/mean"][:] - exact["mean"]) / exact["std"])
    assert true > 1 and true / 2 < dust.attrs["total_error"] < 2 * true
    assert "from the exact posterior" in caplog.text
