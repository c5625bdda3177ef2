import gzip
from base64 import b64decode
from xml.etree import ElementTree

import astropy.units as u
import healpy
import numpy as np
import pytest
from astropy.coordinates import Galactic
from astropy.io import fits
from astropy.wcs import WCS
from astropy_healpix import HEALPix
from numpy.testing import assert_allclose

from dustmpi.cli.main import main
from dustmpi.units import to_cartesian

# Every warning is an error, so astropy finds nothing to mend in what is written.
pytestmark = pytest.mark.filterwarnings("error::astropy.utils.exceptions.AstropyWarning")

CENTRES, EDGES = ([-80, -60, -40], [120, 100, 60]), ([-85, -65, -45], [125, 105, 65])


def exported(dust, path, flags=""):
    assert main(["export", str(dust.path), "-o", str(path), *flags.split()]) == 0
    with fits.open(path, memmap=False) as file:
        file.verify("exception")
        return {hdu.name: hdu.copy() for hdu in file}


def world(image):
    return WCS(image.header).pixel_to_world(*np.indices(image.shape)[::-1])


def within(xyz, box):
    return ((xyz >= np.subtract(box[0], 1e-9)) & (xyz <= np.add(box[1], 1e-9))).all(axis=-1)


@pytest.mark.parametrize(("name", "shape"), [("cube.fits", (5, 4, 37)), ("cube.fits.gz", (3, 2, 1))])
def test_cartesian_cube(make_map, truth, tmp_path, name, shape):
    hdus = exported(make_map("mean std extinction samples", shape=shape, band="A₀"), tmp_path / name)
    assert list(hdus) == ["PRIMARY", "MEAN", "STD", "EXTINCTION"]
    assert hdus["PRIMARY"].header["SCALELEN"] == 80
    for field, unit in (("mean", "1/pc"), ("std", "1/pc"), ("extinction", "mag")):
        image = hdus[field.upper()]
        assert image.shape == shape[::-1] and image.header["BITPIX"] == -32
        assert u.Unit(image.header["BUNIT"], format="fits") == u.Unit(unit)
        xyz = np.stack([axis.to_value("pc") for axis in world(image)], axis=-1)
        assert_allclose(image.data, truth.fields(xyz)[field], rtol=1e-6)


@pytest.mark.parametrize("name", ["cube.fits.gz", "CUBE.FITS.GZ"])
def test_a_name_that_ends_in_gz_is_compressed(make_map, tmp_path, name):
    exported(make_map("mean"), tmp_path / name)
    assert gzip.decompress((tmp_path / name).read_bytes()).startswith(b"SIMPLE  =")


@pytest.mark.parametrize(
    ("flags", "middle"),
    [
        ("", (0, 0)),
        ("--sky 340 30 25 70 --pixel 5", (5, 47.5)),
        ("--sky 170 200 -80 -20 --shells 30", (185, -50)),
    ],
)
def test_galactic_cube(make_map, truth, tmp_path, flags, middle):
    hdus = exported(make_map(), tmp_path / "lbd.fits", f"--kind galactic {flags}")
    for field in ("mean", "std"):
        image = hdus[field.upper()]
        sky, distance = world(image)
        xyz = to_cartesian(sky.l.deg, sky.b.deg, distance.to_value("pc"))
        assert np.isfinite(xyz).all() and image.header["CRVAL2"] == 0
        assert_allclose((image.header["CRVAL1"], sky.b.deg.mean()), middle, atol=1e-9)
        assert (np.isfinite(image.data) == within(xyz, EDGES)).all()
        exact = within(xyz, CENTRES)
        assert exact.sum() > 100
        assert_allclose(image.data[exact], truth.fields(xyz[exact])[field], rtol=1e-6)


def test_the_galactic_cube_of_a_cone_across_l_0_covers_just_the_cone(make_map, tmp_path):
    stars = to_cartesian(*np.random.default_rng(0).uniform((-10, 10, 50), (20, 25, 110), (300, 3)).T)
    sky, distance = world(exported(make_map(stars=stars), tmp_path / "lbd.fits", "--kind galactic")["MEAN"])
    l = sky.l.wrap_at("180d").deg
    assert (
        -18 < l.min() < -10 and 20 < l.max() < 28 and 2 < sky.b.deg.min() < 10 and 25 < sky.b.deg.max() < 33
    )
    assert distance.max() > 100 * u.pc


