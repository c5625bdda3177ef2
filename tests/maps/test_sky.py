"""Reading a sky grid, alone and beside voxels."""

import healpy
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from hypothesis import given
from hypothesis import strategies as st
from linear_maps import CONE, CONE_PIXELS, CONE_SKY, MAG
from numpy.testing import assert_allclose

from dustmpi import DustError
from dustmpi.maps import sky
from dustmpi.maps.export import export
from dustmpi.maps.summary import summary
from dustmpi.units import to_cartesian

AXIS = to_cartesian(37.5, 17.5, 1)


def doubled(truth):
    """Fields that tell the sky grid's answers from the voxels'."""
    return lambda xyz: {name: 2 * values for name, values in truth.fields(xyz).items()}


@given(st.sampled_from([1, 2, 8]), st.integers(1, 6), st.integers(0, 99), st.sampled_from([7, 2**20]))
def test_the_density_is_healpys_across_and_linear_along(make_map, nside, shells, seed, block):
    random = np.random.default_rng(seed)
    distances = np.cumsum(random.uniform(1, 50, shells))
    values = random.normal(size=(12 * nside**2, shells))
    dust = make_map(
        "mean",
        shape=None,
        sky=(nside, np.arange(len(values)), distances),
        sky_fields=lambda xyz: {"mean": values, "extinction": values},
    )
    l, b, distance = random.uniform((0, -90, 0), (360, 90, distances[-1]), (20, 3)).T
    across = [healpy.get_interp_val(shell, l, b, nest=True, lonlat=True) for shell in values.T]
    expected = [
        np.interp(r, distances, along) for r, along in zip(distance, np.transpose(across), strict=True)
    ]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sky, "_BLOCK_VALUES", block)
        patch.setattr(sky, "_VALUES_AT_ONCE", block)
        assert_allclose(dust.query_xyz(to_cartesian(l, b, distance)), expected, atol=1e-9)


def test_a_cubic_extinction_is_exact_between_wide_shells(make_map):
    def cubic(xyz):
        r = np.linalg.norm(xyz, axis=-1)
        return {
            "mean": 1e-3 - 2e-5 * r + 3e-7 * r**2,
            "extinction": MAG * (1e-3 * r - 1e-5 * r**2 + 1e-7 * r**3),
        }

    dust = make_map("mean", shape=None, sky=CONE_SKY, fields=cubic)
    assert_allclose(dust.query_xyz(CONE, integrated=True), cubic(CONE)["extinction"], rtol=1e-12)


@pytest.mark.parametrize("mode", ["mean", "std", "samples"])
def test_every_extinction_from_the_sun_outward(make_map, truth, mode):
    dust = make_map("mean std samples", shape=None, sky=CONE_SKY, stars=CONE)
    xyz = np.vstack([CONE, CONE / 30, [0, 0, 0]])
    field = "extinction" if mode == "mean" else f"extinction_{mode}"
    tolerance = 0.01 if mode == "std" else 1e-4  # only the std is linear between shells
    assert_allclose(dust.query_xyz(xyz, mode, True), truth.fields(xyz)[field].T, rtol=tolerance)
    one = dust.query_xyz(xyz, "random_sample", True, seed=2)
    assert np.isclose(one, dust.query_xyz(xyz, "samples", True).T).all(axis=1).sum() == 1


def test_the_sky_grid_ends_at_its_pixels_and_its_last_shell(make_map, truth):
    dust = make_map(shape=None, sky=CONE_SKY, stars=CONE)
    xyz = to_cartesian(*np.random.default_rng(0).uniform((20, 0, 10), (55, 35, 230), (3000, 3)).T)
    inside = np.isin(healpy.vec2pix(64, *xyz.T, nest=True), CONE_PIXELS) & (np.linalg.norm(xyz, axis=1) < 200)
    assert_allclose(dust.query_xyz(xyz), np.where(inside, truth.density(xyz), np.nan), rtol=0.005)
    assert np.isnan(dust.query_xyz([[np.nan, 0, 0], [np.inf, 0, 0]], integrated=True)).all()
    assert dust.query_xyz(np.empty((0, 3)), integrated=True).shape == (0,)
    with pytest.raises(DustError, match="--voxel"):
        dust.grid  # noqa: B018


