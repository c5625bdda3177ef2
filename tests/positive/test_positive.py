"""Whole solves of a small sky that is a draw from the positive model's own prior."""

import re
import sys

import numpy as np
import pytest
from running import ROOT, dustmpi, launcher, run

from dustmpi import Catalog, DustError, DustMap, fit, solve, validate
from dustmpi.cli.main import main
from dustmpi.mocks import Mock, Truth, make_mock
from dustmpi.mocks.cube import Cube
from dustmpi.mocks.scores import score_map, score_outliers
from dustmpi.model.draws import Draw
from dustmpi.model.kernel import Kernel
from dustmpi.positive import gauss_newton, outputs, posterior
from dustmpi.runtime import petsc
from dustmpi.units import MAG_PER_ATTENUATION

pytest.importorskip("petsc4py")

SCALES, VARIANCES, MEDIAN, HEIGHT = (60, 180), (0.5, 1.0), 1.5e-3, 150
PRIOR = {"scales": SCALES, "log_variances": VARIANCES, "median_density": MEDIAN, "scale_height": HEIGHT}
NOISE = {"scatter": 0, "outlier_fraction": 0.03, "outlier_width": 1.5}
GIVEN = {"positive": True, "cell_size": 20, "threads": 1, **PRIOR, **NOISE}
FLAGS = [
    word
    for name, value in GIVEN.items()
    for word in [f"--{name.replace('_', '-')}", *([] if value is True else map(str, np.ravel(value)))]
]


@pytest.fixture(scope="module")
def sky():
    """1,200 stars in a box around the Sun, of which 3 % are outliers."""
    sun = np.array([26.0, 26, 14])
    xyz = 7 * (np.indices((53, 53, 29)).reshape(3, -1).T - sun)
    pairs = zip(SCALES, VARIANCES, strict=True)
    log = sum(Draw(Kernel(scale, variance, 1.5), scale).density(xyz) for scale, variance in pairs)
    values = MEDIAN * np.exp(log - abs(xyz[:, 2]) / HEIGHT)
    random = np.random.default_rng(0)
    stars, tests = random.uniform([-160, -160, -80], [160, 160, 80], (2, 1200, 3))
    extra = random.uniform(1, 3, len(stars)) * (random.random(len(stars)) < 0.03)
    cube = Cube(values.reshape(53, 53, 29).astype(np.float32), np.eye(3) / 7, sun, 0.0)
    truth = Truth((cube,), test_positions=tests, outlier_extinction=extra)
    extinction = MAG_PER_ATTENUATION * truth.attenuation(stars) + extra + random.normal(0, 0.04, len(stars))
    return Mock(Catalog(stars, extinction, np.full(len(stars), 0.04)), truth)


@pytest.fixture(scope="module")
def dust(sky):
    return solve(sky.catalog, **GIVEN, samples=6)


@pytest.fixture
def folder(sky, tmp_path, monkeypatch):
    sky.write(tmp_path / "stars.fits")
    monkeypatch.chdir(tmp_path)
    return tmp_path


def distance_in_sigma(dust, other):
    """The larger rms difference, of ln ρ and of the extinction, at the voxels that are not the Sun's."""
    grid, others = dust["grid"], other["grid"]
    density = np.log(grid["mean"][:] / others["mean"][:]) / grid["log_std"][:]
    away = grid["extinction_std"][:] > 0
    extinction = (grid["extinction"][:] - others["extinction"][:])[away] / grid["extinction_std"][:][away]
    return max(np.sqrt(np.mean(density**2)), np.sqrt(np.mean(extinction**2)))


def test_the_errors_of_a_prior_draw_are_honest(sky, dust):
    score = score_map(dust, sky.truth)["test positions"]
    assert score.negative == 0 and score.correlation > 0.6
    assert score.z_spread == pytest.approx(1, abs=0.15) and abs(score.z_mean) < 0.2
    assert score.extinction_z_spread == pytest.approx(1, abs=0.2)


def test_the_fields_are_those_of_a_lognormal(dust):
    grid = {name: values[:] for name, values in dust["grid"].items()}
    assert dust.attrs["density_model"] == "lognormal" and dust.attrs["scales"].tolist() == list(SCALES)
    assert grid["mean"] == pytest.approx(grid["median"] * np.exp(grid["log_std"] ** 2 / 2))
    assert (grid["std"] >= grid["mean"] * grid["log_std"]).all()
    assert grid["std_ratio"] == pytest.approx(grid["log_std"] / np.sqrt(sum(VARIANCES)), rel=1e-3)
    assert 0 < dust.attrs["total_error"] < 0.2 and "total_error_note" not in dust.attrs


