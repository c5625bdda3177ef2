import pickle

import astropy.units as u
import numpy as np
import pytest
from linear_maps import CONE, CONE_SKY, MAG
from numpy.testing import assert_allclose

from dustmpi import DustError
from dustmpi.units import to_cartesian

FULL = "mean std extinction extinction_std"


def test_a_sightline_gives_plain_floats_after_its_map_is_closed(make_map, truth):
    with make_map(FULL) as dust:
        line = pickle.loads(pickle.dumps(dust.sightline(30, 10)))
    expected = truth.extinction(to_cartesian(30, 10, 77))
    answers = line.extinction(77), line.std(77.0), line.covariance(np.float32(77)), line.distance_at(expected)
    assert {type(answer) for answer in answers} == {float}
    assert_allclose(answers, [expected, expected / 5, (expected / 5) ** 2, 77], rtol=1e-4)
    assert line.extinction(0.077 * u.kpc) == pytest.approx(answers[0])
    assert line.extinction(np.ones((2, 3))).shape == (2, 3)
    assert line.extinction(0) == line.distance_at(0) == 0


def test_outside_the_map_it_is_nan_or_held(make_map):
    dust = make_map(FULL)
    line, held = dust.sightline(0, 0), dust.sightline(0 * u.rad, 0 * u.deg, beyond="hold")
    assert np.isnan(
        [line.extinction(126), line.extinction(-1), line.distance_at(5), line.distance_at(-1)]
    ).all()
    assert held.extinction(1e4) == pytest.approx(line.extinction(125))


def test_a_falling_extinction_gives_its_first_crossing(make_map, truth):
    dust = make_map(
        "mean",
        fields=lambda xyz: {"mean": 1e-3 * np.cos(xyz[..., 0] / 20)},
        voxel=2.0,
        first=(-2, -2, -2),
        shape=(90, 3, 3),
    )
    assert dust.sightline(0, 0).distance_at(MAG * 0.01) == pytest.approx(20 * np.pi / 6, abs=0.05)


def test_the_covariance_has_the_correlations_of_the_samples(make_map, truth):
    def fields(xyz):
        path = np.linalg.norm(xyz, axis=-1)
        samples = np.multiply.outer([1, -1, 1, -1], path) + np.multiply.outer(
            [1, 1, -1, -1], path * xyz[..., 0] / 50
        )
        return truth.fields(xyz) | {"extinction_samples": 1e-4 * samples}

    line = make_map(f"{FULL} samples extinction_samples", fields=fields).sightline(0, 0)
    std, slopes = line.std([20, 100]), np.array([20, 100]) / 50
    correlation = (1 + slopes.prod()) / np.sqrt(np.prod(1 + slopes**2))
    assert_allclose(
        line.covariance([20, 100]), np.outer(std, std) * [[1, correlation], [correlation, 1]], rtol=1e-3
    )


def test_a_positive_maps_sightline_agrees_with_its_queries_and_its_samples(cloudy):
    dust, distances = cloudy[0], np.linspace(30, 300, 40)
    line, xyz = dust.sightline(353, 17), to_cartesian(353, 17, distances)
    std = dust.query_xyz(xyz, "std", True)
    assert np.all(np.abs(line.extinction(distances) - dust.query_xyz(xyz, integrated=True)) < 0.03 * std)
    assert_allclose(line.std(distances), std, rtol=0.03)
    assert_allclose(line.distance_at(line.extinction(distances)), distances, rtol=1e-6)
    covariance = line.covariance(distances)
    assert np.linalg.eigvalsh(covariance).min() > 0
    assert_allclose(np.diag(covariance), line.std(distances) ** 2)
    sampled = np.corrcoef(dust.query_xyz(xyz, "samples", True))
    assert np.abs(covariance / np.outer(std, std) - sampled).mean() < 0.25
    assert 250 < line.trusted_distance < 320


def test_refusals(make_map):
    with pytest.raises(DustError, match="--samples 32"):
        make_map(FULL).sightline(0, 0).covariance([10, 20])
    with pytest.raises(DustError, match="--mean-only"):
        make_map("mean").sightline(0, 0).std(10)
    with pytest.raises(DustError, match="misses"):
        make_map(stars=CONE, sky=CONE_SKY, shape=None).sightline(200, 0)
    with pytest.raises(DustError, match="one finite l and one b"):
        make_map(FULL).sightline([1, 2], 0)
