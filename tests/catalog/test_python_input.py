"""Stars and positions in the containers that people have at hand."""

import numpy as np
import pyarrow as pa
import pytest
from astropy import units
from astropy.coordinates import FK4, ICRS, Distance, Galactic, SkyCoord

from dustmpi import DustError
from dustmpi.catalog import Catalog
from dustmpi.maps.positions import from_angles, from_skycoord, from_xyz


@pytest.fixture
def frame(stars):
    pytest.importorskip("pandas")
    return stars.to_pandas().set_axis([7, 3, 5]).assign(unit="a", mask=True, name=["a", None, "c"])


def test_a_frame(frame, assert_stars):
    assert_stars(Catalog.from_table(frame))
    nullable = frame.convert_dtypes()
    assert_stars(Catalog.from_table(nullable))
    nullable.loc[3, "extinction"] = None
    assert Catalog.from_table(nullable).row.tolist() == [0, 2]


def test_series(frame, assert_stars):
    xyz = from_angles(frame.l, frame.b, frame.distance / 1000, "galactic")
    frame[["x", "y", "z"]] = xyz
    assert_stars(
        Catalog(frame[["x", "y", "z"]], frame.extinction, frame.extinction_error, frame.distance_error)
    )
    with pytest.raises(DustError, match="star 1 is not finite"):
        Catalog(xyz, frame.extinction.convert_dtypes().where(frame.index != 3), frame.extinction_error)


def test_a_table_of_positions_is_read_by_its_names(frame, stars):
    xyz = from_angles(frame.l, frame.b, frame.distance / 1000, "galactic")
    frame[["x", "y", "z"]] = frame[[0, 1, 2]] = frame[["u", "v", "w"]] = xyz
    for names in (["l", "b", "distance"], ["z", "y", "x"], [0, 1, 2], ["u", "v", "w"]):
        np.testing.assert_allclose(from_xyz(frame[names]), xyz)
    for table in (stars, stars.as_array(), dict(stars)):
        np.testing.assert_allclose(from_xyz(table), xyz)
    catalog = Catalog(frame[["l", "b", "distance"]], frame.extinction, frame.extinction_error)
    np.testing.assert_allclose(catalog.xyz, xyz)
    with pytest.raises(DustError, match=r"use Catalog\.from_table"):
        Catalog.read(frame)
    with pytest.raises(DustError, match="no sky positions"):
        from_xyz(frame[["u", "v", "distance"]])


def test_other_tables(stars, assert_stars):
    assert_stars(Catalog.from_table(stars.as_array()))
    assert_stars(Catalog.from_table({name: stars[name].tolist() for name in stars.colnames}))
    assert_stars(Catalog.from_table(pa.table({name: stars[name].value for name in stars.colnames})))
    with pytest.raises(DustError, match=r"Catalog\.read takes the name"):
        Catalog.from_table("stars.csv")


@pytest.mark.parametrize("frame", [Galactic, ICRS, FK4])
def test_a_negative_distance_is_nan(frame):
    angles = [10, 20, 30] * units.deg
    distances = Distance([100, -50, np.nan], "pc", allow_negative=True)
    xyz = from_skycoord(SkyCoord(frame(angles, angles, distances), copy=False))
    expected = SkyCoord(angles[0], angles[0], 100 * units.pc, frame=frame).galactic.cartesian.xyz.value
    np.testing.assert_allclose(xyz, [expected, [np.nan] * 3, [np.nan] * 3])


def test_velocities_are_ignored():
    place = {"ra": 10 * units.deg, "dec": 5 * units.deg, "radial_velocity": 9 * units.km / units.s}
    with pytest.raises(DustError, match="needs distances"):
        from_skycoord(SkyCoord(**place))
    np.testing.assert_allclose(
        from_skycoord(SkyCoord(**place, distance=2 * units.kpc)), from_angles(10, 5, 2, "icrs")
    )


def test_forms_of_xyz():
    coords = SkyCoord([[0, 90]] * units.deg, 0 * units.deg, 2 * units.kpc, frame="galactic")
    listed = [[2, 0, 0] * units.kpc, [0, 2000, 0] * units.pc]
    for form in (
        coords.cartesian,
        coords.spherical,
        coords.icrs,
        coords.transform_to("galactocentric"),
        listed,
    ):
        np.testing.assert_allclose(from_xyz(form).reshape(2, 3), [[2000, 0, 0], [0, 2000, 0]], atol=1e-8)
