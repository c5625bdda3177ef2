"""The kinds of mock sky: where the stars are, what dust lies among them, and how well they are measured."""

import os
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.spatial.transform import Rotation

from dustmpi.catalog import Catalog
from dustmpi.errors import DustError
from dustmpi.mocks import survey
from dustmpi.mocks.cube import Cube
from dustmpi.mocks.truth import Clumps, Disk, Sector, Truth, Waves
from dustmpi.model import Prior
from dustmpi.options import Options, flag, length_option, option
from dustmpi.runtime import limits
from dustmpi.runtime.files import check_writable
from dustmpi.units import MAG_PER_ATTENUATION, Array, distance_of, to_cartesian

_STARS_SCALE_HEIGHT = 150.0  # pc
_SURVEY_TURN = 4, 31  # degrees about x and then z, so that the cube lies along no lattice
_TEST_POSITIONS = 6000
_TESTED = 80 / 300, 260 / 300  # distances, in --radius: published maps are blank near the Sun


@dataclass(frozen=True, kw_only=True)
class MockOptions(Options):
    stars: int | None = option(
        None, "how many stars (default: by kind)", metavar="N", at_least=1, at_most=limits.STARS
    )
    seed: int = option(0, "the seed of the stars, their noise and any random dust", metavar="N", at_least=0)
    noise: float | None = option(
        None, "the error of every extinction (default: by kind)", metavar="MAG", above=0, unit="mag"
    )
    distance_error: float = option(
        0.0, "scatter the stated distances by this fraction", metavar="FRACTION", at_least=0, at_most=1
    )
    distance_error_at: float | None = length_option(
        "let that fraction hold at this distance, and grow in proportion to it, as with parallaxes"
    )
    outliers: float = option(
        0.0,
        "give this fraction of the stars an unflagged extra attenuation, exponential with a mean of 1",
        metavar="FRACTION",
        at_least=0,
        at_most=1,
    )
    cube: Path | None = option(  # noqa: RUF009
        None, "a FITS cube of densities with a WCS, for the kinds cube and survey", metavar="FILE"
    )
    cube_unit: str | None = option(
        None, "the cube's unit, such as mag/kpc (default: its BUNIT)", metavar="UNIT"
    )
    radius: float = length_option("how far the stars reach in the plane, for the kind cube", 300.0)
    height: float = length_option("how far they reach from the plane, for the kind cube", 120.0)
    limit: float = option(
        9.0, "the faintest apparent magnitude, for the kind survey", metavar="MAG", at_least=0, at_most=16
    )
    scale_length: float = length_option("λ, for the kind prior", 150.0)
    variance: float = option(4e-6, "θ, for the kind prior", metavar="THETA", above=0, unit="pc-2")
    alpha: float = option(1.0, "α, for the kind prior", metavar="A", above=0, at_most=2)
    prior_mean: float = option(0.0, "μ, for the kind prior", metavar="RHO", unit="pc-1")

    @property
    def prior(self) -> Prior:
        return Prior(self.scale_length, self.variance, self.alpha, self.prior_mean)