@pytest.mark.parametrize("held", ["mean", "mean samples", "mean std extinction extinction_std"])
def test_healpix_shells(make_map, truth, tmp_path, held, capsys):
    dust = make_map(held)
    hdus = exported(dust, tmp_path / "shells.fits", "--kind healpix --nside 4 --distance 100 --shells 5")
    header, distances = hdus["EXTINCTION"].header, hdus["SHELLS"].data["DISTANCE"]
    assert_allclose(distances, [20, 40, 60, 80, 100])
    assert header["COORDSYS"] == "G" and header["TUNIT1"] == "mag"
    sky = HEALPix(header["NSIDE"], header["ORDERING"].lower(), Galactic()).healpix_to_skycoord(np.arange(192))
    for number, distance in enumerate(distances, 1):
        xyz = to_cartesian(sky.l.deg, sky.b.deg, distance)
        shell, exact = hdus["EXTINCTION"].data[f"SHELL{number}"], within(xyz, CENTRES)
        assert ((shell != np.float32(healpy.UNSEEN)) == within(xyz, EDGES)).all()
        assert_allclose(shell[exact], truth.extinction(xyz[exact]), rtol=1e-6)
        if held != "mean":
            std = np.nan_to_num(dust.query_xyz(xyz, "std", True), nan=healpy.UNSEEN)
            assert_allclose(hdus["EXTINCTION_STD"].data[f"SHELL{number}"], std, 1e-6)
    assert ("EXTINCTION_STD is left out" in capsys.readouterr().err) == (held == "mean")


@pytest.mark.parametrize(
    ("settings", "flags", "message"),
    [
        ({}, "--nside 8", "Add --kind healpix"),
        ({}, "--kind healpix --nside 12", "power of 2"),
        ({}, "--kind healpix --nside 8192", "Lower --nside"),
        ({}, "--kind galactic --pixel 1e-5", "Raise --pixel"),
        ({}, "--kind galactic --sky 0 10 30 20", "B0 < B1"),
        ({}, "--kind dustmaps --samples", "with --samples S"),
        ({"fields": lambda xyz: {"mean": xyz[..., 0]}, "held": "mean"}, "--kind dustmaps", "with --positive"),
        ({}, "--voxel 1e-4", "Raise --voxel"),
        ({}, "-o cube.png", "end the name"),
        ({"first": (100, 0, 0)}, "--kind healpix", "with --integrated"),
        ({"shape": None, "points": np.ones((2, 3))}, "", "--voxel"),
    ],
)
def test_refusals_leave_no_file(make_map, tmp_path, monkeypatch, capsys, settings, flags, message):
    monkeypatch.chdir(tmp_path)
    assert main(["export", str(make_map(**settings).path), "-o", "cube.fits", *flags.split()]) == 2
    assert message in capsys.readouterr().err and not list(tmp_path.iterdir())


def test_paraview_gets_the_density_in_mag_with_x_running_fastest(make_map, truth, tmp_path):
    path = tmp_path / "cube.vti"
    assert main(["export", str(make_map().path), "-o", str(path), "--voxel", "8", "--distance", "33"]) == 0
    image = ElementTree.parse(path).find("ImageData")
    origin, spacing, extent = (
        np.array(image.get(name).split(), float) for name in ("Origin", "Spacing", "WholeExtent")
    )
    data = b64decode(image.find(".//DataArray[@Name='density_mag_per_pc']").text)
    xyz = origin + spacing * np.array(list(np.ndindex(*(extent[::-2].astype(int) + 1))))[:, ::-1]
    assert int.from_bytes(data[:8], "little") == 4 * len(xyz) == 4 * 9**3
    np.testing.assert_allclose(
        np.frombuffer(data[8:], "<f4"), 2.5 / np.log(10) * truth.density(xyz), rtol=1e-6
    )