def test_the_density_comes_from_the_smaller_cell_at_each_position(make_map, truth):
    dust = make_map(
        sky=CONE_SKY, sky_fields=doubled(truth), stars=CONE, voxel=4.0, first=(-8, -8, -8), shape=(30,) * 3
    )
    # Sky cells are 2 pc at 40 pc, and 7 pc at 110 pc. The voxels end before 190 pc.
    xyz = np.vstack([AXIS * [[40], [110], [190]], [0, 0, 50]])
    assert_allclose(dust.query_xyz(xyz) / truth.density(xyz), [2, 1, 2, 1], rtol=1e-3)


def test_the_extinction_carries_on_through_the_voxels_where_the_sky_grid_ends(make_map, truth, caplog):
    short = 64, CONE_PIXELS, np.array([20.0, 40, 60])
    dust = make_map(sky=short, sky_fields=doubled(truth), stars=CONE)
    xyz = np.vstack([AXIS * [[50], [100]], [0, 0, 50]])
    expected = truth.extinction(xyz) * [2, 1, 1] + [0, truth.extinction(60 * AXIS), 0]
    assert_allclose(dust.query_xyz(xyz, integrated=True), expected, rtol=1e-3)
    directions, distances = np.array([AXIS, [0, 0, 1]]), np.array([30.0, 50, 100])
    ends = directions[:, None] * distances[:, None]
    assert_allclose(dust.profiles(directions, distances), dust.query_xyz(ends, integrated=True))
    assert not caplog.text
    assert np.isfinite(dust.query_xyz(xyz, "std", True)).tolist() == [True, False, False]
    assert "2 of 3 positions" in caplog.text and "--integrated" in caplog.text


def test_fine_voxels_give_the_extinction_before_a_coarse_sky_grid(make_map, truth):
    dust = make_map(sky=(1, np.arange(12), np.array([150.0, 300])), sky_fields=doubled(truth), stars=CONE)
    assert_allclose(dust.query_xyz(CONE, integrated=True), truth.extinction(CONE))


@pytest.mark.parametrize("wrong", ["mean", "extinction"])
def test_the_checks_give_each_quantity_to_the_grid_that_is_closer(make_map, truth, wrong):
    def one_wrong(xyz):
        return truth.fields(xyz) | {wrong: 2 * truth.fields(xyz)[wrong]}

    dust = make_map(sky=CONE_SKY, sky_fields=one_wrong, stars=CONE, checks=CONE)
    assert_allclose(dust.query_xyz(CONE, integrated=wrong == "extinction"), truth.fields(CONE)[wrong])


def test_only_a_sky_grid_alone_needs_the_second_format(make_map):
    assert make_map(sky=CONE_SKY).attrs["format_version"] == 1
    assert make_map(sky=CONE_SKY, shape=None).attrs["format_version"] == 2


def rippled(truth):
    """Structure that voxels of 10 pc miss and the sky grid holds, well beyond the errors."""

    def fields(xyz):
        direction = xyz / np.linalg.norm(xyz, axis=-1, keepdims=True).clip(1e-9)
        plain = truth.fields(xyz)
        factor = 1 + 0.8 * np.sin(50 * direction[..., 2])
        return plain | {name: factor * plain[name] for name in ("mean", "extinction")}

    return fields


