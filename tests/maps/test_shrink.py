import sys

import numpy as np
import pytest
from linear_maps import CONE, CONE_SKY
from running import ROOT, run
from two_clouds import positions

from dustmpi import DustMap
from dustmpi.cli.main import main
from dustmpi.maps.clouds import clouds_toward

WITHOUT_COMPILERS = """
import sys
sys.modules.update(dict.fromkeys(["numba", "llvmlite", "mpi4py", "petsc4py", "slepc4py"]))
from dustmpi import DustMap
from dustmpi.cli.main import main
small, table = sys.argv[1:]
assert main(["query", small, table, "-o", "out.csv", "--bands", "G", "--map-band", "V"]) == 0
assert main(["clouds", small, "--toward", table, "-o", "clouds.csv"]) == main(["info", small]) == 0
print(DustMap(small).sightline(353, 17).covariance([100, 200]).shape)
"""


def shrunk(dust, folder):
    assert main(["shrink", str(dust.path), "-o", str(folder / "small.h5")]) == 0
    return DustMap(folder / "small.h5")


@pytest.fixture(scope="module")
def small(cloudy, tmp_path_factory):
    return shrunk(cloudy[0], tmp_path_factory.mktemp("shrunk"))


def assert_same_answers(dust, small, xyz):
    for integrated in False, True:
        sigma = dust.query_xyz(xyz, "std", integrated)
        for mode in "mean", "std", "median", "samples":
            if not dust.lacks(mode, integrated):
                shifts = (
                    small.query_xyz(xyz, mode, integrated) - dust.query_xyz(xyz, mode, integrated)
                ).T / sigma
                assert np.sqrt(np.mean(shifts**2)) < 0.02, (mode, integrated)


def test_a_positive_map_is_far_smaller_and_gives_the_same_answers(cloudy, small):
    dust = cloudy[0]
    assert small.path.stat().st_size < dust.path.stat().st_size / 4
    assert_same_answers(dust, small, positions(500, 5))
    assert small.attrs.keys() - dust.attrs.keys() == {"shrunk"} and small.sample_count == 32
    assert small["stars/row"][:].tolist() == dust["stars/row"][:].tolist()
    assert list(clouds_toward(small, 353, 17)[0]) == pytest.approx(
        list(clouds_toward(dust, 353, 17)[0]), rel=0.01
    )


def test_it_answers_with_no_mpi_and_nothing_to_compile(small, tmp_path):
    (tmp_path / "in.csv").write_text("l,b,parallax,parallax_error\n353,17,7,0.5\n")
    done = run(sys.executable, "-c", WITHOUT_COMPILERS, small.path, "in.csv", cwd=tmp_path)
    assert done.stdout.endswith("(2, 2)\n")


def test_very_many_positions_get_the_answers_of_a_few(cloudy, small):
    """They are compiled for, sorted, and shared among threads."""
    xyz = positions(140_000, 2)
    for dust in cloudy[0], DustMap(small.path):
        few = dust.query_xyz(xyz[::1000], "std", True)
        np.testing.assert_allclose(dust.query_xyz(xyz, "std", True)[::1000], few, rtol=1e-3)


def test_grids_and_points_keep_their_answers(make_map, tmp_path, inside):
    held = "mean std samples extinction extinction_std extinction_samples"
    dust = make_map(held, stars=CONE, sky=CONE_SKY, points=np.array([[500.0001, 0, 0]]))
    assert_same_answers(dust, shrunk(dust, tmp_path), np.vstack([inside, CONE, [500.0001, 0, 0]]))


@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("tests/releases/*/*.h5")), ids=lambda path: f"{path.parent.name}-{path.stem}"
)
def test_maps_of_the_releases_shrink(path, tmp_path):
    if "truth" in path.name:
        assert main(["shrink", str(path), "-o", str(tmp_path / "small.h5")]) == 2
        return
    with DustMap(path) as dust:
        xyz = dust.probes
        np.testing.assert_allclose(
            shrunk(dust, tmp_path).query_xyz(xyz), dust.query_xyz(xyz), rtol=0.01, atol=1e-5
        )


def test_a_map_is_never_shrunk_onto_itself(small, capsys):
    assert main(["shrink", str(small.path), "-o", str(small.path), "--overwrite"]) == 2
    assert "is the map itself" in capsys.readouterr().err
