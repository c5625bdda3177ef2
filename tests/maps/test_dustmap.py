import pickle
import subprocess
import sys
import weakref

import astropy.units as u
import h5py
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import MaskedColumn
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.interpolate import RegularGridInterpolator
from scipy.special import erf

from dustmpi import DustError
from dustmpi.maps import DustMap, grid

MAG = 2.5 / np.log(10)
STORED = "mean std samples extinction extinction_std extinction_samples"


def sky(xyz):
    cartesian = SkyCoord(
        *np.moveaxis(xyz, -1, 0), unit="pc", frame="galactic", representation_type="cartesian"
    )
    return SkyCoord(cartesian.icrs.galactic)


@pytest.mark.parametrize("frame", ["galactic", "icrs", "fk4", "galactocentric", "barycentricmeanecliptic"])
def test_any_frame_and_shape(make_map, truth, inside, frame):
    xyz = inside.reshape(5, 4, 10, 3)
    assert_allclose(make_map().query(sky(xyz).transform_to(frame)), truth.density(xyz), rtol=1e-7)


def test_one_position_gives_a_number_and_none_an_empty_array(make_map, inside):
    dust = make_map("mean samples")
    assert isinstance(dust(sky(inside[0])), float)
    assert dust.query(sky(inside[0]), "samples").shape == (4,)
    assert dust.query_xyz(np.empty((0, 3)), "samples", integrated=True).shape == (0, 4)


def test_plain_numbers_are_degrees_and_kpc(make_map, truth, inside):
    dust, coords, expected = make_map(), sky(inside), truth.density(inside)
    assert_allclose(dust.query_gal(coords.l.deg, coords.b.deg, coords.distance.kpc), expected)
    assert_allclose(dust.query_gal(coords.l.to("rad"), coords.b, coords.distance, mode="std"), expected / 5)
    assert_allclose(dust.query_equ(coords.icrs.ra.deg, coords.icrs.dec.deg, coords.distance.kpc), expected)
    assert_allclose(
        dust.query_equ(coords.fk4.ra, coords.fk4.dec, coords.distance, frame="fk4"), expected, 1e-5
    )
    assert_allclose(dust.query_xyz(inside / 1000 * u.kpc), expected)


def test_masked_and_negative_distances_give_nan(make_map):
    distance = MaskedColumn([20, 20, -20], mask=[False, True, False], unit="pc")
    assert_allclose(make_map().query_gal(0, 0, distance), [1.04e-3, np.nan, np.nan])


@given(st.tuples(*[st.integers(1, 20)] * 3), st.integers(0, 99), st.sampled_from([8, 200, 2**23]))
def test_interpolation_in_blocks_of_any_size_is_scipys(make_map, shape, seed, block):
    random = np.random.default_rng(seed)
    values = random.normal(size=shape)
    dust = make_map("mean", (3, -7, 11), shape, 2.5, fields=lambda xyz: {"mean": values})
    axes = [dust[f"grid/{axis}"][:] for axis in "xyz"]
    low, high = np.array([(axis[0], axis[-1]) for axis in axes]).T
    xyz = random.uniform(low - 1.25, high + 1.25, (40, 3))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(grid, "_BLOCK_VOXELS", block)
        assert_allclose(
            dust.query_xyz(xyz), RegularGridInterpolator(axes, values)(xyz.clip(low, high)), atol=1e-12
        )


@pytest.mark.parametrize("held", ["mean samples", STORED])
@pytest.mark.parametrize("integrated", [False, True])
def test_the_map_ends_at_its_outer_voxel_edges(make_map, held, integrated):
    xyz = [[125, 105, 65], [-85, -65, -45], [125.01, 0, 0], [0, 0, -45.01], [np.nan, 0, 0], [0, np.inf, 0]]
    values = make_map(held).query_xyz(xyz, "samples", integrated)
    assert np.isfinite(values[:2]).all() and np.isnan(values[2:]).all()


@pytest.mark.parametrize("held", ["mean samples", STORED])
@pytest.mark.parametrize("integrated", [False, True])
def test_samples_come_last_and_a_random_one_is_whole(make_map, truth, inside, held, integrated):
    dust, expected = make_map(held), truth.fields(inside)["extinction_samples" if integrated else "samples"]
    assert_allclose(dust.query_xyz(inside, "samples", integrated), expected.T)
    draws = np.array([dust.query_xyz(inside, "random_sample", integrated, seed=seed) for seed in range(20)])
    matches = np.isclose(draws[:, None], expected).all(axis=-1)
    assert (matches.sum(axis=1) == 1).all() and matches.any(axis=0).all()
    assert_array_equal(dust.query_xyz(inside, "random_sample", integrated, seed=3), draws[3])


