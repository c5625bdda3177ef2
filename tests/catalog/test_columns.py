"""Recognising columns and their units, and stopping where that would be a guess."""

import re
import shlex

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table
from hypothesis import given
from hypothesis import strategies as st

from dustmpi import DustError
from dustmpi.catalog import Catalog, read_positions, table_positions


def one_star(**columns):
    return Table({name: [value] for name, value in columns.items()})


def advice(table):
    """The first --column that the refusal of `table` shows."""
    with pytest.raises(DustError) as refusal:
        Catalog.from_table(table)
    return shlex.split(re.search(r"--column (\S+?)[.;]?( |$)", str(refusal.value))[1])


@pytest.mark.parametrize(
    ("header", "distance_unit"),
    [
        ("L,B,DISTANCE,DISTANCE_ERROR,EXTINCTION,EXTINCTION_ERROR", 1),
        ("GLON,GLAT,Dist,e_Dist,Av,e_Av", 1),
        ("_Glon,_Glat,Dist [kpc],e_Dist,A_V (mag),A_V_err", 1000),
        ("l (deg),b (deg),dist_kpc,dist_err_kpc,A(V),sigma_Av", 1000),
        ("gal_l,gal_b,d/kpc,d_err,AK,AK_std", 1000),
    ],
)
def test_usual_names(header, distance_unit, stars, assert_stars):
    table = stars.copy()
    table["distance"] /= distance_unit
    table["distance_error"] /= distance_unit
    assert_stars(Catalog.from_table(Table(table, names=header.split(","))))


def test_ucds(stars, assert_stars):
    table = Table(
        stars, names=[f"c{number}" for number in range(6)], units=["deg", "deg", "pc", "pc", "mag", "mag"]
    )
    ucds = "pos.galactic.lon pos.galactic.lat pos.distance stat.error;pos.distance phys.absorption;em.opt.V"
    for column, ucd in zip(table.itercols(), [*ucds.split(), "stat.error;phys.absorption"], strict=True):
        column.meta["ucd"] = ucd
    assert_stars(Catalog.from_table(table))


@given(ra=st.floats(0, 360), dec=st.floats(-90, 90))
def test_icrs_agrees_with_astropy(ra, dec):
    xyz = table_positions(one_star(RA_ICRS=ra, DE_ICRS=dec, parallax=2.0, L=3.0, B=12.0))
    expected = SkyCoord(ra, dec, unit="deg").galactic.cartesian.xyz.value * 500
    np.testing.assert_allclose(xyz, [expected], atol=1e-10)


@pytest.mark.parametrize(
    ("ra", "unit"),
    [
        ("05:30:36", ""),
        ("5h30m36s", ""),
        ("82d39m", ""),
        ("05 30.6", ":h"),
        (5.51, ":h"),
        (82.65, ""),
        ("82.65", ""),
    ],
)
def test_right_ascension_forms(ra, unit):
    xyz = table_positions(one_star(RA=ra, Dec="−0°30′00″", distance=1), {"ra": f"RA{unit}"})
    np.testing.assert_allclose(xyz, table_positions(one_star(ra=82.65, dec=-0.5, distance=1)), atol=1e-12)


def test_gaia_dr3_preference_and_an_extinction_keeps_its_own_errors(caplog):
    table = one_star(l=1, b=2, parallax=1, parallax_error=0.1, distance_gspphot=900)
    for name, value in (("ebpminrp_gspphot", 0.5), ("ag_gspphot", 0.8), ("azero_gspphot", 1.0)):
        table[name], table[f"{name}_lower"], table[f"{name}_upper"] = value, 0.9 * value, 1.1 * value
    for options, band, extinction in (
        ({}, "A0", 1.0),
        ({"column": ["extinction=AG_gspphot"]}, "G", 0.8),
        ({"column": {"extinction": "ebpminrp_gspphot"}, "extinction_scale": 2.4}, "2.4 × E(BP-RP)", 1.2),
    ):
        catalog = Catalog.from_table(table, **options)
        found = [catalog.distance[0], catalog.extinction[0], catalog.extinction_error[0]]
        assert found == pytest.approx([900, extinction, extinction / 10])
        assert catalog.provenance["band"] == band
    assert "distance=distance_gspphot  extinction=azero_gspphot" in caplog.text


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ({"Dist": 800, "Av": 1, "e_Av": 0.1, "AG": 0.8, "e_AG": 0.3}, None),
        ({"dist50": 0.8, "av50": 1, "av16": 0.95, "av84": 1.15}, "distance=dist50:kpc"),
        ({"distance": 0.8, "Av": 1, "e_Av": 0.1}, "distance=distance:kpc"),
        ({"Plx": 0.00125, "Av": 1, "e_Av": 0.1}, "parallax=Plx:arcsec"),
        ({"Dist": 800, "Av": 1000, "e_Av": 100}, "extinction=Av:mmag"),
        ({"Dist": 800, "Av": 1, "Av_lower": 0.05, "Av_upper": 0.15}, "extinction_error=Av_lower,Av_upper"),
    ],
)
def test_doubt_stops_with_the_flag_that_settles_it(columns, expected):
    table = one_star(l=1, b=2, **columns)
    assert advice(table) == [expected or "extinction=AG"]
    catalog = Catalog.from_table(table, column=[expected or "extinction=Av"])
    assert [catalog.distance[0], catalog.extinction[0], catalog.extinction_error[0]] == pytest.approx(
        [800, 1, 0.1]
    )


