"""A name is only a hint: a table is read rightly, or stopped with advice that leads to the right reading."""

import re
import shlex

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Column, Table
from known_stars import (
    AV,
    AV_ERROR,
    COUNT,
    DEC,
    DISTANCE,
    DISTANCE_ERROR,
    MODULUS,
    MODULUS_ERROR,
    NOISE,
    PARALLAX,
    PARALLAX_ERROR,
    RA,
    SKY,
    XYZ,
    B,
    L,
    assert_right,
)

from dustmpi import DustError
from dustmpi.catalog import Catalog, read_positions, table_positions, write_table

GALACTIC = {"l": L, "b": B}
EQUATORIAL = {"ra": RA, "dec": DEC}
FAR = {"distance": DISTANCE}
NEAR = {"parallax": PARALLAX, "parallax_error": PARALLAX_ERROR}
DUST = {"Av": AV, "e_Av": AV_ERROR}


def described(values, unit=None, ucd="", description=None):
    return Column(values, unit=unit, meta={"ucd": ucd}, description=description)


def renamed(columns, form):
    return {form.format(name): values for name, values in columns.items()}


def offers(message):
    """The groups of --column flags in a message, each as the keyword's value."""
    groups = re.findall(r"(?:--(?:points-)?column (?:'[^']+'|\S*[^\s.,;]) ?)+", str(message))
    return [shlex.split(group)[1::2] for group in groups]


