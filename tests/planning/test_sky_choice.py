"""The sky grid that a solve gets, against the exact posterior."""

import healpy
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from dustmpi import Catalog, DustError, Prior, solve
from dustmpi.gaussian.model import GaussianModel
from dustmpi.planning.sky_layout import footprint_pixels, graded_shells
from dustmpi.planning.sky_pilot import Pilot
from dustmpi.runtime.compiled import using_threads
from dustmpi.units import to_cartesian

PRIOR = Prior(150, 1e-6, mean=3e-4)
EXACT = {"cells": "continuous", "subdomains": 1, "threads": 1}


def field(low, high, count, error):
    """Stars in a range of l, b and distance, behind a wall with a hole in it."""
    random = np.random.default_rng(0)
    l, b, distance = random.uniform(low, high, (count, 3)).T
    across = np.sin(6 * (l - low[0]) / (high[0] - low[0])) * np.cos(3 * (b - low[1]) / (high[1] - low[1]))
    extinction = 3e-4 * distance + 0.1 * (1 + across) * (1 + np.tanh((distance - np.median(distance)) / 100))
    return Catalog(
        to_cartesian(l, b, distance), extinction + random.normal(0, error, count), np.full(count, error)
    )


PENCIL = field((-1, 4, 100), (1, 6, 3000), 300, 0.03)


def errors_in_sigma(dust, exact):
    """Of the density and of the extinction, as rms over the exact map's points."""
    points = exact["points"]
    return [
        np.sqrt(
            np.mean(((dust.query_xyz(points["xyz"], "mean", integrated) - points[mean]) / points[std]) ** 2)
        )
        for integrated, mean, std in ((False, "mean", "std"), (True, "extinction", "extinction_std"))
    ]


@pytest.mark.parametrize(
    "catalog", [PENCIL, field((100, -3, 1500), (106, 3, 2200), 300, 0.05)], ids=["pencil", "far"]
)
def test_the_default_map_of_a_narrow_field_is_right_among_its_stars(catalog):
    among = np.vstack([catalog.xyz, (catalog.xyz[1:] + catalog.xyz[:-1]) / 2])
    dust = solve(catalog, PRIOR, **EXACT)
    exact = solve(catalog, PRIOR, points=among, integrated=True, **EXACT)
    assert "grid/mean" in dust and "grid/extinction" not in dust and dust.attrs["format_version"] == 1
    assert max(errors_in_sigma(dust, exact)) < 0.4
    ratio = dust.query_xyz(among, "std", integrated=True) / exact["points/extinction_std"]
    assert 0.95 < np.median(ratio) < 1.2  # it dips on each star's own sightline, which no grid follows


def test_voxels_that_resolve_the_data_get_no_sky_grid():
    assert "sky" not in solve(field((0, -60, 20), (360, 60, 100), 100, 0.1), PRIOR, mean_only=True, **EXACT)


def test_the_pilot_foresees_what_pixels_and_shells_cost():
    with using_threads(1):
        pilot = Pilot(PRIOR.kernel, GaussianModel(PRIOR).observe(PENCIL))
    exact = solve(PENCIL, PRIOR, points=PENCIL.xyz, integrated=True, **EXACT)
    for nside, shell in (64, 50), (256, 500):
        dust = solve(PENCIL, PRIOR, nside=nside, shell=shell, mean_only=True, **EXACT)
        foreseen = np.hypot(pilot.pixel_error(nside), pilot.shell_error(dust["sky/distance"][:]))
        assert_allclose(foreseen, errors_in_sigma(dust, exact), rtol=0.35)


@pytest.mark.parametrize("subdomains", [1, 3])
def test_the_flags_give_a_sky_grid_alone_that_holds_the_solvers_values(subdomains):
    options = {"cells": "continuous", "subdomains": subdomains, "samples": 1}
    dust = solve(PENCIL, PRIOR, nside=64, shell=400, **options)
    sky = dust["sky"]
    assert "grid" not in dust and sky.attrs["nside"] == 64
    assert_allclose(sky["distance"], 400 * np.arange(1, 9))
    nodes = (
        np.stack(healpy.pix2vec(64, sky["pixel"][:], nest=True), axis=-1)[:, None]
        * sky["distance"][:][:, None]
    )
    points = solve(PENCIL, PRIOR, points=nodes.reshape(-1, 3), integrated=True, **options)["points"]
    for name in "mean", "std", "std_ratio", "samples", "extinction", "extinction_std", "extinction_samples":
        assert_allclose(sky[name][:].ravel(), points[name][:].ravel(), rtol=1e-6, atol=1e-9, err_msg=name)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"nside": 48}, "power of 2"), ({"shell": 1e-4}, "Raise --shell"), ({"shell": 0}, "above 0")],
)
def test_bad_sizes(options, message):
    with pytest.raises(DustError, match=message):
        solve(PENCIL, PRIOR, **options)


@given(st.integers(0, 99), st.integers(1, 60), st.sampled_from([1, 2, 32, 4096]), st.floats(0.01, 90))
def test_the_layout_surrounds_every_star_and_little_else(seed, count, nside, width):
    random = np.random.default_rng(seed)
    l, b, distance = random.uniform((-width, 90 - width, 1), (width, 90, 5000), (count, 3)).T
    stars = to_cartesian(l, b, distance)
    pixels = footprint_pixels(stars, nside)
    needed, weights = healpy.get_interp_weights(nside, l, b, nest=True, lonlat=True)
    assert np.isin(needed[weights > 1e-9], pixels).all() and (np.diff(pixels) > 0).all()
    nearest = (np.transpose(healpy.pix2vec(nside, pixels, nest=True)) @ (stars.T / distance)).max(axis=1)
    assert np.arccos(nearest.clip(-1, 1)).max() < 8 * healpy.nside2resol(nside)
    shells = graded_shells(stars, 14, 100.0)
    assert len(shells) == 14 and (np.diff(shells, prepend=0) > 0).all() and shells[-1] > distance.max()
