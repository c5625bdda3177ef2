"""Maps of the positive model."""

import warnings

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from linear_maps import CONE, CONE_PIXELS, LOGNORMAL, MAG
from numpy.testing import assert_allclose
from scipy import stats

from dustmpi import DustError
from dustmpi.maps.export import export
from dustmpi.maps.summary import summary
from dustmpi.units import to_cartesian, to_galactic

PERCENTILES = [2.5, 50, 84]


def lognormal_map(make_map, extra="", **settings):
    return make_map(**(LOGNORMAL | {"held": f"{LOGNORMAL['held']} {extra}"}), **settings)


def test_percentiles_of_the_density(make_map, truth, inside):
    dust, fields = lognormal_map(make_map), truth.fields(inside)
    posterior = stats.lognorm(fields["log_std"][:, None], scale=fields["median"][:, None])
    assert_allclose(dust.query_xyz(inside, "percentile", pct=PERCENTILES), posterior.ppf([0.025, 0.5, 0.84]))
    assert_allclose(dust.query_xyz(inside, "median"), fields["median"])


def test_percentiles_of_the_extinction_have_its_mean_and_std(make_map, inside):
    dust = lognormal_map(make_map, "extinction extinction_std")
    xyz = np.vstack([inside[:5], [0, 0, 0]])
    draws = dust.query_xyz(xyz, "percentile", True, pct=(np.arange(20_000) + 0.5) / 200)
    assert_allclose(draws.mean(axis=1), dust.query_xyz(xyz, "mean", True), rtol=1e-4)
    assert_allclose(draws.std(axis=1), dust.query_xyz(xyz, "std", True), rtol=1e-3)
    assert (draws[:5] > 0).all()


def clumpy(xyz):
    """Dense knots in a near vacuum, with extinctions that rise along each of a sky grid's sightlines."""
    random = np.random.default_rng(0)
    density = 1e-5 * np.exp(3 * random.normal(size=(2, *xyz.shape[:-1])))
    extinction = np.cumsum(np.exp(3 * random.normal(size=density.shape)), axis=-1) / 1000
    return {
        "mean": density[0],
        "samples": density,
        "extinction": extinction[0],
        "extinction_samples": extinction,
    }


@pytest.mark.parametrize("mode", ["mean", "samples"])
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"held": "mean samples extinction extinction_samples"},
        {"held": "mean samples extinction extinction_samples", "first": (30, 10, 0)},
        {"sky": (64, CONE_PIXELS, np.array([5.0, 20, 30, 55, 60]))},
        {"sky": (2, np.arange(48), np.array([100.0, 200]))},
    ],
    ids=["integrated", "stored", "away from the Sun", "sky then voxels", "voxels then sky"],
)
def test_the_extinction_never_falls(make_map, settings, mode):
    dust = make_map(
        **{"held": "mean samples", **settings}, density_model="lognormal", fields=clumpy, stars=CONE
    )
    directions = CONE[:6] / np.linalg.norm(CONE[:6], axis=1, keepdims=True)
    xyz = directions[:, None] * np.linspace(0, 190, 600)[:, None]
    rises = np.diff(dust.query_xyz(xyz, mode, integrated=True), axis=1)
    assert np.isfinite(rises).mean() > 0.5 and np.nanmin(rises) > -1e-12
    assert np.nanmin(dust.query_xyz(xyz, mode)) > 0


@pytest.mark.parametrize("extra", ["samples", "samples extinction extinction_samples"])
def test_the_rising_extinction_is_the_integral(make_map, truth, inside, extra):
    inside = 0.9 * inside  # the last step may pass the outermost voxel centres, where the field levels off
    dust, fields = lognormal_map(make_map, extra), truth.fields(inside)
    assert_allclose(dust.query_xyz(inside, integrated=True), fields["extinction"], atol=1e-5)
    assert_allclose(dust.query_xyz(inside, "samples", True), fields["extinction_samples"].T, atol=1e-5)