def test_planted_outliers_are_flagged(sky, dust):
    flagged = score_outliers(dust, sky.truth)
    assert flagged.gross > 0.9 and flagged.sound < 0.01


def test_samples_are_positive_and_fit_the_data(sky, dust):
    sound = sky.catalog.select(sky.truth.outlier_extinction == 0)
    mean, std, samples = (dust.query_xyz(sound.xyz, mode, True) for mode in ("mean", "std", "samples"))
    assert dust["grid/samples"][:].min() > 0
    # A sample holds nothing finer than the lattice, so it spreads a little less than the error allows.
    assert 0.5 < np.sqrt(np.mean(((samples.T - mean) / std) ** 2)) < 1
    deviations = np.log(dust["grid/samples"][:] / dust["grid/median"][:]) / dust["grid/log_std"][:]
    assert deviations.std() == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("most_nodes", [outputs.MOST_VOXELS, 1000])
def test_extinction_never_falls_and_the_prior_returns_far_away(sky, monkeypatch, most_nodes):
    monkeypatch.setattr(outputs, "MOST_VOXELS", most_nodes)  # with few, the far points get a coarse lattice
    directions = np.random.default_rng(0).normal(size=(20, 1, 3)) * [1, 1, 0.2]
    directions /= np.linalg.norm(directions, axis=-1, keepdims=True)
    points = (directions * np.linspace(0, 900, 61)[:, None]).reshape(-1, 3)
    dust = solve(sky.catalog.select(slice(200)), **GIVEN, points=points)
    found = dust["points"]
    assert (np.diff(found["extinction"][:].reshape(20, -1)) > 0).all()
    far = slice(60, None, 61)
    assert found["log_std"][far] == pytest.approx(np.sqrt(sum(VARIANCES)), rel=1e-3)
    assert found["std"][far] / found["mean"][far] == pytest.approx(
        np.sqrt(np.expm1(sum(VARIANCES))), rel=1e-2
    )
    assert found["median"][far] == pytest.approx(MEDIAN * np.exp(-abs(points[far, 2]) / HEIGHT), rel=0.3)


def test_a_star_at_a_clouds_edge_counts_for_less():
    mock = make_mock("cloud", stars=700, distance_error=0.08, noise=0.02)
    options = {"positive": True, "cell_size": 40, "threads": 1, "noise": "gaussian"}
    allowed, ignored = (fit(mock.catalog, **options, distance_errors=flag) for flag in (True, False))
    assert allowed.options["subgrid_variance"] < ignored.options["subgrid_variance"] / 3
    assert allowed.options["scatter"] < 0.01


def test_three_ranks_give_the_same_map(dust, folder):
    dustmpi("solve", "stars.fits", "-o", "map.h5", *FLAGS, ranks=3, cwd=folder)
    assert distance_in_sigma(dust, DustMap.open("map.h5")) < 0.01


@pytest.mark.parametrize(
    "flags",
    [
        ["--positive", "--subdomains", "2", "--samples", "1"],
        ["--noise", "robust", "--solver", "iterative", "--scale-length", "100", "--variance", "1e-5"],
    ],
)
def test_outliers_are_found_with_no_rank_holding_the_catalogue(sky, folder, flags):
    words = "solve", "stars.fits", "--cell-size", "20", "--voxel", "40", *flags
    for ranks in 0, 3:
        run(
            *launcher(ranks),
            sys.executable,
            ROOT / "tests/run/never_whole.py",
            *words,
            "-o",
            f"{ranks}.h5",
        )
    alone, shared = DustMap.open("0.h5"), DustMap.open("3.h5")
    assert score_outliers(shared, sky.truth).gross > 0.9
    assert shared["stars/outlier_probability"][:] == pytest.approx(
        alone["stars/outlier_probability"][:], abs=0.1
    )


