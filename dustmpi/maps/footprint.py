"""Where a map has something to show: its patch of sky, its depth, and the places that data inform.

Noisy stars can fix the extinction well, and yet say little of the density at any one point. So where the
std_ratio is near 1 even at the stars, a place counts as informed by how it compares with those.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

from dustmpi.errors import DustError
from dustmpi.maps.layout import INFORMED_BELOW
from dustmpi.maps.sky import Bracket
from dustmpi.units import Array, distance_of, to_galactic

if TYPE_CHECKING:
    from dustmpi.maps.dustmap import DustMap

_NARROW = 0.9  # the length of the mean unit vector of a cone about 37° in radius
_FRAME_MARGIN = 0.08  # of a side
_WELL_INFORMED = 0.87  # a median std_ratio at the stars below which INFORMED_BELOW hides few of them
_NOT_INFORMED = 0.995  # and one above which its fall from 1 may be mere rounding or sampling noise
FINEST_SHARE = 3  # per cent of the stars, whose cells count as the finest
_GREY_SHARE = 0.15  # of the stars' typical fall in std_ratio


@dataclass(frozen=True)
class SkyBox:
    """A range of Galactic l and b in degrees. Longitude rises from `west`, past 360 if need be."""

    west: float
    east: float
    south: float
    north: float

    @classmethod
    def between(cls, west: float, east: float, south: float, north: float) -> Self:
        """From a user's limits, where 350 to 10 crosses l = 0."""
        if west == east or not -90 <= south < north <= 90:
            raise DustError("--sky takes L0 L1 B0 B1 in degrees, with L0 ≠ L1 and -90 ≤ B0 < B1 ≤ 90.")
        return cls(west, west + ((east - west) % 360 or 360), south, north)

    @classmethod
    def around(cls, dust: DustMap) -> Self:
        """The map's stars with a margin, or the whole sky if they are all round it."""
        l, b, distance = to_galactic(dust.probes)
        l = np.sort(l)
        gaps = np.diff(l, append=l[0] + 360)
        west = l[(gaps.argmax() + 1) % len(l)]
        width = 360 - gaps.max()
        margin = max(0.1 * max(width, np.ptp(b)), math.degrees(math.atan(finest_angle(dust, distance.max()))))
        if width + 2 * margin > 330:
            return cls(-180, 180, -90, 90)
        return cls(
            west - margin, west + width + margin, max(b.min() - margin, -90), min(b.max() + margin, 90)
        )


def require_volume(dust: DustMap) -> None:
    """Refuse a map that answers only at its points."""
    if not dust.sources.interpolates:
        raise DustError(f"{dust.path} holds points but no grid. Solve again with --voxel PC or --nside N.")


def finest_angle(dust: DustMap, distance: float) -> float:
    """The smallest angle, in radians, that the map resolves at a distance."""
    require_volume(dust)
    if dust.sources.levels:
        spacing, at = _fine_cells(dust)
        return float(np.percentile(spacing / at, FINEST_SHARE))
    sky, grid = dust.sources.sky, dust.sources.grid
    return min(sky.pixel_angle if sky else math.inf, grid.voxel / distance if grid else math.inf)


def finest_step(dust: DustMap) -> float:
    """The smallest step in distance, in pc, that the map resolves among most of its stars."""
    require_volume(dust)
    if dust.sources.levels:
        return float(np.percentile(_fine_cells(dust)[0], FINEST_SHARE, method="lower"))
    sky, grid = dust.sources.sky, dust.sources.grid
    step = grid.voxel if grid else math.inf
    if sky is not None:
        widths = Bracket.around(distance_of(dust.probes), sky.distances).width
        step = min(step, float(np.percentile(widths, 25)))
    return step


def _fine_cells(dust: DustMap) -> tuple[Array, Array]:
    """The spacing of the levels at the map's stars, and their distances."""
    return dust.sources.values("resolution", dust.probes), distance_of(dust.probes).clip(1e-30)


