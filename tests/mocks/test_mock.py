import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dustmpi import Catalog, DustError, Prior
from dustmpi.cli.main import main
from dustmpi.mocks import KINDS, Truth, draws_along_line, make_mock
from dustmpi.model.draws import Draw
from dustmpi.units import MAG_PER_ATTENUATION, to_cartesian, to_galactic

ANALYTIC = [kind for kind in KINDS if kind not in ("cube", "survey")]
DISK = make_mock("disk", stars=1).truth


def integrated(truth, xyz, steps=4000):
    along = (np.arange(steps)[:, None, None] + 0.5) / steps * xyz
    return truth.density(along).mean(axis=0) * np.linalg.norm(xyz, axis=1)


@pytest.mark.parametrize("kind", ANALYTIC)
def test_the_attenuation_is_the_integral_of_the_density(kind):
    mock = make_mock(kind, stars=12, **({"prior_mean": 1e-3} if kind == "prior" else {}))
    exact = mock.truth.attenuation(mock.catalog.xyz)
    assert exact == pytest.approx(integrated(mock.truth, mock.catalog.xyz), abs=2e-3 * abs(exact).max())
    assert mock.truth.attenuation([0, 0, 0]) == 0


@given(st.floats(0, 360), st.floats(-20, 20), st.floats(1e-3, 900))
def test_the_clouds_integrate_along_any_sightline(l, b, distance):
    xyz = to_cartesian([l], b, distance)
    assert DISK.attenuation(xyz) == pytest.approx(integrated(DISK, xyz, 1000), rel=1e-4)


@pytest.mark.parametrize("kind", ANALYTIC)
def test_the_stated_errors_are_those_of_the_noise(kind):
    mock = make_mock(kind, stars=4000)
    true = MAG_PER_ATTENUATION * mock.truth.attenuation(mock.catalog.xyz)
    z = (mock.catalog.extinction - true) / mock.catalog.extinction_error
    assert len(z) == 4000 and abs(z.mean()) < 0.06 and z.std() == pytest.approx(1, abs=0.04)


def test_the_wedges_are_the_papers():
    mock = make_mock("wedges")
    l, b, _ = to_galactic(mock.catalog.xyz)
    assert ((l > 354) | (l < 6)).sum() == 200 and ((l > 12) & (l < 14)).sum() == 100 and not b.any()
    assert mock.catalog.extinction_error / MAG_PER_ATTENUATION == pytest.approx(0.1)
    before, within, after = mock.truth.density(to_cartesian(0, 0, [2250, 3250, 4250]))
    assert after / before == pytest.approx(np.exp(2)) and within - before * np.e == pytest.approx(1e-3)
    assert mock.truth.density(to_cartesian([7.5, 13], 0, 3250)).max() < before * np.e


def test_the_gaia_wedge_is_the_papers():
    l, b, distance = to_galactic(make_mock("gaia-wedge").catalog.xyz)
    assert len(l) == 52_000
    assert [l.min(), l.max(), b.min(), b.max()] == pytest.approx([5, 7, -1, 30], abs=0.05)
    assert distance.max() == pytest.approx(2000, abs=1)


def test_the_all_sky_stars_have_their_scale_height():
    x, y, z = abs(make_mock("prior", stars=10_000).catalog.xyz.T)
    assert np.hypot(x, y).max() < 500 and z.max() < 200
    assert np.mean(np.hypot(x, y) < 250) == pytest.approx(0.25, abs=0.015)
    assert (z > 100).sum() / (z < 100).sum() == pytest.approx(np.exp(-100 / 150), rel=0.05)


def test_distance_errors_move_the_stars_and_leave_their_extinctions():
    exact, blurred = (make_mock("cloud", distance_error=error).catalog for error in (0, 0.1))
    assert exact.distance_error is None and np.array_equal(exact.extinction, blurred.extinction)
    assert np.std((blurred.distance - exact.distance) / blurred.distance_error) == pytest.approx(1, abs=0.05)
    assert blurred.xyz / blurred.distance[:, None] == pytest.approx(exact.xyz / exact.distance[:, None])


