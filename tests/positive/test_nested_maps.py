"""Default positive maps of a small survey, whose stars thin out with distance, judged by their queries."""

import re

import h5py
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from running import ROOT, dustmpi

from dustmpi import Catalog, DustMap
from dustmpi.cli.main import main
from dustmpi.domain.cone import recorded_cores
from dustmpi.mocks import Mock, Truth
from dustmpi.mocks.truth import Clumps, Disk
from dustmpi.positive import cost, stages
from dustmpi.units import MAG_PER_ATTENUATION, distance_of

pytest.importorskip("petsc4py")

CLOUDS = np.array([[70.0, 20, 5], [-60, 70, -10], [-30, -110, 15], [300, 200, 0]])


def directions(random, count):
    xyz = random.normal(size=(count, 3)) * [1, 1, 0.4]
    return xyz / distance_of(xyz)[:, None]


@pytest.fixture(scope="module")
def sky():
    """Three small clouds among the near stars, and a large one among the few far ones."""
    random = np.random.default_rng(0)
    clouds = Clumps(CLOUDS, np.array([7.0, 9, 10, 40]), np.array([0.03, 0.02, 0.02, 0.005]))
    stars = directions(random, 5000) * random.gamma(3, 50, (5000, 1))
    tests = directions(random, 2000) * random.uniform(30, 300, (2000, 1))
    truth = Truth((Disk(2e-4, 3000, 100), clouds), test_positions=tests)
    extinction = MAG_PER_ATTENUATION * truth.attenuation(stars) + random.normal(0, 0.02, len(stars))
    return Mock(Catalog(stars, extinction, np.full(len(stars), 0.02), 0.005 * distance_of(stars)), truth)


@pytest.fixture(scope="module")
def stars(sky, tmp_path_factory):
    sky.catalog.write(path := tmp_path_factory.mktemp("nested") / "stars.fits")
    return path


def solving(stars, output, *flags):
    return ["solve", str(stars), "-o", str(output), "--positive", "--threads", "1", *map(str, flags)]


@pytest.fixture(scope="module")
def dust(stars):
    assert main(solving(stars, stars.with_name("map.h5"), "--samples", 4)) == 0
    with DustMap.open(stars.with_name("map.h5")) as opened:
        yield opened


def sigmas_apart(dust, path, xyz):
    """The larger rms difference, of ln ρ and of the extinction."""
    with DustMap.open(path) as other:
        density = np.log(other.query_xyz(xyz) / dust.query_xyz(xyz)) / dust.query_xyz(xyz, "log_std")
        extinction = other.query_xyz(xyz, integrated=True) - dust.query_xyz(xyz, integrated=True)
    return np.sqrt(max(np.mean(density**2), np.mean((extinction / dust.query_xyz(xyz, "std", True)) ** 2)))


def largest_step_across(side_of, dust):
    """Of ln ρ, between two points 0.001 pc apart that lie on different sides of a face."""
    random = np.random.default_rng(1)
    near, far = random.uniform(-200, 200, (2, 1000, 3)) * [1, 1, 0.3]
    near, far = (each[side_of(near) != side_of(far)] for each in (near, far))
    while distance_of(near - far).max() > 1e-3:
        middle = (near + far) / 2
        is_near = (side_of(middle) == side_of(near))[:, None]
        near, far = np.where(is_near, middle, near), np.where(is_near, far, middle)
    assert len(near) > 300
    return np.abs(np.log(dust.query_xyz(near) / dust.query_xyz(far))).max()


def test_the_nodes_are_finest_in_the_near_clouds_and_the_field_is_continuous(dust):
    near, *_, far = dust.query_xyz(CLOUDS, "resolution")
    assert near == dust.attrs["cell_size"] <= 5 and far >= 4 * near
    assert dust.query_xyz([0, 0, 300], "resolution") >= 8 * near
    assert largest_step_across(lambda xyz: dust.query_xyz(xyz, "resolution"), dust) < 2e-3


def test_queries_find_the_clouds_that_the_voxels_cannot_hold(sky, dust):
    assert dust.attrs["format_version"] == 3 and dust.grid.voxel > 4 * dust.attrs["cell_size"]
    for cloud in CLOUDS[:3]:
        along = np.linspace(0.5, 1.5, 101)[:, None] * cloud
        assert distance_of(along[dust.query_xyz(along).argmax()] - cloud) < 8
    xyz = sky.truth.test_positions
    missed = dust.query_xyz(xyz, integrated=True) - MAG_PER_ATTENUATION * sky.truth.attenuation(xyz)
    assert np.mean(abs(missed)) < 0.008 and np.mean(abs(missed) < 2 * dust.query_xyz(xyz, "std", True)) > 0.9
    assert 0 < dust.attrs["total_error_extinction"] < 0.5


def test_the_extinction_is_the_integral_of_the_density_and_the_grids_agree(dust):
    end = 1.7 * CLOUDS[0]
    along = (np.arange(4000)[:, None] + 0.5) / 4000 * end
    for mode in "mean", "samples":
        expected = MAG_PER_ATTENUATION * distance_of(end) * dust.query_xyz(along, mode).mean(axis=0)
        assert dust.query_xyz(end, mode, integrated=True) == pytest.approx(expected, rel=2e-3)
    centres = np.stack(np.meshgrid(*(dust["grid"][axis][::3] for axis in "xyz"), indexing="ij"), axis=-1)
    for name, mode, integrated in ("mean", "mean", False), ("extinction_std", "std", True):
        stored = dust["grid"][name][::3, ::3, ::3]
        assert dust.query_xyz(centres, mode, integrated) == pytest.approx(stored, rel=1e-3)