def is_flat(dust: DustMap) -> bool:
    """Whether all that the map holds is a sheet, one voxel thick."""
    return dust.sources.sky is None and 1 in dust.grid.shape


def has_sightlines(dust: DustMap) -> bool:
    """Whether the map reaches to the Sun."""
    return dust.sources.sky is not None or dust.grid.holds_sun


def frame(dust: DustMap) -> tuple[Array, Array]:
    """The corners of the box in which the data have their say: the grid, less what only stragglers reach."""
    require_volume(dust)
    stars = bulk(dust)
    lower, upper = stars.min(axis=0, initial=0), stars.max(axis=0, initial=0)
    margin = _FRAME_MARGIN * np.maximum(upper - lower, (upper - lower).max() / 3)
    if levels := dust.sources.levels:
        return np.maximum(lower - margin, levels.lower), np.minimum(upper + margin, levels.upper)
    if dust.sources.sky is not None:
        return lower - margin, upper + margin
    grid = dust.grid
    margin = np.maximum(margin, 2 * grid.voxel)
    return np.maximum(lower - margin, grid.lower), np.minimum(upper + margin, grid.upper)


def depth(dust: DustMap) -> float:
    """The distance (pc), to two figures, within which nine tenths of the map's stars lie."""
    return float(f"{np.percentile(distance_of(dust.probes), 90):.2g}")


def farthest(dust: DustMap) -> float:
    """The distance (pc) of the map's farthest stars, rounded up to a whole number of its steps."""
    step = finest_step(dust)
    return step * math.ceil(distance_of(dust.probes).max() / step)


def bulk(dust: DustMap) -> Array:
    """The map's `probes`, without the stragglers far beyond the rest."""
    distance = distance_of(dust.probes)
    return dust.probes[distance <= 1.6 * np.percentile(distance, 90)]


def cone_axis(dust: DustMap) -> Array | None:
    """The unit vector to the middle of the map's stars, if they lie in a narrow cone from the Sun."""
    mean = np.mean(dust.probes / distance_of(dust.probes).clip(1e-30)[:, None], axis=0)
    return mean / distance_of(mean) if distance_of(mean) > _NARROW else None


def uninformed(dust: DustMap, mean: Array, std_ratio: Array | None) -> Array:
    """Where the data have said next to nothing. Without errors: where the mean is still the prior's."""
    return dust.distribution.is_prior_mean(mean) if std_ratio is None else std_ratio >= INFORMED_BELOW


def uninformed_at(dust: DustMap, xyz: Array) -> Array:
    std_ratio = None if dust.lacks("std_ratio") else dust.sources.values("std_ratio", xyz)
    return uninformed(dust, dust.sources.values("mean", xyz), std_ratio)


def grey_above(dust: DustMap) -> float:
    """The `std_ratio` from which a figure greys a place out.

    Noisy stars can fix the extinction well, and yet say little of the density at any one point. If the usual
    limit would hide many of the stars themselves, only what is far less informed than they are is hidden.
    """
    if dust.lacks("std_ratio"):
        return INFORMED_BELOW
    if dust.caveats.barely_informed:
        return 0.0
    at_stars = np.nanmedian(dust.sources.values("std_ratio", dust.probes))
    if not _WELL_INFORMED <= at_stars < _NOT_INFORMED:
        return INFORMED_BELOW
    return float(np.round(1 - _GREY_SHARE * (1 - at_stars), 4))


def grey_at(dust: DustMap, xyz: Array) -> Array:
    """Which of (..., 3) positions a figure greys out."""
    return grey_from(dust, lambda field: dust.sources.values(field, xyz))


def grey_from(dust: DustMap, values_of: Callable[[str], Array]) -> Array:
    """Likewise, given a way to a field's values at those positions."""
    if dust.lacks("std_ratio"):
        return uninformed(dust, values_of("mean"), None)
    return values_of("std_ratio") >= grey_above(dust)