def test_voxels_as_fine_as_the_models_nodes_are_integrated(make_map, truth, inside):
    def blurred(xyz):
        return truth.fields(xyz) | {"extinction": 2 * truth.extinction(xyz)}

    inside = 0.9 * inside
    for cell_size, factor in (10.0, 1), (5.0, 2):
        dust = lognormal_map(make_map, "extinction", fields=blurred, cell_size=cell_size)
        assert_allclose(dust.query_xyz(inside, integrated=True), factor * truth.extinction(inside), atol=2e-5)


def test_info(make_map):
    said = " ".join(summary(lognormal_map(make_map, noise="robust")).split())
    for words in "density_model lognormal", "scales 80, 240 pc", "noise robust", "mean, std, median, log_std":
        assert words in said


@pytest.fixture(scope="module")
def reader():
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Configuration file not found")
        from dustmaps.edenhofer2023 import Edenhofer2023Query
    return Edenhofer2023Query


def test_the_dustmaps_package_opens_the_export(make_map, truth, tmp_path, reader):
    dust = lognormal_map(make_map, "samples")
    xyz = to_cartesian(*np.random.default_rng(0).uniform((0, -80, 5), (360, 80, 35), (100, 3)).T)
    l, b, distance = to_galactic(xyz)
    coords = SkyCoord(l * u.deg, b * u.deg, distance * u.pc, frame="galactic").icrs
    fields = truth.fields(xyz)
    plain, sampled = str(tmp_path / "plain.fits"), str(tmp_path / "sampled.fits.gz")
    export(dust, plain, kind="dustmaps", samples=False)
    export(dust, sampled, kind="dustmaps", nside=8, distance=40, shells=40)

    for mode in "mean", "std":
        assert_allclose(reader(plain)(coords, mode=mode), MAG * fields[mode], rtol=1e-3)
    assert np.isnan(reader(plain)(SkyCoord(0 * u.deg, -90 * u.deg, 100 * u.pc, frame="galactic")))
    assert_allclose(
        reader(sampled, load_samples=True)(coords, mode="samples"), MAG * fields["samples"].T, 2e-3
    )

    # The package's extinction runs half a shell ahead.
    ahead = truth.fields(to_cartesian(l, b, distance + 1.25))
    assert_allclose(reader(plain, integrated=True)(coords), ahead["extinction"], atol=3e-4)
    ahead = truth.fields(to_cartesian(l, b, distance + 0.5))
    assert_allclose(
        reader(sampled, integrated=True)(coords, mode="std"), ahead["extinction_samples"].std(0), 0.01
    )


def test_the_dustmaps_export_is_in_e_or_says_that_it_is_not(make_map, tmp_path, reader, caplog):
    dust, path = make_map(**LOGNORMAL, band="E(B-V)"), str(tmp_path / "dust.fits")
    here = SkyCoord(10 * u.deg, 20 * u.deg, 30 * u.pc, frame="galactic")
    for unit, factor in (None, 1), ("mag", 1), ("E", 3.1 / 2.8):
        caplog.clear()
        export(dust, path, kind="dustmaps", nside=8, unit=unit, overwrite=True)
        assert reader(path)(here) == pytest.approx(factor * MAG * dust(here), rel=1e-3)
        assert ("do not multiply them by 2.8" in caplog.text) == (unit is None)
    with pytest.raises(DustError, match="--map-band"):
        export(make_map(**LOGNORMAL), path, kind="dustmaps", unit="E", overwrite=True)


def test_the_dustmaps_export_is_as_fine_as_the_levels(cloudy, tmp_path, reader):
    dust, path = cloudy[0], str(tmp_path / "dust.fits")
    export(dust, path, kind="dustmaps", unit="mag", samples=False)
    coords = SkyCoord(353 * u.deg, 17 * u.deg, np.linspace(100, 300, 50) * u.pc, frame="galactic")
    assert_allclose(reader(path, integrated=True)(coords), dust(coords, integrated=True), atol=0.15)
