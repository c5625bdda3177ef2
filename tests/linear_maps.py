"""Maps of a field that is linear in position, which interpolation and integration must return exactly."""

import itertools

import h5py
import healpy
import numpy as np
import pytest

from dustmpi.maps import DustMap
from dustmpi.maps.writer import MapWriter
from dustmpi.units import to_cartesian

MAG = 2.5 / np.log(10)
EXTINCTIONS = {"extinction": "mean", "extinction_std": "std", "extinction_samples": "samples"}
LOGNORMAL = {"density_model": "lognormal", "held": "mean std median log_std std_ratio"}

# A cone of stars, and a sky grid round it that reaches beyond the usual grid.
CONE = to_cartesian(*np.random.default_rng(0).uniform((30, 10, 30), (45, 25, 110), (300, 3)).T)
CONE_PIXELS = np.sort(healpy.query_disc(64, to_cartesian(37.5, 17.5, 1), np.radians(13), nest=True))
CONE_SKY = 64, CONE_PIXELS, np.array([5.0, 20, 30, 55, 60, 100, 200])


class Linear:
    slope = np.array([2e-6, -1e-6, 3e-6])
    offsets = np.array([-3e-4, 0.5e-4, 1e-4, 1.5e-4])  # of each sample from the mean

    def density(self, xyz):
        return 1e-3 + xyz @ self.slope

    def extinction(self, xyz):
        return MAG * np.linalg.norm(xyz, axis=-1) * self.density(xyz / 2)

    def fields(self, xyz):
        path = MAG * np.linalg.norm(xyz, axis=-1)
        return {
            "mean": self.density(xyz),
            "std": self.density(xyz) / 5,
            "std_ratio": 0.8 + xyz[..., 0] / 400,  # informed up to x = 60
            "median": 0.9 * self.density(xyz),
            "log_std": 0.5 + xyz[..., 1] / 400,
            "samples": np.add.outer(self.offsets, self.density(xyz)),
            "extinction": self.extinction(xyz),
            "extinction_std": self.extinction(xyz) / 5,
            "extinction_samples": self.extinction(xyz) + np.multiply.outer(self.offsets, path),
        }


@pytest.fixture(scope="session")
def truth():
    return Linear()


@pytest.fixture(scope="session")
def make_map(tmp_path_factory, truth):
    """Write and open a map. The usual grid has its outer edges at x -85…125, y -65…105 and z -45…65.

    `sky` is (nside, pixels, distances). It holds the extinctions that go with `held`, from `sky_fields`.
    `checks` are positions, where every field is kept.
    """
    folder, numbers = tmp_path_factory.mktemp("maps"), itertools.count()

    def make(
        held="mean std std_ratio",
        first=(-80, -60, -40),
        shape=(21, 17, 11),
        voxel=10.0,
        points=None,
        stars=None,
        fields=truth.fields,
        sky=None,
        sky_fields=None,
        checks=None,
        **attributes,
    ):
        path = folder / f"map{next(numbers)}.h5"
        with h5py.File(path, "w") as file:
            writer = MapWriter(file)
            prior = {"scale_length": 80.0, "variance": 1e-6, "alpha": 1.0, "prior_mean": 0.0, "scatter": 0.0}
            if attributes.get("density_model") == "lognormal":
                prior = {"scales": [80.0, 240], "log_variances": [0.7, 1.4], "scale_length": 240.0}
                prior |= {"median_density": 1e-3, "scale_height": 150.0, "alpha": 1.5, "scatter": 0.0}
            writer.describe({**prior, "subdomains": 2, **attributes})
            if stars is None:
                stars = np.random.default_rng(1).uniform((-70, -50, -30), (110, 90, 50), (300, 3))
            columns = {"row": np.arange(len(stars)), "xyz": stars, "extinction": truth.extinction(stars)}
            writer.write_stars(len(stars), 0, columns | {"extinction_error": np.full(len(stars), 0.01)})
            lower, upper = np.full((2, 3), -np.inf), np.full((2, 3), np.inf)
            upper[0, 0] = lower[1, 0] = 20
            writer.add_cores(lower, upper, np.array([250, 240]))
            groups = {}
            if shape:
                axes = [start + voxel * np.arange(count) for start, count in zip(first, shape, strict=True)]
                writer.add_grid(axes, voxel)
                groups["grid"] = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
            if points is not None:
                writer.add_points(points)
                groups["points"] = points
            for group, xyz in groups.items():
                values = fields(xyz)
                writer.write(
                    group, (slice(None),) * (xyz.ndim - 1), {name: values[name] for name in held.split()}
                )
            if sky is not None:
                nside, pixels, distances = sky
                writer.add_sky(nside, pixels, distances)
                directions = np.stack(healpy.pix2vec(nside, pixels, nest=True), axis=-1)
                values = (sky_fields or fields)(directions[:, None] * distances[:, None])
                names = [*held.split(), *(name for name in EXTINCTIONS if EXTINCTIONS[name] in held.split())]
                writer.write("sky", (slice(None),) * 2, {name: values[name] for name in names})
            if checks is not None:
                writer.add_checks(checks)
                writer.write("checks", (slice(None),), fields(checks))
        return DustMap.open(path)

    return make


@pytest.fixture
def inside():
    """Positions between the usual grid's outermost voxel centres."""
    return np.random.default_rng(2).uniform((-80, -60, -40), (120, 100, 60), (200, 3))