@pytest.mark.parametrize("held", ["mean samples", STORED])
def test_extinction_is_exact_even_beside_the_sun(make_map, truth, inside, held, monkeypatch):
    monkeypatch.setattr(grid, "_VALUES_AT_ONCE", 3000)
    xyz = np.vstack([inside, inside / 30, [0, 0, 0]])
    dust = make_map(held)
    assert_allclose(dust.query_xyz(xyz, integrated=True), truth.extinction(xyz))
    spread = truth.offsets.std(ddof=1) * MAG * np.linalg.norm(xyz, axis=1)
    assert_allclose(dust.query_xyz(xyz, "std", True), truth.extinction(xyz) / 5 if held == STORED else spread)


@pytest.mark.parametrize("held", ["mean", "mean extinction"])
def test_the_grid_error_bounds_the_true_one_and_shrinks_with_the_voxel(make_map, held):
    centre, width = np.array([50.0, 20, 0]), 20

    def cloud(xyz):
        distance = np.linalg.norm(xyz, axis=-1)
        nearest = xyz @ centre / distance.clip(1e-9)
        way = erf((distance - nearest) / width / 2**0.5) + erf(nearest / width / 2**0.5)
        peak = np.exp(-(centre @ centre - nearest**2) / (2 * width**2))
        return {
            "mean": 0.01 * np.exp(-((xyz - centre) ** 2).sum(axis=-1) / (2 * width**2)),
            "extinction": 0.01 * MAG * peak * way * width * (np.pi / 2) ** 0.5,
        }

    stated = []
    for dust in make_map(held, fields=cloud), make_map(held, shape=(41, 33, 21), voxel=5.0, fields=cloud):
        xyz = np.random.default_rng(5).uniform((-70, -50, -30), (110, 90, 50), (300, 3))
        error = dust.query_xyz(xyz, integrated=True) - cloud(xyz)["extinction"]
        assert dust.grid_error.rms / 10 < np.sqrt(np.mean(error**2)) < dust.grid_error.rms
        assert np.abs(error).max() < dust.grid_error.largest
        stated.append(dust.grid_error.rms)
    assert stated[1] < stated[0] / 2.5


def test_a_map_of_points_answers_at_its_points(make_map, truth, inside):
    dust = make_map(STORED, shape=None, points=inside)
    xyz = np.vstack([inside[[7, 3]], [1, 2, 3], [np.nan] * 3])
    assert_allclose(dust.query_xyz(xyz, integrated=True), [*truth.extinction(xyz[:2]), np.nan, np.nan])
    assert_allclose(dust.query(sky(inside).icrs, "samples"), truth.fields(inside)["samples"].T)
    with pytest.raises(DustError, match="--voxel"):
        dust.query_xyz([1, 2, 3])


@pytest.mark.parametrize(
    ("settings", "mode", "integrated", "message"),
    [
        ({"held": "mean"}, "std", False, r"Solve again without --mean-only\.$"),
        ({"held": "mean"}, "std", True, r"without --mean-only and with --integrated\.$"),
        ({"held": "mean extinction"}, "std", True, r"Solve again without --mean-only\.$"),
        ({}, "std", True, r"Solve again with --integrated\.$"),
        ({}, "random_sample", False, r"Solve again with --samples S\.$"),
        ({}, "samples", True, r"Solve again with --samples S\.$"),
        ({"first": (100, 0, 0)}, "mean", True, r"does not reach the Sun\. Solve again with --integrated\.$"),
        ({}, "average", False, "mode must be one of mean, std"),
        ({}, "std_ratio", True, "without integrated"),
    ],
)
def test_what_is_lacking_is_named_with_its_flag(make_map, settings, mode, integrated, message):
    with pytest.raises(DustError, match=message):
        make_map(**settings).query_xyz([110, 5, 5], mode, integrated)


def test_stored_extinction_needs_no_sun_in_the_grid(make_map, truth):
    xyz = np.array([143.0, 27, 8])
    assert_allclose(
        make_map(STORED, first=(100, 0, 0)).query_xyz(xyz, integrated=True), truth.extinction(xyz)
    )


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda dust: dust.query(SkyCoord(1, 2, unit="deg")), "needs distances"),
        (lambda dust: dust.query([1, 2, 3]), "takes a SkyCoord"),
        (lambda dust: dust.query_gal(1, 2, None), "distance must be"),
        (lambda dust: dust.query_gal(1, 2, 3 * u.mas), "distance must be"),
        (lambda dust: dust.query_gal(10, 120, 1), "longitude first"),
        (lambda dust: dust.query_gal([1, 2], [1, 2, 3], 1), "shapes"),
        (lambda dust: dust.query_equ(1, 2, 3, frame="j2000"), "frame must be"),
        (lambda dust: dust.query_xyz(np.zeros((3, 5))), "last axis"),
        (lambda dust: dust.query_xyz([0, 0, 0], "percentile"), "needs pct"),
        (lambda dust: dust.query_xyz([0, 0, 0], "percentile", pct=[50, 100]), "below 100"),
        (lambda dust: dust.query_xyz([0, 0, 0], pct=50), "Add mode='percentile'"),
        (lambda dust: dust.query_xyz([0, 0, 0], "log_std"), "--positive"),
        (lambda dust: dust.close() or dust.query_xyz([0, 0, 0]), "closed"),
    ],
)
def test_bad_questions(make_map, ask, message):
    with pytest.raises(DustError, match=message):
        ask(make_map())