@dataclass(frozen=True)
class Mock:
    catalog: Catalog
    truth: Truth

    @staticmethod
    def truth_path(catalog: Path) -> Path:
        """stars.fits → stars.truth.h5"""
        return catalog.with_name(f"{Path(catalog.name.removesuffix('.gz')).stem}.truth.h5")

    def write(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Save the catalogue, in the format that the suffix names, and the truth beside it."""
        check_writable(self.truth_path(Path(path)), overwrite=overwrite)
        self.catalog.write(Path(path), overwrite)
        try:
            self.truth.write(self.truth_path(Path(path)), overwrite)
        except DustError:
            Path(path).unlink()  # or it could pass for the catalogue of an older truth
            raise


@dataclass(frozen=True)
class Kind:
    """A sky, with its usual number of stars and the range of their errors in mag.

    With no way to `place` the stars, they are those that a survey sees through the dust.
    """

    place: Callable[[Generator, int, MockOptions], Array] | None
    dust: Callable[[Generator, MockOptions], Truth]
    stars: int
    noise: tuple[float, float]
    own_options: tuple[str, ...] = ()  # those that mean nothing to most other kinds
    parallax_error: float = 0.0  # mas, unless --distance-error is given


def make_mock(kind: str, **options: Any) -> Mock:
    """A catalogue of one of the `KINDS`, with its truth. `options` are the fields of `MockOptions`.

    The dust depends on the seed, and not on the number of stars or on their errors.
    """
    if kind not in KINDS:
        raise DustError(f"there is no mock '{kind}'. The kinds are: {', '.join(KINDS)}.")
    chosen = MockOptions.create(**options)
    sky = KINDS[kind]
    unused = {name for other in KINDS.values() for name in other.own_options} - set(sky.own_options)
    if name := min(unused & options.keys(), default=""):
        users = " and ".join(f"'{other}'" for other in KINDS if name in KINDS[other].own_options)
        raise DustError(f"{flag(name)} shapes the kind {users} alone. Leave it out for '{kind}'.")
    if chosen.distance_error_at and not chosen.distance_error:
        raise DustError("--distance-error-at says where --distance-error holds. Give that too.")

    for_dust, random, for_outliers = np.random.default_rng([chosen.seed, 0x6D6F636B]).spawn(3)
    truth = sky.dust(for_dust, chosen)
    xyz = sky.place(random, chosen.stars or sky.stars, chosen) if sky.place else _seen(random, chosen, truth)
    count = len(xyz)
    error = random.uniform(chosen.noise or sky.noise[0], chosen.noise or sky.noise[1], count)
    extinction = MAG_PER_ATTENUATION * truth.attenuation(xyz) + error * random.normal(size=count)
    if chosen.outliers:
        planted = for_outliers.random(count) < chosen.outliers
        extra = MAG_PER_ATTENUATION * for_outliers.exponential(size=count) * planted
        extinction += extra
        truth = replace(truth, outlier_extinction=extra)
    distance_error = None
    if sky.parallax_error and "distance_error" not in options:  # 1 mas is the parallax at 1,000 pc
        chosen = replace(chosen, distance_error=sky.parallax_error, distance_error_at=1000.0)
    if chosen.distance_error:  # log-normal, as an error in the distance modulus is
        xyz = xyz * random.lognormal(0, _relative_distance_error(xyz, chosen))[:, None]
        distance_error = _relative_distance_error(xyz, chosen) * distance_of(xyz)

    given = {name: value for name, value in asdict(chosen).items() if name not in unused}
    if chosen.cube:
        given["cube"] = chosen.cube.name
    provenance = {"mock": {"kind": kind, **given}}
    return Mock(Catalog(xyz, extinction, error, distance_error, provenance=provenance), truth)


def _relative_distance_error(xyz: Array, chosen: MockOptions) -> Array:
    if chosen.distance_error_at is None:
        return np.full(len(xyz), chosen.distance_error)
    return np.minimum(chosen.distance_error * distance_of(xyz) / chosen.distance_error_at, 1.0)


def _stars_in_wedges(random: Generator, count: int, _: MockOptions) -> Array:
    second = count // 3
    l = np.append(random.uniform(-6, 6, count - second), random.uniform(12, 14, second))
    return to_cartesian(l, 0, 5000 * np.sqrt(random.random(count)))


def _stars_in_gaia_wedge(random: Generator, count: int, _: MockOptions) -> Array:
    """Their number per volume falls off from the plane, with a scale height of 300 pc."""
    xyz: Array = np.empty((0, 3))
    while len(xyz) < count:
        b = np.degrees(np.arcsin(random.uniform(np.sin(np.radians(-1)), np.sin(np.radians(30)), count)))
        more = to_cartesian(random.uniform(5, 7, count), b, 2000 * np.cbrt(random.random(count)))
        xyz = np.vstack([xyz, more[random.exponential(300, count) > abs(more[:, 2])]])
    return xyz[:count]


def _stars_in_slab(random: Generator, count: int, radius: float, height: float) -> Array:
    """Even within `radius` in the plane, and thinning exponentially out to |z| = `height`."""
    xyz = to_cartesian(random.uniform(0, 360, count), 0, radius * np.sqrt(random.random(count)))
    heights = np.log1p(random.random(count) * np.expm1(-height / _STARS_SCALE_HEIGHT))
    xyz[:, 2] = _STARS_SCALE_HEIGHT * heights * random.choice([-1, 1], count)
    return xyz


def _stars_in_disk(random: Generator, count: int, _: MockOptions) -> Array:
    return _stars_in_slab(random, count, radius=500, height=200)


def _stars_in_cube(random: Generator, count: int, chosen: MockOptions) -> Array:
    return _stars_in_slab(random, count, chosen.radius, chosen.height)


def _stars_in_cone(random: Generator, count: int, _: MockOptions) -> Array:
    """Even in volume, out to 1 kpc, where |l| and |b| are below 20°."""
    b = np.degrees(np.arcsin(random.uniform(-1, 1, count) * np.sin(np.radians(20))))
    return to_cartesian(random.uniform(-20, 20, count), b, 1000 * np.cbrt(random.random(count)))


def _seen(random: Generator, chosen: MockOptions, truth: Truth) -> Array:
    xyz = survey.seen_stars(random, chosen.limit, truth)
    if len(xyz) < (chosen.stars or 1):
        raise DustError(
            f"only {len(xyz):,} stars are brighter than {chosen.limit:g}. Raise --limit, or lower --stars."
        )
    return xyz[: chosen.stars]


def _filaments(random: Generator, _: MockOptions) -> Truth:
    """A thin disk, and winding chains of clumps that lie near the plane and leave the Sun clear."""
    chains, links, step = 20, 20, 16
    order = np.arange(chains)  # a sunflower's spiral spreads the chains evenly
    longitude = 137.5 * order + random.uniform(0, 360)
    middles = to_cartesian(longitude, 0, 430 * np.sqrt((order + 2) / (chains + 2)))
    along = random.normal(longitude + 70, 30)[:, None] + random.normal(0, 16, (chains, links)).cumsum(axis=1)
    rise = random.normal(0, 8, (chains, 1)) + random.normal(0, 15, (chains, links))
    paths = to_cartesian(along, rise, step).cumsum(axis=1)
    centres = paths - paths.mean(axis=1, keepdims=True) + middles[:, None]
    taper = np.sin(np.pi * (np.arange(links) + 0.5) / links)
    widths = (10 + 6 * taper) * random.lognormal(0, 0.2, (chains, links))
    peaks = 4e-3 * taper * random.lognormal(0, 0.2, (chains, 1)) * random.lognormal(0, 0.4, (chains, links))
    kept = (distance_of(centres) > 70) & (distance_of(centres) < 460)
    return Truth((Disk(4e-4, 2600, 100), Clumps(centres[kept], widths[kept], peaks[kept])))


def _read_cube(chosen: MockOptions, reach: Array, turn: Array | None = None) -> Cube:
    if chosen.cube is None:
        raise DustError("this kind of mock needs a FITS cube of densities. Name it with --cube FILE.")
    return Cube.read(chosen.cube, chosen.cube_unit, reach, turn)


def _dust_of_survey(random: Generator, chosen: MockOptions) -> Truth:
    turn = Rotation.from_euler("xz", _SURVEY_TURN, degrees=True).as_matrix()
    cube = _read_cube(chosen, np.full(3, 1.1 * survey.REACH), turn)
    return Truth(
        (cube,), test_positions=survey.positions_in_shells(random), test_shells=np.array(survey.SHELLS)
    )


def _dust_of_cube(random: Generator, chosen: MockOptions) -> Truth:
    # Maps reach a little beyond the stars, and distance errors move the stars themselves.
    reach = 1.5 * np.array([chosen.radius, chosen.radius, chosen.height])
    cube = _read_cube(chosen, reach)
    nearest, farthest = chosen.radius * np.array(_TESTED)
    positions: Array = np.empty((0, 3))
    while len(positions) < _TEST_POSITIONS:
        more = _stars_in_cube(random, _TEST_POSITIONS, chosen)
        tested = (distance_of(more) > nearest) & (distance_of(more) < farthest)
        positions = np.vstack([positions, more[tested]])
    return Truth((cube,), test_positions=positions[:_TEST_POSITIONS])


_WEDGES = Truth((Disk(at_sun=1e-5, length=1000, height=100), Sector(1e-3, near=3000, far=3500, angle=6)))
_GAIA_CLOUDS = Clumps(
    to_cartesian(6, [14, 3, 9], [650, 1150, 1550]), np.array([60.0, 80, 80]), np.array([1.5e-3, 2e-3, 1e-3])
)
_GAIA_WEDGE = Truth((Disk(at_sun=5e-4, length=2600, height=120), _GAIA_CLOUDS))
_ROUND_CLOUD = Truth((Clumps(np.array([[500.0, 0, 0]]), np.array([40.0]), np.array([5e-3])),))

KINDS = {
    "wedges": Kind(_stars_in_wedges, lambda *_: _WEDGES, 300, (0.1 * MAG_PER_ATTENUATION,) * 2),
    "gaia-wedge": Kind(_stars_in_gaia_wedge, lambda *_: _GAIA_WEDGE, 52_000, (0.04, 0.06)),
    "disk": Kind(_stars_in_disk, _filaments, 50_000, (0.02, 0.06)),
    "cloud": Kind(_stars_in_cone, lambda *_: _ROUND_CLOUD, 4000, (0.05, 0.05)),
    "prior": Kind(
        _stars_in_disk,
        lambda _, chosen: Truth((Waves.draw(chosen.prior, chosen.seed),), chosen.prior_mean),
        4000,
        (0.02 * MAG_PER_ATTENUATION, 0.1 * MAG_PER_ATTENUATION),
        ("scale_length", "variance", "alpha", "prior_mean"),
    ),
    "cube": Kind(
        _stars_in_cube, _dust_of_cube, 25_000, (0.02, 0.1), ("cube", "cube_unit", "radius", "height")
    ),
    "survey": Kind(None, _dust_of_survey, 0, (0.03, 0.12), ("cube", "cube_unit", "limit"), 0.03),
}
