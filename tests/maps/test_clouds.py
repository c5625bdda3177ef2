from pathlib import Path

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table
from linear_maps import MAG
from numpy.testing import assert_allclose
from scipy.special import ndtr
from two_clouds import DISTANCES, EXTINCTIONS, B, L

from dustmpi.cli.main import main
from dustmpi.maps.clouds import clouds_toward
from dustmpi.units import to_cartesian


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def clouds(dust, flags="", status=0):
    assert main(["clouds", str(dust.path), "-o", "out.ecsv", "--overwrite", *flags.split()]) == status
    return None if status else Table.read("out.ecsv")


def test_two_shells_are_measured_and_the_samples_shifts_are_the_error(make_map):
    """Gaussian shells of 1 mag at 60 pc and 0.4 mag at 30 pc. The samples move the former by ±1.5 pc."""

    def fields(xyz):
        distance = np.linalg.norm(xyz, axis=-1)

        def density(shift):
            shells = (
                np.exp(-((distance - 60 - shift) ** 2) / 72) / 6
                + 0.4 * np.exp(-((distance - 30) ** 2) / 18) / 3
            )
            return shells / np.sqrt(2 * np.pi) / MAG

        return {"mean": density(0), "samples": np.array([density(shift) for shift in [-1.5, 1.5] * 8])}

    dust = make_map("mean samples", fields=fields, voxel=0.5, first=(-1, -1, -1), shape=(200, 5, 5))
    (thick,) = clouds_toward(dust, 0, 0, distance_range=(0, 90))
    held = 2 * ndtr(np.sqrt(2 * np.log(5))) - 1  # of a Gaussian, above a fifth of its peak
    assert_allclose(
        [thick["distance"], thick["extinction"], thick["share"]], [60, held, held / 1.4], rtol=0.01
    )
    assert_allclose([thick["depth"], thick["distance_std"]], [2 * 6 * 0.905, 1.5], rtol=0.1)
    assert clouds_toward(dust, 0, 0, distance_range=(0, 45))["distance"][0] == pytest.approx(30, abs=0.2)
    assert np.isnan(clouds_toward(dust, 0, 0, distance_range=(0, 45), min_extinction=0.5)["distance"][0])


def test_the_clouds_of_a_solved_map_are_where_they_were_put(cloudy):
    table = clouds(cloudy[0], "--min-extinction 0.3")
    found = to_cartesian(table["l"].value, table["b"].value, table["distance"].value)
    assert len(table) == 2 and np.linalg.norm(found - to_cartesian(L, B, DISTANCES), axis=1).max() < 12
    assert_allclose(table["extinction"], EXTINCTIONS, rtol=0.3)
    assert table["distance"].unit == "pc" and not table["flag"].any()


def test_directions_need_no_distances_and_keep_their_rows(cloudy):
    icrs = SkyCoord(L, B, unit="deg", frame="galactic").icrs
    rows = [f"{name},{ra},{dec}\n" for name, ra, dec in zip("ab", icrs.ra.deg, icrs.dec.deg, strict=True)]
    Path("in.csv").write_text("name,ra,dec\n" + "".join(rows) + "blank,12,\n")
    table = clouds(cloudy[0], "--toward in.csv")
    assert table["name"].tolist() == ["a", "b", "blank"] and np.isnan(table["distance"][2])
    assert np.all(np.abs(table["distance"][:2] - DISTANCES) < 3 * table["distance_std"][:2])
    assert np.all(table["distance_std"][:2] < 5)


def test_a_map_with_no_clouds_gives_an_empty_table(make_map):
    assert len(clouds(make_map("mean samples"))) == 0


def test_refusals(cloudy, make_map, capsys):
    Path("in.csv").write_text("l,b,distance\n353,17,140\n")
    for dust, flags, cure in (
        (make_map("mean std"), "", "with --positive, or with --samples 32"),
        (cloudy[0], "--toward in.csv", "--prefix"),
        (cloudy[0], "--distance-range 300 100", "NEAR below FAR"),
        (cloudy[0], "--column l=x", "--toward"),
    ):
        clouds(dust, flags, status=2)
        assert cure in capsys.readouterr().err.splitlines()[-1]
    assert "cloud_distance" in clouds(cloudy[0], "--toward in.csv --prefix cloud_").colnames
