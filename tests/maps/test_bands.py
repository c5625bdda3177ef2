"""`query --bands`, against the published laws."""

import csv

import numpy as np
import pytest
from astropy.table import Table
from numpy.testing import assert_allclose
from running import shared_file

from dustmpi.extinction_law import Dereddening, over_v

FULL = "mean std extinction extinction_std"
STAR = "x,y,z,bp_rp\n100,0,0,1.2\n"
A_V = 2.5 / np.log(10) * 100 * 1.1e-3  # of the linear maps, at that star


def published(kind, band, x, a):
    with shared_file(f"data/gaia_law_{kind}.csv").open() as file:
        (row,) = (row for row in csv.DictReader(file) if (row["Xname"], row["Kname"]) == ("BPRP", f"k{band}"))
    terms = {"Intercept": 1, "X": x, "X2": x**2, "X3": x**3, "A": a, "A2": a**2, "A3": a**3}
    terms |= {"XA": x * a, "AX2": a * x**2, "XA2": x * a**2}
    return a * sum(float(row[name]) * term for name, term in terms.items())


@pytest.mark.parametrize("kind", ["main_sequence", "giants"])
def test_stars_that_gaias_law_has_reddened_are_dereddened(kind):
    intrinsic, a_v = np.meshgrid(np.linspace(-0.05, 2.49, 12), [0.01, 0.5, 2, 8, 19])
    observed = intrinsic + published(kind, "BP", intrinsic, a_v) - published(kind, "RP", intrinsic, a_v)
    stars = Dereddening.of(a_v, observed, giants=kind == "giants")
    assert_allclose(stars.intrinsic_color, intrinsic, atol=1e-3)
    assert not stars.is_beyond_law.any()
    for band in "G", "BP", "RP":
        assert_allclose(stars.extinction(band), published(kind, band, intrinsic, a_v), rtol=1e-3)


def test_other_bands_are_near_the_law_of_cardelli_clayton_and_mathis():
    """Their Table 3. Newer laws are a little steeper in the infrared."""
    for band, ratio in {"U": 1.569, "B": 1.337, "V": 1, "J": 0.282, "H": 0.190, "Ks": 0.114}.items():
        assert over_v(band) == pytest.approx(ratio, rel=0.04, abs=0.025)


def test_a_table_gets_its_bands_and_their_errors(query, make_map):
    rows = "100,0,0,0.3\n100,0,0,2.0\n100,0,0,\n100,0,0,-99\n100,0,0,4.5\n"
    said = query(make_map(FULL, band="V"), "x,y,z,BP-RP\n" + rows, "-o out.ecsv --bands G Ks V")
    table = Table.read("out.ecsv")
    assert_allclose(table["dust_A_V"], A_V)
    assert_allclose(table["dust_A_Ks_std"], table["dust_A_Ks"] / 5)
    blue, red, blank, absent, too_red = table["dust_A_G"] / A_V
    assert 0.93 < blue < 0.97 and 0.71 < red < 0.75 and too_red < red and np.isnan([blank, absent]).all()
    assert (table["dust_flag"] & 16).tolist() == [0, 0, 0, 0, 16] and table["dust_A_G"].unit == "mag"
    assert "2 of 5 rows have no colour" in said and "1 of 5 rows are too blue, too red" in said


@pytest.mark.parametrize(
    ("recorded", "flags", "band", "ratio"),
    [
        ("3.1 × E(B-V)", "", "V", 1),
        ("E(B-V)", "", "V", 3.1),
        ("2.8 × E(XP)", "", "V", 1),
        ("A_V", "", "V", 1),
        ("Ks", "", "Ks", 1),
        (None, "--map-band G", "V", 1 / 0.789),
    ],
)
def test_the_maps_own_band_is_allowed_for(query, make_map, recorded, flags, band, ratio):
    query(make_map(FULL, band=recorded), STAR, f"-o out.csv --bands {band} {flags}")
    assert Table.read("out.csv")[f"dust_A_{band}"][0] == pytest.approx(ratio * A_V)


def test_with_no_colours_the_assumption_is_stated(query, make_map):
    assert "like the Sun" in query(make_map(FULL, band="V"), "x,y,z\n100,0,0\n", "-o out.csv --bands G")
    assert Table.read("out.csv")["dust_A_G"][0] == pytest.approx(0.87 * A_V, rel=0.01)


@pytest.mark.parametrize(
    ("band", "flags", "cure"),
    [
        (None, "--bands G", "--map-band V"),
        ("F814W", "--bands G", "whose ratio to V is not known"),
        ("V", "--bands ks", "Did you mean 'Ks'?"),
        ("V", "--bands G g", "SDSS_g"),
        ("V", "--bands G --color-column bp_r", "Did you mean 'bp_rp'?"),
        ("V", "--bands G --color-column x", "so it is no colour"),
        ("V", "--color-column bp_rp", "Add --bands"),
        ("V", "--bands G --no-integrated", "Leave out --no-integrated"),
    ],
)
def test_refusals(query, make_map, band, flags, cure):
    assert cure in query(make_map(FULL, band=band), STAR, f"-o out.csv {flags}", status=2)