@pytest.mark.parametrize(
    "command",
    [
        "validate --scale-length 100 --variance 1e-5 --solver iterative --folds 2 --subdomains 2",
        "solve --scale-length 100 --variance 1e-5 --solver iterative --reject-outliers 8 --voxel 80",
        "fit --bayes-factors --scale-lengths 100 200 --variances 1e-5",
    ],
    ids=lambda command: command.split()[0],
)
def test_other_commands_share_the_catalogue_too(folder, command):
    name, *flags = *command.split(), "--cell-size", "25"
    said = []
    for ranks in 0, 3:
        output = ["-o", f"{ranks}.h5"] * (name == "solve")
        done = run(
            *launcher(ranks),
            sys.executable,
            ROOT / "tests/run/never_whole.py",
            name,
            "stars.fits",
            *flags,
            *output,
        )
        said.append(
            re.findall(r"Rejected \d\d+ of.*|rms residual +\S{4}|100 +\S+", done.stdout + done.stderr)
        )
    assert said[0] == said[1] != []


def test_a_job_array_of_subdomains_gives_nearly_the_same_map(dust, folder):
    for task in "01":
        words = ["--subdomains", "2", "--task", task, "--tasks", "2"]
        assert main(["solve", "stars.fits", "-o", "map.h5", *FLAGS, *words]) == 0
    assert main(["stitch", "map.h5"]) == 0
    split = DustMap.open("map.h5")
    assert distance_in_sigma(dust, split) < 0.1 and split["grid/mean"][:].min() > 0
    assert split["stars/outlier_probability"][:] == pytest.approx(
        dust["stars/outlier_probability"][:], abs=0.1
    )


def test_an_interrupted_solve_resumes_at_its_last_stage(dust, folder, monkeypatch, capsys):
    def interrupt(*_):
        raise KeyboardInterrupt

    words = ["solve", "stars.fits", "-o", "map.h5", *FLAGS]
    with monkeypatch.context() as patch:
        patch.setattr(posterior, "error_records", interrupt)
        assert main(words) == 130
    assert main(words) == 0 and "resuming a positive solve" in capsys.readouterr().err
    assert distance_in_sigma(dust, DustMap.open("map.h5")) < 0.02
    assert main(["score", "map.h5", "stars.truth.h5", "-o", "score.png"]) == 0
    assert "Flagged as outliers" in capsys.readouterr().out


def test_fit_writes_what_config_reads(sky, folder, capsys):
    assert main(["fit", "stars.fits", "--positive", "--cell-size", "20", "-o", "model.toml"]) == 0
    capsys.readouterr()
    assert main(["solve", "stars.fits", "--config", "model.toml", "--cell-size", "20", "-o", "map.h5"]) == 0
    assert "Fitting" not in capsys.readouterr().err
    dust = DustMap.open("map.h5")
    assert dust.attrs["outlier_fraction"] == pytest.approx(0.03, abs=0.012) and dust.attrs["scatter"] < 0.02
    assert np.log(dust.attrs["median_density"] / MEDIAN) == pytest.approx(0, abs=0.7)
    assert score_map(dust, sky.truth)["test positions"].z_spread == pytest.approx(1, abs=0.2)


def test_validate_prefers_the_model_that_made_the_sky(sky):
    result = validate(sky.catalog.select(slice(500)), **GIVEN, folds=2)
    assert result.rival.method == result.method == "2-fold"
    assert result.normal_scores.std() == pytest.approx(1, abs=0.15)
    assert "Use --positive" in str(result)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"positive": True, "variance": 1e-6}, "--variance belongs to the Gaussian model"),
        ({"scales": [50]}, "Add --positive"),
        ({"positive": True, "scales": [50, 20]}, "each longer than the last"),
        ({"positive": True, "scales": [50], "log_variances": [1, 1]}, "one value for each"),
        ({"positive": True, "cell_size": 0.001}, "Raise --cell-size"),
        ({"outlier_width": 1}, "needs --noise robust"),
        ({"positive": True, "solver": "direct"}, "does not go with --solver direct"),
        ({"positive": True, "fit_alpha": True}, "--positive fixes α"),
        (GIVEN | {"max_iterations": 1}, "Raise --max-iterations"),
    ],
)
def test_what_cannot_work_is_refused(sky, options, message):
    with pytest.raises(DustError, match=message):
        solve(sky.catalog, **options)


def test_steps_that_do_not_converge_and_a_missing_petsc_are_errors(sky, monkeypatch):
    few = sky.catalog.select(slice(50))
    monkeypatch.setattr(gauss_newton, "_MOST_STEPS", 1)
    with pytest.raises(DustError, match=r"did not converge.*raise --tolerance"):
        solve(few, **GIVEN, tolerance=1e-4)
    monkeypatch.setattr(petsc, "installed", lambda: False)
    with pytest.raises(DustError, match=r"--positive needs PETSc.*make setup"):
        solve(few, positive=True)