READ = {
    "a luminosity and a magnitude": {"L": 90 * NOISE[0], "B": 15 * NOISE[1], "Glon": L, "Glat": B}
    | FAR
    | DUST,
    "a magnitude beside l": {"l": L, "B": 15 * NOISE[1], "GLAT": B} | FAR | DUST,
    "a magnitude beside a prefix": {"L": NOISE[0], "B": NOISE[1]} | renamed(GALACTIC, "t.{}") | FAR | DUST,
    "a lone l": {"l": NOISE[0], "GLON": L, "GLAT": B} | FAR | DUST,
    "a lone b": {"b": NOISE[0], "gal_l": L, "gal_b": B} | FAR | DUST,
    "radium": {"Ra": NOISE[0], "RAJ2000": RA, "DEJ2000": DEC} | FAR | DUST,
    "an error and limits": GALACTIC | FAR | DUST | {"Av_lo": AV - AV_ERROR, "Av_hi": AV + 2 * AV_ERROR},
    "a luminosity and a colour": {"L_x": NOISE[0], "B_x": NOISE[1]} | EQUATORIAL | FAR | DUST,
    "axes of an ellipse": {"l": described(NOISE[0], "arcsec"), "b": described(NOISE[1], "arcsec")}
    | EQUATORIAL
    | FAR
    | DUST,
    "a UCD against the name": {"l": described(NOISE[0], ucd="phys.luminosity"), "b": NOISE[1]}
    | EQUATORIAL
    | FAR
    | DUST,
    "flags named l and b": {"l": ["y"] * COUNT, "b": ["n"] * COUNT} | EQUATORIAL | FAR | DUST,
    "the limit of a radius": {"Rad": NOISE[0], "b_Rad": NOISE[1], "Glon": L, "b_II": B} | FAR | DUST,
    "rounded copies": GALACTIC | {"RAJ2000": RA.round(), "DEJ2000": DEC.round()} | FAR | DUST,
    "copies in hours": GALACTIC | {"ra": RA / 15, "dec": DEC} | FAR | DUST,
    "an equinox in brackets": {"RA (J2000)": RA, "Dec (J2000)": DEC} | FAR | DUST,
    "an angle by its UCD": GALACTIC
    | {"Dist": described(500 * NOISE[0], ucd="pos.angDistance")}
    | NEAR
    | DUST,
    "an angle by its unit": GALACTIC | {"distance": described(500 * NOISE[0], "arcmin")} | NEAR | DUST,
    "a Galactocentric distance": GALACTIC
    | {"Dist": described(8 + NOISE[0], "kpc", "", "Galactocentric distance")}
    | NEAR
    | DUST,
    "an angle beside a distance": GALACTIC | {"dist": 500 * NOISE[0], "distance_gspphot": DISTANCE} | DUST,
    "a parallax in arcsec beside it": GALACTIC | FAR | {"plx": PARALLAX / 1000} | DUST,
    "noisy parallaxes beside it": GALACTIC
    | FAR
    | {"plx": PARALLAX + 9 * NOISE[0] - 5, "e_plx": NOISE[0] * 0 + 3}
    | DUST,
    "silver": GALACTIC | FAR | DUST | {"Ag": described(NOISE[0], ucd="phys.abund")},
    "the error of a colour": GALACTIC | FAR | DUST | {"B-V": NOISE[0], "e_BV": NOISE[1]},
    "a modulus": GALACTIC | {"distmod": MODULUS, "distmod_err": np.full(COUNT, MODULUS_ERROR)} | DUST,
    "a modulus with limits": GALACTIC
    | {"(m-M)0": MODULUS, "b_(m-M)0": MODULUS - MODULUS_ERROR, "B_(m-M)0": MODULUS + MODULUS_ERROR}
    | DUST,
    "a distance in magnitudes": GALACTIC | {"Dist [mag]": MODULUS} | DUST,
    "a modulus by its UCD": GALACTIC | {"c": described(MODULUS, ucd="phot.mag.distMod")} | DUST,
    "a schema's prefix": renamed(EQUATORIAL | NEAR, "gaiadr3.gaia_source.{}") | renamed(DUST, "t.{}"),
    "a survey's prefix": renamed(EQUATORIAL | NEAR, "gaia_{}") | DUST,
    "a join's suffixes": renamed(EQUATORIAL | NEAR | DUST, "{}_1") | {"ra_2": RA + 1e-4, "dec_2": DEC},
    "limits in the other order": GALACTIC | FAR | {"Av": AV, "b_av": AV + AV_ERROR, "b_av_lc": AV - AV_ERROR},
    "suffixed limits": GALACTIC | FAR | {"A0": AV, "B_A0_xa": AV + AV_ERROR, "b_A0_x": AV - AV_ERROR},
    "suffixed offsets": GALACTIC | FAR | {"Av": AV, "E_Av_x": 1.5 * AV_ERROR, "e_Av_xa": AV_ERROR / 2},
    "a bare year in brackets": {"RA (2000)": RA, "Dec (2000)": DEC} | FAR | DUST,
    "offsets from a centre": {"RA": described(90 * NOISE[0], "arcsec"), "Dec": described(NOISE[1], "arcsec")}
    | {"RAJ2000": RA, "DEJ2000": DEC}
    | FAR
    | DUST,
    "a SkyCoord": {"where": SKY.fk4, "e_distance": DISTANCE_ERROR} | DUST,
    "a SkyCoord and a parallax": {"where": SkyCoord(RA, DEC, unit="deg")} | NEAR | DUST,
}


@pytest.mark.parametrize("case", READ)
def test_read_with_no_flag(case):
    assert_right(Catalog.from_table(Table(READ[case])))


@pytest.mark.parametrize(
    "columns",
    [
        {"dist_kpc": DISTANCE / 1000, "dist_kpc_err": DISTANCE_ERROR / 1000},
        {"PLX_VALUE": PARALLAX, "PLX_ERROR": PARALLAX_ERROR},
        {"plx_value": PARALLAX, "plx_err": PARALLAX_ERROR},
        {"dist": DISTANCE, "dist_sd": DISTANCE_ERROR},
    ],
)
def test_the_errors_of_a_distance_are_found(columns):
    catalog = Catalog.from_table(Table(GALACTIC | columns | DUST))
    assert catalog.distance_error is not None
    assert_right(catalog)