def test_a_map_says_when_it_cannot_answer_to_within_its_errors(make_map, truth, caplog):
    settings = {"stars": CONE, "checks": CONE, "fields": rippled(truth)}
    good = make_map(sky=CONE_SKY, **settings)
    good.query_xyz(CONE, integrated=True)
    assert not caplog.text and "outside the sky grid" in summary(good)
    good.query_xyz([[0, 0, 50], [1, 1, 1]], integrated=True)
    assert "outside the sky grid" in caplog.text
    caplog.clear()

    coarse = make_map(**settings)
    exact = rippled(truth)(CONE)
    error = (coarse.query_xyz(CONE, integrated=True) - exact["extinction"]) / exact["extinction_std"]
    coarse.query_xyz(CONE, integrated=True)
    stated = f"extinction from the voxels is off by about {np.sqrt(np.mean(error**2)):.2g} σ rms"
    assert caplog.text.count(stated) == 1 and "--nside" in caplog.text and stated in summary(coarse)


@pytest.mark.parametrize(
    ("attributes", "words"),
    [
        ({"total_error_extinction": 5.3}, "about 5.3 σ rms from the exact posterior"),
        ({"scale_length": 15.0}, "voxels of 10 pc cannot follow"),
    ],
)
def test_without_checks_the_attributes_decide(make_map, caplog, attributes, words):
    make_map(total_error_extinction=0.2).query_xyz(CONE, integrated=True)
    assert not caplog.text
    make_map(**attributes).query_xyz(CONE, integrated=True)
    assert words in caplog.text


def test_info_describes_the_sky_grid(make_map):
    dust = make_map(sky=CONE_SKY, stars=CONE, checks=CONE, total_error=0.12, overlap_max_extinction=0.4)
    said = " ".join(summary(dust).split())
    for words in (
        f"sky {len(CONE_PIXELS)} pixels of 0.92° (nside 64)",
        "shells 7, from 5 to 200 pc",
        "stored in the sky grid; elsewhere, none",
        "sky grid interpolation adds 0.00 σ rms to the density and 0.00 σ rms to the extinction",
        "total_error 0.12 σ",
        "overlap_max_extinction 0.4 σ",
    ):
        assert words in said
    assert "Warnings" not in said


@pytest.mark.parametrize("nside", [None, 512])
def test_healpy_reads_the_export_of_a_sky_grid(make_map, truth, tmp_path, nside):
    export(make_map(sky=CONE_SKY, stars=CONE, shape=None), tmp_path / "sky.fits", kind="healpix", nside=nside)
    assert_allclose(fits.getdata(tmp_path / "sky.fits", "SHELLS")["DISTANCE"], CONE_SKY[2])
    shell = healpy.read_map(tmp_path / "sky.fits", field=5, nest=True)
    seen = np.flatnonzero(~healpy.mask_bad(shell))
    assert_allclose(np.unique(seen // (len(shell) // (12 * 64**2))), CONE_PIXELS)
    xyz = 100 * np.stack(healpy.pix2vec(nside or 64, seen, nest=True), axis=-1)
    assert_allclose(shell[seen], truth.extinction(xyz), rtol=0.003)
    if nside is None:
        assert np.isfinite(healpy.smoothing(shell, fwhm=0.05, nest=True)).all()


@pytest.mark.parametrize(("kind", "options"), [("cartesian", {"voxel": 3}), ("galactic", {})])
def test_cubes_hold_the_sky_grids_values(make_map, truth, tmp_path, kind, options):
    dust = make_map(sky=CONE_SKY, sky_fields=doubled(truth), stars=CONE, voxel=30.0)
    export(dust, tmp_path / "cube.fits", kind=kind, **options)
    values, header = fits.getdata(tmp_path / "cube.fits", "MEAN", header=True)
    world = WCS(header).pixel_to_world_values(*np.indices(values.shape)[::-1])
    xyz = np.stack(world, axis=-1) if kind == "cartesian" else to_cartesian(*world)
    distance = np.linalg.norm(xyz, axis=-1)
    in_cone = (xyz @ AXIS > np.cos(np.radians(10)) * distance) & (distance > 5)
    assert in_cone.sum() > 1000
    assert_allclose(values[in_cone], 2 * truth.density(xyz[in_cone]), rtol=1e-3)
