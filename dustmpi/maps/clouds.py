"""A map's clouds: where each lies along its sightline, how deep it is, and how much it dims.

A cloud is a peak of the mean density, out to a fifth of its height or to a valley. Its distance is that by
which half of its extinction has been passed, and its depth runs from 16 % to 84 % of that. Each joint sample
is measured in the same way, between edges that move with its cloud, and their spread is the error.
"""

import logging
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.signal import find_peaks

from dustmpi.errors import DustError
from dustmpi.maps import footprint
from dustmpi.maps.answers import Answers
from dustmpi.maps.dustmap import DustMap
from dustmpi.maps.peaks import PROMINENCE, density_peaks
from dustmpi.maps.positions import from_angles
from dustmpi.maps.sightline import JointErrors, lacks_joint_errors, stops_along
from dustmpi.options import Options, option
from dustmpi.runtime import limits
from dustmpi.units import Array, distance_of, to_galactic

log = logging.getLogger(__name__)

_PASSED = np.array([0.16, 0.5, 0.84])  # shares of a cloud's extinction
_EDGE = 0.2  # of its peak density, where a cloud ends if no valley comes first
_DETECTED = 2.0  # a cloud's extinction over its error, for a place in the list of all
_MOST_DIRECTIONS = 100_000
_MEASURES = {
    "distance": ("pc", "distance by which half of the cloud's extinction is passed"),
    "depth": ("pc", "distance from 16 % to 84 % of the cloud's extinction"),
    "extinction": ("mag", "extinction of the cloud alone, in the map's band"),
}
COLUMNS = {
    **{
        name + ending: (unit, start + description)
        for name, (unit, description) in _MEASURES.items()
        for ending, start in (("", ""), ("_std", "standard deviation of the "))
    },
    "peak_density": ("mag/pc", "highest mean density along the sightline"),
    "share": (None, "the cloud's share of the extinction within the distances searched"),
    "near_edge": ("pc", "distance at which the cloud is taken to begin"),
    "far_edge": ("pc", "distance at which the cloud is taken to end"),
}


@dataclass(frozen=True, kw_only=True)
class CloudOptions(Options):
    distance_range: tuple[float, float] | None = option(
        None,
        "look for clouds between these distances (default: as far as the map is trusted in each direction)",
        metavar=("NEAR", "FAR"),
        at_least=0,
        unit="pc",
    )
    min_extinction: float = option(0.05, "leave out thinner clouds", metavar="MAG", at_least=0, unit="mag")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.distance_range and self.distance_range[0] >= self.distance_range[1]:
            raise DustError("--distance-range takes NEAR FAR in pc, with NEAR below FAR.")


class _Cloud(NamedTuple):
    """Indices into a profile's distances."""

    near: int
    peak: int
    far: int


@dataclass(frozen=True)
class _Profile:
    """One sightline, out to the map's edge."""

    distances: Array  # pc
    extinction: Array  # mag
    density: Array  # mag/pc
    searched: tuple[float, float]  # the distances between which a cloud's distance must lie

    @classmethod
    def along(cls, dust: DustMap, direction: Array, options: CloudOptions) -> Self | None:
        if not np.isfinite(direction).all() or not len(distances := stops_along(dust, direction)):
            return None
        extinction = dust.sources.extinction_at_stops(direction[None], distances[None].clip(1e-9))[0]
        trusted = float(dust.trust.toward(direction[None])[0]) if dust.trust else np.inf
        density = np.gradient(extinction.astype(float), distances)
        return cls(distances, extinction.astype(float), density, options.distance_range or (0, trusted))

    def clouds(self) -> list[_Cloud]:
        """Two peaks are one cloud, unless the density between them falls well below both."""
        density = self.density
        logs = np.log(density.clip(1e-30))
        peaks = find_peaks(logs, prominence=np.log(PROMINENCE))[0]
        valleys = [a + density[a : b + 1].argmin() for a, b in pairwise([0, *peaks, len(density) - 1])]
        found = []
        for peak, (near, far) in zip(peaks, pairwise(valleys), strict=False):
            thin = near + np.flatnonzero(density[near : far + 1] < _EDGE * density[peak])
            near, far = thin[thin < peak].max(initial=near), thin[thin > peak].min(initial=far)
            middle = _place(self.distances[near : far + 1], self.extinction[near : far + 1])[0]
            if self.searched[0] <= middle <= self.searched[1]:
                found.append(_Cloud(near, peak, far))
        return found

    def thickness(self, cloud: _Cloud) -> float:
        return float(self.extinction[cloud.far] - self.extinction[cloud.near])

    def measure(self, dust: DustMap, direction: Array, cloud: _Cloud) -> Array:
        """A row of the `COLUMNS`."""
        distances = self.distances[cloud.near : cloud.far + 1]
        best = _place(distances, self.extinction[cloud.near : cloud.far + 1])

        def placed(extinction: Array) -> tuple[float, float, float]:
            """Edges that stayed where they are would hide a part of the sample's shift."""
            shift = _place(distances, np.interp(distances, self.distances, extinction))[0] - best[0]
            return _place(distances + shift, np.interp(distances + shift, self.distances, extinction))

        samples = self.extinction + JointErrors.along(dust, direction, self.distances.clip(1e-9)).draws().T
        errors = np.sqrt(np.mean(np.subtract(list(map(placed, samples)), best) ** 2, axis=0))
        start, end = min(self.searched[0], distances[0]), max(self.searched[1], distances[-1])
        total = np.ptp(np.interp([start, end], self.distances, self.extinction))
        rest = [self.density[cloud.peak], best[-1] / total, distances[0], distances[-1]]
        return np.append(np.column_stack([best, errors]), rest)