def test_offsets_alone_are_no_direction():
    offsets = {"RA": described(90 * NOISE[0], "arcsec"), "Dec": described(90 * NOISE[1], "arcsec")}
    with pytest.raises(DustError, match="'RA' is in 'arcsec', as an offset is"):
        Catalog.from_table(Table(offsets | FAR | DUST))


@pytest.mark.parametrize("name", ["angDist", "match_dist", "DISTANCE_RESULT"])
def test_the_angle_of_a_cross_match_is_not_offered_as_a_distance(name, caplog):
    assert_right(Catalog.from_table(Table(GALACTIC | NEAR | {name: NOISE[0]} | DUST)))
    assert not offers(caplog.text)


# With each, which of the offers in the message is the right one.
STOPPED = {
    "a cone's angle": (GALACTIC | {"dist": 900 * NOISE[0]} | NEAR | DUST, 0),
    "a cone's angle in degrees": (GALACTIC | {"distance": NOISE[0]} | NEAR | DUST, 0),
    "an angle beside a prefix": (GALACTIC | {"dist": 900 * NOISE[0], "t.rgeo": DISTANCE} | DUST, 0),
    "light years": (GALACTIC | {"Dist": DISTANCE * units.pc.to("lyr")} | NEAR | DUST, 0),
    "kpc, as the parallax shows": (GALACTIC | {"Dist": DISTANCE / 1000} | NEAR | DUST, 0),
    "a modulus, as the parallax shows": (GALACTIC | {"Dist": MODULUS} | NEAR | DUST, 0),
    "a modulus alone": (GALACTIC | {"Dist": MODULUS} | DUST, 1),
    "radians, as ra and dec show": ({"l": np.radians(L), "b": np.radians(B)} | EQUATORIAL | FAR | DUST, 0),
    "a length and a breadth": ({"l": NOISE[0], "b": NOISE[1]} | EQUATORIAL | FAR | DUST, 0),
    "an old equinox": (GALACTIC | {"RA": SKY.fk4.ra.deg, "Dec": SKY.fk4.dec.deg} | FAR | DUST, 1),
    "limits named as offsets": (GALACTIC | FAR | {"Av": AV, "e_Av": AV - AV_ERROR, "E_Av": AV + AV_ERROR}, 0),
    "such limits of a distance": (
        GALACTIC | DUST | FAR | {"distance_err_lo": 0.97 * DISTANCE, "distance_err_hi": 1.03 * DISTANCE},
        0,
    ),
    "radians all round": ({"l": np.radians(L), "b": np.radians(B)} | FAR | DUST, 0),
    "hours all round": ({"ra": RA / 15, "dec": DEC} | FAR | DUST, 0),
    "two declinations": ({"RA": RA, "DE": DEC, "dec": NOISE[0]} | FAR | DUST, 1),
    "the cluster's distance": (GALACTIC | {"dist": 0 * L + 400, "e_dist": 0 * L + 5} | NEAR | DUST, 0),
    "a significance named as an error": (
        GALACTIC | FAR | {"Av": AV, "Av_sig": AV / AV_ERROR, "Av_unc": AV_ERROR},
        1,
    ),
    "errors in mmag": (GALACTIC | FAR | {"Av": AV, "e_Av": 1000 * AV_ERROR}, 0),
}


@pytest.mark.parametrize("case", STOPPED)
def test_stopped_with_advice_that_works(case):
    columns, right = STOPPED[case]
    with pytest.raises(DustError) as stop:
        Catalog.from_table(Table(columns))
    assert_right(Catalog.from_table(Table(columns), column=offers(stop.value)[right]))


@pytest.mark.parametrize(
    "better",
    [
        {"d": DISTANCE, "e_d": DISTANCE_ERROR},
        {"photodist": DISTANCE / 1000},
        {"mu": MODULUS},
        {"plx_corr": PARALLAX},
        {"distmod": MODULUS},
    ],
)
def test_a_likely_better_distance_is_named(better, caplog):
    table = Table(GALACTIC | {"plx": 0.8 * PARALLAX, "Dmag": NOISE[0], "r": 12 + NOISE[1]} | better | DUST)
    Catalog.from_table(table)
    (advice,) = offers(caplog.text)
    assert_right(Catalog.from_table(table, column=advice))