def test_files_that_are_not_maps(make_map, tmp_path):
    (tmp_path / "stars.csv").write_text("l,b\n1,2\n")
    (tmp_path / "short.h5").write_bytes(make_map().path.read_bytes()[:50_000])
    (tmp_path / "running.h5.parts").mkdir()
    h5py.File(tmp_path / "other.h5", "w").close()
    for name, message in {
        "absent.h5": "no such file",
        ".": "is a directory",
        "stars.csv": "not an HDF5 file",
        "short.h5": "cut short",
        "running.h5": "not finished",
        "other.h5": "not a dust map",
    }.items():
        with pytest.raises(DustError, match=message):
            DustMap.open(tmp_path / name)
    with pytest.raises(DustError, match="Upgrade"):
        make_map(format_version=4)


def test_a_map_as_a_python_object(make_map):
    with make_map(settings={"seed": 3}) as dust:
        assert dust.attrs["settings"] == {"seed": 3} and type(dust.attrs["scale_length"]) is float
        assert "grid/std" in dust and "points" not in dust and weakref.ref(dust)() is dust
        with pickle.loads(pickle.dumps(dust)) as copy:
            assert copy.query_xyz([0, 0, 0]) == 1e-3
    with h5py.File(dust.path), DustMap.open(dust.path) as again:
        assert again["grid/mean"].shape == (21, 17, 11)


def test_a_map_opens_by_its_name_and_leaves_the_file_free_for_h5py(make_map):
    with DustMap(str(make_map().path)) as dust:
        for locking in (None, False):
            with h5py.File(dust.path, locking=locking) as file:
                assert DustMap(dust.path, file).query_xyz([0, 0, 0]) == dust.query_xyz([0, 0, 0]) == 1e-3


def test_forked_workers_share_an_open_map_that_is_never_closed(make_map):
    script = """
import multiprocessing, sys
import numpy as np
from dustmpi import DustMap
dust = DustMap(sys.argv[1])
kept = DustMap(sys.argv[1])["grid/mean"]
def total(n):
    return dust["grid/mean"][n % 100].sum()
with multiprocessing.get_context("fork").Pool(2) as pool:
    assert np.allclose(pool.map(total, range(400), 1), np.tile(kept[:].sum(axis=(1, 2)), 4), rtol=1e-12)
"""
    path = make_map("mean", shape=(100, 100, 100), voxel=2.0).path
    subprocess.run([sys.executable, "-c", script, path], check=True, timeout=120)


def test_python_ends_cleanly_though_a_thread_still_holds_an_open_map(make_map):
    script = """
import sys, threading
from dustmpi import DustMap
def hold(dust):
    threading.Event().wait()
threading.Thread(target=hold, args=[DustMap(sys.argv[1])], daemon=True).start()
"""
    subprocess.run([sys.executable, "-c", script, make_map().path], check=True, timeout=120)


@pytest.mark.parametrize("integrated", [False, True])
def test_percentiles_are_those_of_a_normal_distribution(make_map, truth, inside, integrated):
    dust, coords = make_map(STORED), sky(inside.reshape(4, 50, 3))
    mean = (truth.extinction if integrated else truth.density)(inside).reshape(4, 50)
    expected = stats.norm(mean[..., None], mean[..., None] / 5).ppf([0.025, 0.5, 0.84])
    assert_allclose(dust(coords, mode="percentile", pct=[2.5, 50, 84], integrated=integrated), expected)
    assert_allclose(dust(coords, mode="percentile", pct=84, integrated=integrated), expected[..., 2])
    for mode in "median", "best":
        assert_allclose(dust(coords, mode=mode, integrated=integrated), mean)


def test_a_sample_for_each_position(make_map, truth, inside):
    drawn = make_map(STORED).query_xyz(inside, "random_sample_per_pix", seed=1)
    matches = np.isclose(drawn, truth.fields(inside)["samples"])
    assert (matches.sum(axis=0) == 1).all() and (matches.sum(axis=1) > 30).all()


def test_reading_a_map_loads_nothing_heavy(make_map, tmp_path):
    script = """
import sys
from dustmpi import DustMap
from dustmpi.cli.main import main
DustMap.open(sys.argv[1]).query_gal(1, 2, 0.03, integrated=True)
assert not {"astropy", "matplotlib"} & set(sys.modules)
assert main(["plot", sys.argv[1], "-o", "sky.png", "--view", "sky"]) == 0
assert not {"mpi4py", "petsc4py", "numba", "matplotlib.pyplot"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script, make_map().path], check=True, cwd=tmp_path, timeout=120)