def test_the_format_page_is_enough_to_read_the_levels(dust):
    described = set(re.findall(r"`([\w/]+)`", (ROOT / "docs/reference/format.md").read_text("utf-8")))
    with h5py.File(dust.path) as file:
        levels = file["levels"]
        assert {
            *file.attrs,
            *levels.attrs,
            *(f"{group}/{name}" for group in ("levels", "trust") for name in file[group]),
        } <= described
        bricks, offsets = levels["bricks"][:], np.indices((4, 4, 4)).reshape(3, -1).T
        brick, bit = np.nonzero(bricks[:, 4:] >> np.arange(64) & 1)
        xyz = (bricks[brick, 1:4] + offsets[bit]) * levels.attrs["spacing"] * 2.0 ** bricks[brick, :1]
        density = levels["mean"][:] * np.exp(-abs(xyz[:, 2]) / levels.attrs["height"])
    finest = bricks[brick, 0] == bricks[0, 0]
    assert dust.query_xyz(xyz[finest]) == pytest.approx(density[finest], rel=1e-4)


def test_a_table_an_export_and_a_figure_tell_the_resolution(dust, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Table(rows=[CLOUDS[0], [0, 0, 450]], names=list("xyz")).write("targets.csv")
    for command in "query {} targets.csv -o out.csv", "export {} -o cube.fits --voxel 40", "info {}":
        assert main(command.format(dust.path).split()) == 0
    said, table = "".join(capsys.readouterr()), Table.read("out.csv")
    assert table["dust_trusted"].tolist() == [1, 0] and "1 of 2 rows are not trusted" in said
    assert 100 < table["dust_trusted_distance"][1] < 450 and "trusted to" in said
    assert table["dust_resolution"][0] <= fits.getdata("cube.fits", "RESOLUTION").min() <= 10
    assert main(["plot", str(dust.path), "-o", "map.png", "--view", "resolution"]) == 0


def test_three_ranks_give_the_same_map(sky, stars, dust, output):
    dustmpi(*solving(stars, output), ranks=3)
    assert sigmas_apart(dust, output, sky.truth.test_positions) < 0.02


def test_a_job_array_of_subdomains_leaves_no_seams(sky, stars, dust, output):
    words = solving(stars, output, "--subdomains", 4)
    assert main(["plan", *words[1:]]) == 0
    for task in "01":
        assert main([*words, "--task", task, "--tasks", "2"]) == 0
    assert main(["stitch", str(output)]) == 0
    assert sigmas_apart(dust, output, sky.truth.test_positions) < 0.1
    with DustMap.open(output) as split:
        cores = recorded_cores(split.attrs["plan"])
        assert (
            largest_step_across(lambda xyz: np.argmin([c.distance_to(xyz) for c in cores], 0), split) < 2e-3
        )
    assert main(["plot", str(output), "-o", str(output.with_suffix(".png")), "--view", "subdomains"]) == 0


def test_a_fit_that_is_interrupted_resumes_at_its_stage(sky, stars, dust, output, monkeypatch, capsys):
    advance = stages.Stages._advance

    def twice(self, *arguments):
        if self.count == 2:
            raise KeyboardInterrupt
        advance(self, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(stages.Stages, "_advance", twice)
        assert main(solving(stars, output)) == 130
    assert main(solving(stars, output)) == 0 and "Resuming after 2 stages" in capsys.readouterr().err
    assert sigmas_apart(dust, output, sky.truth.test_positions) < 0.02


def test_a_map_serves_as_the_model_of_another(sky, stars, dust, output):
    assert main(solving(stars, output, "--config", dust.path)) == 0
    with DustMap.open(output) as again:
        assert again.attrs["cells"] == "nested" and "fit" not in again.attrs
    assert sigmas_apart(dust, output, sky.truth.test_positions) < 0.3


def test_little_memory_gives_a_coarser_map_and_says_so(sky, stars, dust, output, monkeypatch, capsys):
    """The task of a job array keeps to its plan, though it has more."""
    words = solving(stars, output, "--voxel", 100)
    with monkeypatch.context() as patch:
        patch.setattr(cost, "_NODE_BYTES", 3e5)  # so that these few nodes count
        assert main(["plan", *words[1:], "--memory", "3"]) == 0
        assert "the memory limits the refinement" in capsys.readouterr().err
        assert main([*words, "--task", "0", "--tasks", "1", "--memory", "30"]) == 0
    assert main(["stitch", str(output)]) == 0
    with DustMap.open(output) as coarse:
        assert coarse.attrs["refinement_threshold"] > 1
        assert coarse["levels/mean"].size < dust["levels/mean"].size
        assert coarse.attrs["total_error_extinction"] > 2 * dust.attrs["total_error_extinction"]
        xyz = sky.truth.test_positions
        assert (
            np.median(abs(coarse.query_xyz(xyz, integrated=True) - dust.query_xyz(xyz, integrated=True)))
            < 0.01
        )