def _place(distances: Array, extinction: Array) -> tuple[float, float, float]:
    """The distance, depth and extinction of all the dust in a profile. A sample's can fall in places."""
    gained = extinction - extinction[0]
    lengths = np.gradient(distances)
    lengths[[0, -1]] /= 2
    order = np.argsort(gained)  # the rising rearrangement, which favours neither end
    passed = distances[0] + np.cumsum(lengths[order]) - lengths[order] / 2
    near, middle, far = np.interp(_PASSED * gained[-1], gained[order], passed)
    return middle, abs(far - near), gained[-1]


def clouds_toward(dust: DustMap, l: ArrayLike, b: ArrayLike, **options: Any) -> Any:
    """An astropy table of the thickest cloud in each Galactic direction, with NaN where there is none.

    Plain numbers are degrees. The keywords are the fields of `CloudOptions`.
    """
    chosen, directions = CloudOptions.create(**options), from_angles(l, b, 1e-3, "galactic").reshape(-1, 3)
    limits.require(len(directions), _MOST_DIRECTIONS, "directions", "Split the table.")
    _require_samples(dust)
    rows = np.full((len(directions), len(COLUMNS)), np.nan)
    for row, direction in zip(rows, directions, strict=True):
        if (profile := _Profile.along(dust, direction, chosen)) and (clouds := profile.clouds()):
            thickest = max(clouds, key=profile.thickness)
            if profile.thickness(thickest) >= chosen.min_extinction:
                row[:] = profile.measure(dust, direction, thickest)
    if lost := np.count_nonzero(np.isnan(rows[:, 0])):
        log.warning(
            "%s of %s directions get NaN: they are missing, they miss the map, or it has no cloud of %g mag "
            "within the distances searched.",
            f"{lost:,}",
            f"{len(rows):,}",
            chosen.min_extinction,
        )
    return _table(dust, directions, rows)


def find_clouds(dust: DustMap, **options: Any) -> Any:
    """An astropy table of the map's clouds, thickest first. Each is measured on the sightline to its peak."""
    chosen = CloudOptions.create(**options)
    _require_samples(dust)
    peaks = density_peaks(dust, chosen.distance_range)
    directions = peaks / distance_of(peaks).clip(1e-30)[:, None]
    rows = np.full((len(peaks), len(COLUMNS)), np.nan)
    for row, direction, distance in zip(rows, directions, distance_of(peaks), strict=True):
        if not (profile := _Profile.along(dust, direction, chosen)):
            continue
        for cloud in profile.clouds():
            near, far = profile.distances[[cloud.near, cloud.far]]
            if near < distance <= far and profile.thickness(cloud) >= chosen.min_extinction:
                row[:] = profile.measure(dust, direction, cloud)
    extinction, error = (rows[:, list(COLUMNS).index(name)] for name in ("extinction", "extinction_std"))
    kept = np.flatnonzero(extinction > _DETECTED * error)
    kept = kept[np.argsort(-extinction[kept])]
    table = _table(dust, directions[kept], rows[kept])
    for place, (name, angle) in enumerate(zip("lb", to_galactic(directions[kept])[:2], strict=True)):
        table.add_column(table.ColumnClass(angle, name, unit="deg", description="of the cloud's peak"), place)
    return table


def _require_samples(dust: DustMap) -> None:
    footprint.require_volume(dust)
    if lack := lacks_joint_errors(dust):
        raise DustError(lack)
    dust.log_warnings()


def _table(dust: DustMap, directions: Array, rows: Array) -> Any:
    from astropy.table import Column, Table

    columns = zip(COLUMNS.items(), rows.T, strict=True)
    table = Table(
        [Column(values, name, unit=unit, description=text) for (name, (unit, text)), values in columns]
    )
    # The stars never place the dust at the middle of a cloud: that doubt is in the distance's error.
    flags = Answers(dust, directions * rows[:, :1]).flags_of_position
    table["flag"] = Column(flags, description="as a query's, at the cloud's distance; 1 if there is no cloud")
    return table
