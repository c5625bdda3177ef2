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


def test_a_survey_sees_the_turned_cube_and_stars_by_their_light(cube, tmp_path):
    mock = make_mock("survey", cube=cube, limit=7)
    stars, (z, x) = mock.catalog, np.radians([31, 4])
    about_z = np.array([[np.cos(z), -np.sin(z), 0], [np.sin(z), np.cos(z), 0], [0, 0, 1]])
    about_x = np.array([[1, 0, 0], [0, np.cos(x), -np.sin(x)], [0, np.sin(x), np.cos(x)]])
    turned = stars.xyz @ (about_z @ about_x).T
    assert mock.truth.density(stars.xyz) == pytest.approx(interpolated(turned), rel=1e-4)
    assert stars.distance_error == pytest.approx(0.03e-3 * stars.distance**2)
    assert 0.03 <= stars.extinction_error.min() < stars.extinction_error.max() <= 0.12
    # The brightest stars have an absolute magnitude of −2.5.
    dimming = 0.85 * MAG_PER_ATTENUATION * mock.truth.attenuation(stars.xyz)
    assert (5 * np.log10(stars.distance / 10) + dimming).max() == pytest.approx(9.5, abs=0.3)
    # Within 30 pc nearly all with M < 4.5 are seen: 46 in 10⁴ pc³.
    assert np.count_nonzero(stars.distance < 30) > 0.8 * 46e-4 * 4.19 * 30**3
    assert len(make_mock("survey", cube=cube, limit=7, stars=50).catalog) == 50
    with pytest.raises(DustError, match="Raise --limit"):
        make_mock("survey", cube=cube, limit=3, stars=10**6)

    mock.write(tmp_path / "stars.fits")
    truth = Truth.read(tmp_path / "stars.truth.h5")
    dust = solve(stars.select(slice(50)), Prior(300, 1e-6), voxel=200, bounds=[-1200, 1200] * 3)
    scores = score_map(dust, truth)
    assert [scores[f"{name} pc"].positions for name in ("80 to 200", "700 to 1100")] == [3000, 3000]
    assert abs(truth.test_positions[:, 2]).max() < 150
