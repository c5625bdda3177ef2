import numpy as np
import pytest
from astropy.io import fits
from scipy.interpolate import RegularGridInterpolator

from dustmpi import DustError, Prior, solve
from dustmpi.cli.main import main
from dustmpi.mocks import Truth, make_mock
from dustmpi.mocks.scores import score_map
from dustmpi.units import MAG_PER_ATTENUATION, to_cartesian

AXES = np.arange(-400, 401, 40.0), np.arange(-360, 361, 30.0), np.arange(-125, 126, 25.0)
VALUES = np.random.default_rng(0).lognormal(-7, 2, [len(axis) for axis in AXES]).astype(np.float32)  # mag/pc


def write_cube(path, values, axes, names="XYZ", units=("pc",) * 3, **cards):
    """`values` is indexed like `axes`."""
    header = fits.Header({"BUNIT": "mag/pc"} | cards)
    for number, (axis, name, unit) in enumerate(zip(axes, names, units, strict=True), 1):
        wcs = {"CTYPE": name, "CUNIT": unit, "CRPIX": 1 - axis[0] / (axis[1] - axis[0]), "CRVAL": 0}
        header.update({f"{key}{number}": value for key, value in wcs.items()})
        header[f"CDELT{number}"] = axis[1] - axis[0]
    fits.writeto(path, values.T, header, overwrite=True)
    return path


@pytest.fixture
def cube(tmp_path):
    return write_cube(tmp_path / "cube.fits", VALUES, AXES)


def interpolated(xyz):
    interpolant = RegularGridInterpolator(AXES, VALUES.astype(float), bounds_error=False, fill_value=0)
    return np.maximum(interpolant(xyz) / MAG_PER_ATTENUATION, 1e-5)


def test_the_truth_is_the_trilinear_interpolant_and_its_integral(cube):
    mock = make_mock("cube", cube=cube, stars=60)
    xyz = mock.catalog.xyz
    assert mock.truth.density(xyz) == pytest.approx(interpolated(xyz), rel=1e-5)
    along = (np.arange(2000)[:, None, None] + 0.5) / 2000 * xyz
    integral = interpolated(along).mean(axis=0) * mock.catalog.distance
    assert mock.truth.attenuation(xyz) == pytest.approx(integral, rel=0.01)


def test_axes_in_any_order_direction_and_unit_give_the_same_dust(tmp_path):
    x, y, z = (axis / 1000 for axis in AXES)
    values = 1000 * VALUES[::-1].transpose(2, 0, 1)
    path = write_cube(tmp_path / "c.fits", values, (z, x[::-1], y), "ZXY", ["kpc"] * 3, BUNIT="mag/kpc")
    mock = make_mock("cube", cube=path, stars=200)
    assert mock.truth.density(mock.catalog.xyz) == pytest.approx(interpolated(mock.catalog.xyz), rel=1e-4)


def test_a_cube_on_the_sky_is_resampled(tmp_path):
    axes = np.arange(180, -181, -5.0), np.arange(-90, 91, 5.0), np.arange(0, 600, 20.0)
    slope = np.array([1, 2, 3]) * 1e-6
    values = 3e-3 + to_cartesian(*np.ix_(*axes)) @ slope
    names, units = ("GLON-CAR", "GLAT-CAR", "DIST"), ("deg", "deg", "pc")
    path = write_cube(tmp_path / "c.fits", values, axes, names, units, BUNIT="1/pc")
    mock = make_mock("cube", cube=path, stars=200)
    assert mock.truth.density(mock.catalog.xyz) == pytest.approx(3e-3 + mock.catalog.xyz @ slope, rel=1e-3)


def test_the_messy_sky_has_the_stated_faults(cube, tmp_path):
    faults = "--distance-error 0.05 --distance-error-at 300 --outliers 0.03"
    assert main(f"mock cube --cube {cube} -o {tmp_path}/stars.fits {faults}".split()) == 0
    clean = make_mock("cube", cube=cube).catalog
    messy = make_mock("cube", cube=cube, distance_error=0.05, distance_error_at=300, outliers=0.03).catalog
    assert len(messy) == 25_000 and abs(clean.xyz[:, 2]).max() == pytest.approx(120, abs=0.1)
    assert messy.distance_error == pytest.approx(0.05 * messy.distance**2 / 300)
    assert np.std((messy.distance - clean.distance) / messy.distance_error) == pytest.approx(1, abs=0.03)

    truth = Truth.read(tmp_path / "stars.truth.h5")
    extra = truth.outlier_extinction
    assert extra == pytest.approx(messy.extinction - clean.extinction)
    assert np.mean(extra > 0) == pytest.approx(0.03, abs=0.004)
    assert extra[extra > 0].mean() == pytest.approx(MAG_PER_ATTENUATION, abs=0.12)
    distance = np.linalg.norm(truth.test_positions, axis=1)
    assert len(distance) == 6000 and [distance.min(), distance.max()] == pytest.approx([80, 260], abs=1)
    assert truth.density(clean.xyz) == pytest.approx(interpolated(clean.xyz), rel=1e-5)


def test_a_map_is_scored_at_the_test_positions(cube):
    mock = make_mock("cube", cube=cube, stars=300)
    dust = solve(mock.catalog, Prior(100, 1e-4), voxel=60, integrated=True, threads=1)
    score = score_map(dust, mock.truth)["test positions"]
    xyz = mock.truth.test_positions
    true, mean = interpolated(xyz), dust.query_xyz(xyz)
    assert score.density_error == pytest.approx(abs(mean - true).sum() / true.sum(), rel=1e-4)
    assert score.negative == np.mean(mean < 0) > 0
    holds = abs(mean - true) < 1.96 * dust.query_xyz(xyz, "std")
    assert score.cloud_coverage_95 == pytest.approx(holds[np.argsort(true)[-120:]].mean())


def test_bad_cubes_are_refused(tmp_path):
    path = tmp_path / "cube.fits"

    def refused(message, **options):
        with pytest.raises(DustError, match=message):
            make_mock("cube", stars=5, **options)

    refused("Name it with --cube")
    refused("No such file", cube=path)
    path.write_text("l,b\n")
    refused("takes a FITS file", cube=path)
    fits.writeto(path, VALUES[0], overwrite=True)
    refused("no image with three axes", cube=path)
    fits.writeto(path, VALUES, overwrite=True)
    refused("no BUNIT", cube=path)
    refused("Give the header a WCS", cube=path, cube_unit="mag/pc")
    refused("no extinction per length", cube=write_cube(path, VALUES, AXES, BUNIT="cm-3"))
    refused("no dust", cube=write_cube(path, VALUES, [axis + 8000 for axis in AXES]))
