"""Outlier rejection, on a mock in which the bad stars are known."""

from dataclasses import replace

import numpy as np
import pytest

from dustmpi import DustError, Prior, rejection, solve, validate
from dustmpi.cli.main import main
from dustmpi.mocks import make_mock

SMALL = {"points": np.zeros((1, 3)), "threads": 1}


def spoilt(stars, offsets):
    catalog = make_mock("prior", stars=stars, seed=3, noise=0.02).catalog
    return replace(catalog, extinction=catalog.extinction + np.pad(offsets, (0, stars - len(offsets))))


def rejected(dust, catalog):
    return np.setdiff1d(catalog.row, dust["stars/row"][:]).tolist()


def test_the_neighbours_of_a_gross_outlier_are_kept():
    catalog, prior = spoilt(400, [10.0, -6.0]), Prior(150, 4e-6)
    assert validate(catalog, prior, threads=1).outlier.sum() > 4
    with solve(catalog, prior, reject_outliers=4, **SMALL) as dust:
        assert rejected(dust, catalog) == [0, 1]
        assert dust.attrs["outliers"] == 2


def test_refitting_uncovers_a_lesser_outlier():
    catalog = spoilt(300, [25.0, 1.5])
    assert not validate(catalog, threads=1).outlier[1]
    with solve(catalog, reject_outliers=4, **SMALL) as dust:
        assert rejected(dust, catalog) == [0, 1]
        assert dust.attrs["scatter"] < 0.1


def test_a_wrong_model_is_not_blamed_on_the_stars():
    with pytest.raises(DustError, match="the model that is wrong"):
        solve(spoilt(100, [0.0]), Prior(150, 1e-12), reject_outliers=3, **SMALL)


def test_solve_reuses_the_outliers_that_plan_found(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    spoilt(100, [5.0]).write("stars.fits")
    words = "stars.fits -o map.h5 --scale-length 150 --variance 4e-6 --reject-outliers 4 --voxel 200"
    assert main(["plan", *words.split()]) == 0
    capsys.readouterr()
    monkeypatch.setattr(rejection, "held_out", None)
    assert main(["solve", *words.split()]) == 0
    assert "Rejected 1 of 100 stars" in capsys.readouterr().err
