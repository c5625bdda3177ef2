"""The total error, the flags, and answers past a map's edge."""

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table
from linear_maps import CONE, LOGNORMAL
from numpy.testing import assert_allclose
from two_clouds import positions

from dustmpi import DustError
from dustmpi.cli.main import main
from dustmpi.units import MAG_PER_ATTENUATION, to_cartesian, to_galactic

FULL = "mean std std_ratio extinction extinction_std"


@pytest.mark.parametrize(
    ("names", "cells", "distance_of"),
    [
        ("distance,distance_error", "40,8", lambda z: 40 + 8 * z),
        ("distance,distance_lower,distance_upper", "40,32,48", lambda z: 40 + 8 * z),
        ("parallax,parallax_error", "25,5", lambda z: 1000 / (25 + 5 * z).clip(1e-3)),
        ("distmod,distmod_error", "3.0103,0.6", lambda z: 40 * 10 ** (0.12 * z)),
    ],
)
def test_the_total_error_is_that_of_random_distances(query, make_map, truth, names, cells, distance_of):
    query(make_map(FULL), f"l,b,{names}\n0,0,{cells}\n")
    drawn = distance_of(np.random.default_rng(0).normal(size=100_000)).clip(0, 125)  # the map's edge
    stated = truth.extinction(to_cartesian(0, 0, 40))
    misses = truth.extinction(to_cartesian(0, 0, drawn)) - stated
    expected = np.sqrt(np.mean(misses**2) + (stated / 5) ** 2)
    assert Table.read("out.csv")["dust_extinction_total_std"][0] == pytest.approx(expected, rel=0.03)


def test_a_missing_error_is_not_taken_for_none(query, make_map):
    said = query(make_map(FULL), "l,b,distance,distance_error\n0,0,40,0\n0,0,40,\n0,0,40,-1\n")
    table = Table.read("out.csv")
    assert_allclose(table["dust_extinction_total_std"], [table["dust_extinction_std"][0], np.nan, np.nan])
    assert "2 of 3 rows get NaN for the total error" in said


def test_errors_that_cannot_be_read_cost_only_the_total_error(query, make_map):
    said = query(make_map(FULL), "l,b,distance,distance_error\n0,0,40,2\n0,0,40,2 or 3\n")
    table = Table.read("out.csv")
    assert "errors cannot be used" in said and "2 or 3" in said
    assert np.isfinite(table["dust_extinction"]).all() and np.isnan(table["dust_extinction_total_std"]).all()


def test_the_total_error_holds_where_the_maps_own_does_not(cloudy, tmp_path):
    dust, truth = cloudy
    xyz = positions(1500, 7)
    l, b, distance = to_galactic(xyz)
    stated = distance * np.random.default_rng(3).normal(1, 0.1, len(xyz))
    Table({"l": l, "b": b, "distance": stated, "distance_error": stated / 10}).write(tmp_path / "in.fits")
    assert main(["query", str(dust.path), str(tmp_path / "in.fits"), "-o", str(tmp_path / "out.fits")]) == 0
    table = Table.read(tmp_path / "out.fits", mask_invalid=False)
    misses = np.abs(table["dust_extinction"] - MAG_PER_ATTENUATION * truth.attenuation(xyz))
    near_a_cloud = (table["dust_flag"] == 0) & (np.abs(stated - 140) < 30) & (np.arange(len(xyz)) % 3 < 2)
    own, total = (
        np.mean((misses < 1.96 * table[f"dust_extinction_{name}"])[near_a_cloud])
        for name in ("std", "total_std")
    )
    assert own < 0.85 and 0.9 < total < 0.995


def test_a_gaussian_map_is_flagged_beyond_its_stars(query, make_map):
    """The stars end at 110 pc, and the density is informed up to x = 60."""
    rows = "37,17,50\n37,17,100\n37,17,130\n200,0,50\n37,17,500\n"
    said = query(make_map(FULL, stars=CONE), "l,b,distance\n" + rows)
    assert Table.read("out.csv")["dust_flag"].tolist() == [0, 4, 6, 2, 3]
    assert "2 of 5 rows are not trusted" in said and "1 of 5 rows have a dust_flag of 0" in said


def test_named_modes_bring_only_their_own_columns(query, make_map):
    query(make_map(FULL), "x,y,z\n10,0,0\n", "-o out.csv --mode total_std flag")
    assert Table.read("out.csv").colnames[3:] == ["dust_extinction_total_std", "dust_flag"]
    assert "--mean-only" in query(make_map("mean"), "x,y,z\n10,0,0\n", "-o b.csv --mode total_std", status=2)


def test_past_the_edge_the_extinction_is_held_and_flagged(query, make_map):
    query(make_map(FULL), "l,b,distance\n0,0,125\n0,0,9000\n0,0,\n", "-o out.csv --beyond hold")
    table = Table.read("out.csv")
    for name in "dust_extinction", "dust_extinction_std":
        assert_allclose(table[name], [table[name][0], table[name][0], np.nan])
    assert np.isnan(table["dust_density"][1]) and (table["dust_flag"] & 1).tolist() == [0, 1, 1]


def test_a_positive_map_is_held_too(cloudy):
    dust, up = cloudy[0], np.array([0, 0, 1.0])
    edge = dust.query_xyz(dust.sources.levels.upper * up, integrated=True)
    assert np.isnan(dust.query_xyz(1e5 * up, integrated=True))
    assert dust.query_xyz(1e5 * up, integrated=True, beyond="hold") == pytest.approx(edge, rel=1e-5)
    with pytest.raises(DustError, match="nan, hold"):
        dust.query_xyz(up, beyond="keep")


def test_flags_come_as_dustmaps_gives_them(make_map):
    dust = make_map(FULL, stars=CONE)
    coords = SkyCoord(37, 17, [[50, 130, 500]], unit="deg,deg,pc", frame="galactic")
    values, flags = dust(coords, integrated=True, return_flags=True)
    assert values.shape == flags.shape == (1, 3)
    assert flags["converged"].tolist() == [[True, True, False]]
    assert flags["reliable_dist"].tolist() == [[True, False, False]]
    assert dust.query_gal(37, 17, 0.05, return_flags=True)[1]["flag"] == 0


def test_best_is_the_peak_of_the_posterior(make_map):
    dust = make_map(**LOGNORMAL | {"held": f"{LOGNORMAL['held']} extinction extinction_std"})
    for integrated in False, True:
        quantiles = dust.query_xyz([40, 0, 0], "percentile", integrated, pct=np.linspace(1, 99, 2000))
        peak = quantiles[np.gradient(quantiles).argmin()]
        assert dust.query_xyz([40, 0, 0], "best", integrated) == pytest.approx(peak, rel=1e-3)


def test_with_no_errors_best_is_the_median_and_says_so(make_map, caplog):
    dust = make_map(**LOGNORMAL | {"held": "mean median"})
    assert not dust.lacks("best") and dust.query_xyz([40, 0, 0], "best") == dust.query_xyz(
        [40, 0, 0], "median"
    )
    assert "taken to be the median" in caplog.text


def test_the_distances_follow_the_map(cloudy):
    distances = cloudy[0].distances.to_value("pc")
    steps = np.diff(distances)
    assert 0 < distances[0] < 10 and 300 < distances[-1] < 340
    assert steps.min() > 0 and np.interp(135, distances[1:], steps) <= 2 * cloudy[0].attrs["cell_size"]