@pytest.mark.parametrize(
    ("columns", "options", "cause"),
    [
        ({"Av": 1}, {}, "--extinction-error 0.1"),
        ({"E(B-V)": 1, "e_E(B-V)": 0.1}, {}, "--extinction-scale 3.1"),
        ({"Av [km/s]": 1, "e_Av": 0.1}, {}, "'km/s', which cannot be converted to mag"),
        ({"Av": 1, "e_Av": 0.1}, {"column": {"distance": "distanse"}}, "Did you mean 'distance'"),
        ({"Av": 1, "e_Av": 0.1}, {"column": {"dist": "distance"}}, "no role 'dist'"),
        ({"Av": 1, "e_Av": 0.1}, {"column": {"distance": "distance:km/s"}}, "cannot be converted to pc"),
        ({"Av": 1, "e_Av": 0.1}, {"column": {"extinction_lower": "e_Av"}}, "both extinction_lower and"),
        ({"Av": 1, "e_Av": 0.1}, {"column": {"l": "b", "b": "l"}}, "cannot be the b"),
        ({"Av": 1, "e_Av": 0.1}, {"colum": {}}, "Did you mean 'column'"),
        ({"Av": 1, "extinction": 2, "extinction_error": 0.1}, {"column": {"extinction": "Av"}}, "no errors"),
    ],
)
def test_refusal(columns, options, cause):
    with pytest.raises(DustError, match=re.escape(cause)):
        Catalog.from_table(one_star(l=200, b=2, distance=800, **columns), **options)


def test_the_angle_of_a_cone_search_is_no_distance():
    table = one_star(l=1, b=2, d=500, dist=300, parallax=4)
    table["dist"].unit = "arcsec"
    assert np.linalg.norm(table_positions(table)) == pytest.approx(250)


def test_a_repeated_name_is_not_chosen_quietly(saved):
    with pytest.raises(DustError, match="'extinction=Av#2'"):
        Catalog.read(saved("l,b,distance,Av,e_Av,Av\n1,2,300,0.5,0.1,0.9\n"))


def test_a_stated_error_is_not_scaled():
    table = one_star(l=1, b=2, distance=800, EBV=0.2)
    catalog = Catalog.from_table(table, extinction_scale=3.1, extinction_error=0.05)
    assert [catalog.extinction[0], catalog.extinction_error[0]] == pytest.approx([0.62, 0.05])


@pytest.mark.parametrize(
    ("names", "suspect"),
    [
        (["l", "b", "distance"], "radians"),
        (["ra", "dec", "distance"], "hours"),
        (["l", "b", "d [pc]"], "kpc"),
    ],
)
def test_a_suspect_unit_is_warned_of(names, suspect, caplog):
    ends = {"radians": (5.9, 1.5, 900), "hours": (23, 30, 900), "kpc": (300, 80, 3)}[suspect]
    Catalog.from_table(
        Table(np.linspace([1] * 4, [*ends, 2], 20), names=[*names, "Av"]), extinction_error=0.1
    )
    assert [suspect in record.message for record in caplog.records if record.levelname == "WARNING"] == [True]


def test_points_keep_their_order_and_may_be_at_the_sun(saved):
    assert read_positions(saved("z,y,x\n3,2,1\n0,0,0\n")).tolist() == [[1, 2, 3], [0, 0, 0]]
    assert read_positions(saved("X [kpc] Y [kpc] Z [kpc]\n1 2 3\n")).tolist() == [[1000, 2000, 3000]]
    on_sky = read_positions(saved("l,b,distance,X,Y,Z\n90,0,5,1,1,1\n10,20,0,1,1,1\n"))
    np.testing.assert_allclose(on_sky, [[0, 5, 0], [0, 0, 0]], atol=1e-12)


def test_an_unusable_point(saved):
    table = Table(rows=[[0, 0, 100], [0, 0, -1], [np.nan, 10, 100]], names=["l", "b", "distance"])
    np.testing.assert_array_equal(table_positions(table), [[100, 0, 0], [np.nan] * 3, [np.nan] * 3])
    with pytest.raises(DustError, match="row 2 has no usable position"):
        read_positions(saved("x,y,z\n1,2,3\n1,,3\n"))
