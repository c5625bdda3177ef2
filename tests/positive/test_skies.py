"""Positive maps of skies that strain the fit, judged by their queries. benchmarks/sweep.py has many more."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.table import Table
from running import shared_file
from small_skies import SmallSky, extinction_z_rms

from dustmpi import Catalog, solve
from dustmpi.maps import footprint
from dustmpi.maps.trust import Trust
from dustmpi.units import MAG_PER_ATTENUATION, distance_of, to_cartesian

pytest.importorskip("petsc4py")


def mapped(catalog, **options):
    return solve(catalog, positive=True, threads=1, **options)


def density_error(dust, truth):
    true = truth.density(truth.test_positions)
    return np.sqrt(np.nanmean((dust.query_xyz(truth.test_positions) - true) ** 2) / np.mean(true**2))


@pytest.mark.parametrize(
    "sky",
    [
        SmallSky("plane", "thick", clouds=3, error=0.005),
        SmallSky("pole", "thin", outliers=0.25, one_sided=True),
    ],
    ids=["thick and precise", "a quarter are outliers"],
)
def test_the_errors_are_honest(sky):
    mock = sky.mock()
    assert extinction_z_rms(mapped(mock.catalog), mock.truth) < 2


def test_a_zero_point_is_taken_out():
    mock = SmallSky("plane", "thin", clouds=0, error=0.01, zero_point=-0.05).mock()
    dust = mapped(mock.catalog)
    assert abs(dust.attrs["offsets"][0] + 0.05) < 3 * dust.attrs["offset_errors"][0] < 0.05
    assert extinction_z_rms(dust, mock.truth) < 2


def test_thin_dust_whose_stars_have_a_negative_mean_is_uncertain_and_grey():
    mocks = (SmallSky("pole", "thin", clouds=0, error=0.2, seed=seed).mock() for seed in range(50))
    mock = next(mock for mock in mocks if mock.catalog.extinction.mean() < 0)
    dust = mapped(mock.catalog)
    assert extinction_z_rms(dust, mock.truth) < 2
    assert any("barely inform" in warning for warning in dust.warnings)
    assert footprint.grey_at(dust, mock.truth.test_positions).all()


@pytest.mark.parametrize(("zero_point", "degrees", "seed"), [(-0.05, 7, 0), (0, 5, 2)])
def test_a_cloud_before_a_few_stars_is_not_taken_for_outliers(zero_point, degrees, seed):
    """With the zero point, the stars' mean is negative too."""
    stars = SmallSky("pole", "thin", clouds=0, error=0.05, zero_point=zero_point, seed=seed).mock().catalog
    direction = stars.xyz[0] / stars.distance[0]
    behind = (stars.xyz @ direction > np.cos(np.radians(degrees)) * stars.distance) & (stars.distance > 300)
    stars = replace(stars, extinction=stars.extinction + 0.5 * behind)
    assert (stars.extinction.mean() < 0) == bool(zero_point)
    found = mapped(stars).query_xyz(stars.xyz[behind], integrated=True)
    assert np.median(found) == pytest.approx(0.5, abs=0.15)


def test_a_fifth_of_outliers_is_fitted_and_makes_no_clouds():
    clean, spoilt = (SmallSky(clouds=0, outliers=share).mock() for share in (0, 0.2))
    dust = mapped(spoilt.catalog)
    assert dust.attrs["outlier_fraction"] == pytest.approx(0.2, abs=0.06)
    assert density_error(dust, clean.truth) < 0.1 + density_error(mapped(clean.catalog), clean.truth)


def test_gaussian_noise_takes_outliers_for_scatter():
    dust = mapped(SmallSky(clouds=0, outliers=0.2).mock().catalog, noise="gaussian")
    assert dust.attrs["scatter"] == pytest.approx(np.sqrt(0.2), rel=0.3)


def test_a_box_away_from_the_sun_answers_at_its_voxels_with_what_it_stores():
    mock = SmallSky(clouds=3).mock()
    dust = mapped(mock.catalog, bounds=(200, 400, 150, 350, -50, 50), voxel=20, integrated=True)
    centres = np.stack(np.meshgrid(*(dust["grid"][axis][:] for axis in "xyz"), indexing="ij"), axis=-1)
    stored = dust["grid"]["extinction"][:]
    assert dust.query_xyz(centres, integrated=True) == pytest.approx(stored, rel=1e-4)
    true = MAG_PER_ATTENUATION * mock.truth.attenuation(centres.reshape(-1, 3))
    assert np.median(np.abs(stored.ravel() / true - 1)) < 0.1


def case(name, **options):
    """The map of one of the shared skies, and at its points: the truth, the extinction and its error."""
    dust = mapped(Catalog.read(shared_file(f"cases/skies/{name}.csv")), **options)
    points = Table.read(shared_file(f"cases/skies/{name}.pts.csv"))
    found = (dust.query_xyz(points, mode, integrated=True) for mode in ("mean", "std"))
    return dust, points, np.array(points["trueA"]), *found


def test_one_distant_star_does_not_coarsen_the_map():
    _, _, true, mean, _ = case("kpc50", offsets=[0])
    assert np.mean(abs(mean - true)) < 0.01


def test_dust_in_front_of_every_star_may_be_an_offset_and_the_errors_say_so():
    _, _, true, mean, std = case("kpc50")  # its nearest star has 0.25 mag
    assert np.median(std) > 0.05 and np.mean(abs(mean - true) < 2 * std) > 0.9


def test_a_disc_that_is_thinner_than_the_cells_is_unbiased():
    _, _, true, mean, std = case("galaxy")
    assert (
        np.mean(mean / true) == pytest.approx(1, abs=0.03) and np.mean(abs(mean - true) < 1.96 * std) >= 0.9
    )


@pytest.mark.parametrize("name", ["core", "wall", "one_distance"])
def test_dust_that_the_stars_cannot_place_is_within_its_errors_or_flagged(name):
    dust, points, true, mean, std = case(name)
    is_flagged = (dust.query_xyz(points, "trusted") == 0) & (name != "one_distance")
    assert ((abs(mean - true) < 3 * std) | is_flagged).all()


def test_outliers_that_crowd_together_end_the_trust_in_front_of_them():
    random = np.random.default_rng(0)
    xyz = to_cartesian(
        random.uniform(0, 40, 3000), random.uniform(-20, 20, 3000), random.uniform(50, 500, 3000)
    )
    cloud, clear = to_cartesian(np.array([10.0, 30.0]), 0, 1)
    distance = distance_of(xyz)
    behind = (xyz @ cloud > np.cos(np.radians(2)) * distance) & (distance > 200)
    trust = Trust.of(xyz, behind | (random.random(len(xyz)) < 0.02))
    toward_cloud, toward_clear, away = trust.toward(np.array([cloud, clear, -clear]))
    assert 150 < toward_cloud < 250 and 400 < toward_clear < 500 and away == 0
    assert trust.crowded == pytest.approx(behind.mean(), rel=0.4)


def test_large_distance_errors_get_a_warning_that_names_the_cut():
    assert any("--max-distance-error" in warning for warning in case("derr30")[0].warnings)


def test_the_fit_does_not_take_a_real_catalogues_scatter_for_ever_finer_dust():
    dust = mapped(Catalog.read(shared_file("data/kepler_giants.csv")))
    assert dust.attrs["scatter"] > 0.01 and dust.attrs["cell_size"] >= 5 and dust.attrs["total_error"] < 0.2