@pytest.mark.parametrize(
    ("columns", "flags"),
    [
        ({"DM": described(MODULUS, "mag")}, ["distance=DM"]),
        ({"DM": MODULUS, "s": np.full(COUNT, MODULUS_ERROR)}, ["distance=DM", "distance_error=s"]),
        ({"far": MODULUS}, ["distance=far:mag"]),
        (
            {"far": MODULUS, "p": MODULUS - MODULUS_ERROR, "q": MODULUS + MODULUS_ERROR},
            ["distance_modulus=far", "distance_modulus_lower=p", "distance_modulus_upper=q"],
        ),
    ],
)
def test_a_modulus_by_flag(columns, flags):
    catalog = Catalog.from_table(Table(GALACTIC | columns | DUST), column=flags)
    assert_right(catalog)
    assert (catalog.distance_error is None) == (len(flags) == 1)


@pytest.mark.parametrize(
    ("columns", "flags", "cause", "bad_advice"),
    [
        ({"p": described(PARALLAX, "mas")}, ["distance=p"], "--column parallax=p", ":pc"),
        ({"logd": np.log10(DISTANCE)}, ["distance=logd"], "logarithm", ":kpc"),
        (FAR | {"Av_ivar": AV_ERROR**-2}, ["extinction_error=Av_ivar"], "standard deviation", ":mmag"),
        (FAR | {"var_Av": AV_ERROR**2}, ["extinction_error=var_Av"], "standard deviation", ":mag"),
        ({"d": DISTANCE}, ["distance_modulus=d"], "cannot be the distance_modulus", ":mag"),
        (
            {"dist_kpc": DISTANCE / 1000, "e_dist": DISTANCE_ERROR},
            [],
            "distance_error=e_dist:UNIT",
            "dist_kpc:",
        ),
        (
            FAR | {"p": AV + 1, "q": AV - 1},
            ["extinction_lower=p", "extinction_upper=q"],
            "_lower=q",
            "offsets",
        ),
    ],
)
def test_advice_does_not_hide_a_mistake(columns, flags, cause, bad_advice):
    with pytest.raises(DustError, match=cause) as stop:
        Catalog.from_table(Table(GALACTIC | columns | DUST), column=flags)
    assert bad_advice not in str(stop.value)


def test_a_choice_that_the_table_contradicts_is_warned_of(caplog):
    Catalog.from_table(Table(GALACTIC | {"Dist": MODULUS} | NEAR | DUST), column=["distance=Dist:kpc"])
    assert "disagrees star by star with 'parallax'" in caplog.text


@pytest.mark.parametrize(
    ("reddening", "ratio"),
    [
        ({"ext": AV / 2.8, "err_ext": AV_ERROR / 2.8}, 2.8),
        ({"ext": described(AV / 3.1, description="Reddening E(B-V)"), "e_ext": AV_ERROR / 3.1}, 3.1),
        ({"t.E(B-V)": AV / 3.1, "t.e_E(B-V)": AV_ERROR / 3.1}, 3.1),
    ],
)
def test_a_reddening_asks_for_its_own_ratio(reddening, ratio):
    table = Table(GALACTIC | {"mod_parallax" if ratio == 2.8 else "parallax": PARALLAX} | reddening)
    with pytest.raises(DustError, match=f"is a reddening.*--extinction-scale {ratio}"):
        Catalog.from_table(table)
    assert_right(Catalog.from_table(table, extinction_scale=ratio))


@pytest.mark.parametrize("strings", [False, True])
def test_column_oriented_fits(strings, tmp_path):
    columns = [fits.Column(name, f"{COUNT}D", array=[one]) for name, one in (GALACTIC | FAR | DUST).items()]
    if strings:
        columns.append(fits.Column("name", f"{3 * COUNT}A", dim=f"(3,{COUNT})", array=[["abc"] * COUNT]))
    fits.BinTableHDU.from_columns(columns).writeto(tmp_path / "stars.fits")
    assert_right(Catalog.read(tmp_path / "stars.fits"))