@pytest.mark.parametrize("kind", ["disk", "prior"])
def test_the_seed_alone_decides_the_dust(kind):
    first, again, other = (make_mock(kind, stars=50, seed=seed) for seed in (1, 1, 2))
    assert np.array_equal(first.catalog.extinction, again.catalog.extinction)
    density = first.truth.density(xyz := first.catalog.xyz)
    assert np.array_equal(density, make_mock(kind, stars=7, seed=1, noise=1).truth.density(xyz))
    assert not np.allclose(density, other.truth.density(xyz))


def test_the_truth_is_not_the_draw_behind_a_posterior_sample():
    mock = make_mock("prior", stars=1000)
    sample = Draw(Prior(150, 4e-6), seed=0, number=0, waves=8192).density(mock.catalog.xyz)
    assert abs(np.corrcoef(sample, mock.truth.density(mock.catalog.xyz))[0, 1]) < 0.2


def test_draws_along_a_line_have_the_priors_mean_and_covariance():
    prior = Prior(500, 1e-7, mean=1e-3)
    distance, draws = draws_along_line(prior, 100, points=201)
    assert draws.shape == (100, 201) and distance[-1] == 5000
    assert draws.mean() == pytest.approx(1e-3, abs=0.05 * prior.std)
    for lag in (1, 4, 10, 30):
        measured = np.mean((draws[:, lag:] - 1e-3) * (draws[:, :-lag] - 1e-3))
        assert measured == pytest.approx(prior.covariance(distance[lag]), abs=0.07 * prior.variance)


@pytest.mark.parametrize("kind", ANALYTIC)
def test_the_command_saves_the_catalogue_and_its_truth(kind, tmp_path):
    flags = ["--stars", "40", "--seed", "3", "--distance-error", "0.05"]
    assert main(["mock", kind, "-o", str(tmp_path / "stars.csv.gz"), *flags]) == 0
    mock, saved = (
        make_mock(kind, stars=40, seed=3, distance_error=0.05),
        Catalog.read(tmp_path / "stars.csv.gz"),
    )
    for name in ("xyz", "extinction", "extinction_error", "distance_error"):
        assert getattr(saved, name) == pytest.approx(getattr(mock.catalog, name))
    truth = Truth.read(tmp_path / "stars.truth.h5")
    assert truth.density(saved.xyz) == pytest.approx(mock.truth.density(saved.xyz), rel=1e-12)
    assert truth.attenuation(saved.xyz) == pytest.approx(mock.truth.attenuation(saved.xyz), rel=1e-12)


def test_an_existing_truth_is_kept(tmp_path, capsys):
    (tmp_path / "stars.truth.h5").write_text("mine")
    assert main(["mock", "wedges", "-o", str(tmp_path / "stars.csv")]) == 2
    assert "--overwrite" in capsys.readouterr().err and not (tmp_path / "stars.csv").exists()
    assert main(["mock", "wedges", "-o", str(tmp_path / "stars.csv"), "--overwrite"]) == 0


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("spiral", {}, "The kinds are"),
        ("disk", {"stars": 0}, "--stars must be at least 1"),
        ("disk", {"variance": 1e-7}, "--variance shapes the kind 'prior' alone"),
        ("prior", {"star": 10}, "Did you mean 'stars'"),
    ],
)
def test_bad_options_are_refused(kind, options, message):
    with pytest.raises(DustError, match=message):
        make_mock(kind, **options)


def test_a_file_that_is_no_truth_is_refused(tmp_path):
    path = tmp_path / "stars.truth.h5"
    with pytest.raises(DustError, match="no such file"):
        Truth.read(path)
    path.write_text("l,b\n")
    with pytest.raises(DustError, match="not a mock's truth"):
        Truth.read(path)
    DISK.write(path, overwrite=True)
    with h5py.File(path, "r+") as file:
        file.attrs["truth_format_version"] = 99
    with pytest.raises(DustError, match="Upgrade"):
        Truth.read(path)