@pytest.mark.parametrize("suffix", ["csv", "txt", "fits", "parquet", "h5"])
def test_a_large_file_is_weighed_too(suffix, tmp_path):
    """By a sample; and the unit of a column that is nearly all blank is still judged."""
    table = Table(GALACTIC | {"dist": 900 * NOISE[0]} | NEAR | DUST)[np.arange(3000) % COUNT]
    write_table(table, tmp_path / f"cone.{suffix}")
    with pytest.raises(DustError, match="disagrees"):
        Catalog.read(tmp_path / f"cone.{suffix}")
    table["dist"] = np.where(np.arange(3000) == 2999, 0.3, np.nan)
    write_table(table["l", "b", "dist", "Av", "e_Av"], tmp_path / f"sparse.{suffix}")
    with pytest.raises(DustError, match="may be kpc"):
        Catalog.read(tmp_path / f"sparse.{suffix}")


@pytest.mark.parametrize(
    "xyz",
    [XYZ - [8122, 0, 0], XYZ / 1000, SKY.icrs.cartesian.xyz.value.T, XYZ * [-1, 1, 1], 2048 * NOISE[:3].T],
)
def test_axes_that_contradict_the_sky(xyz, tmp_path):
    axes = dict(zip("xyz", xyz.T, strict=True))
    Table(EQUATORIAL | FAR | axes).write(tmp_path / "points.csv")
    with pytest.raises(DustError, match=r"disagree.*say --points-column") as stop:
        read_positions(tmp_path / "points.csv")
    np.testing.assert_allclose(read_positions(tmp_path / "points.csv", offers(stop.value)[0]), XYZ)


def test_warnings_on_points_name_their_own_flag(tmp_path, caplog):
    Table(GALACTIC | {"distance": described(DISTANCE / 1000, "pc")}).write(tmp_path / "points.fits")
    read_positions(tmp_path / "points.fits")
    assert "--points-column" in caplog.text and "--column" not in caplog.text
    np.testing.assert_allclose(read_positions(tmp_path / "points.fits", offers(caplog.text)[0]), XYZ)
    table_positions(Table.read(tmp_path / "points.fits"))
    assert "Say --column" in caplog.text


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"b": 90 - B}, "measured from the pole"),
        ({"b": 90 - np.abs(B) + 10}, "measured from the pole"),  # most of them are possible latitudes
        ({"distance_error": DISTANCE_ERROR / DISTANCE}, "share of the distance"),
    ],
)
def test_colatitudes_and_relative_errors_are_stopped(columns, message, tmp_path):
    Table(GALACTIC | FAR | DUST | columns).write(tmp_path / "stars.csv")
    with pytest.raises(DustError, match=message):
        Catalog.read(tmp_path / "stars.csv")


def test_axes_that_agree_or_stand_alone(caplog):
    rounded = dict(zip("xyz", XYZ.round().T, strict=True))
    np.testing.assert_array_equal(table_positions(Table(EQUATORIAL | NEAR | rounded)), XYZ.round())
    assert "WARNING" not in caplog.text
    table_positions(Table(XYZ - [8122, 0, 0], names=list("xyz")))
    assert "look Galactocentric" in caplog.text
    table_positions(Table(XYZ / 1000, names=list("xyz")))
    assert "--column x=x:kpc" in caplog.text


def test_a_lone_column_that_may_be_silver_is_not_taken_silently(caplog):
    Catalog.from_table(Table(GALACTIC | FAR | {"AG": AV, "e_AG": AV_ERROR}))
    assert "silver" not in caplog.text
    Catalog.from_table(Table(GALACTIC | FAR | {"Ag": AV, "e_Ag": AV_ERROR}))
    assert "silver" in caplog.text
