"""Which of a map's levels, sky grid, voxels and points answers at each position.

Levels answer wherever a map has them, and points only at themselves. Where both grids cover a position the
sky grid answers, unless the voxels are clearly closer to the solver's own values at the checks, or finer.
Where a sightline leaves one grid, the other carries its extinction on without a jump.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Protocol

import h5py
import numpy as np

from dustmpi.maps.grid import Grid
from dustmpi.maps.levels import StoredLevels
from dustmpi.maps.node_fields import Fields
from dustmpi.maps.points import StoredPoints
from dustmpi.maps.sky import SkyGrid
from dustmpi.units import Array, distance_of

_PROBES = 2000
_FEWEST_STARS = 100  # in a grid of voxels, for them to stand for it
_FEWEST_CHECKS = 20  # in both grids, for them to decide between the two
_CLEARLY_BETTER = 0.7  # a ratio of rms errors; where the data say little, coarse voxels can tie by chance


class FieldSource(Protocol):
    """A group of the map's fields. Positions and unit vectors are (..., 3), and lengths are in pc."""

    title: ClassVar[str]

    @property
    def group(self) -> h5py.Group: ...

    def gives(self, field: str) -> bool:
        """Whether it stores a field, or can work it out."""

    def contains(self, xyz: Array) -> Array:
        """Whether it can answer at each position."""

    def reach(self, directions: Array) -> Array:
        """The distance at which each sightline leaves it for good; 0 for most that never enter."""

    def values(self, field: str, xyz: Array, sample: int | None = None) -> Array:
        """A field at (M, 3) positions that it contains: (M,), or (M, S) for all the samples."""


@dataclass(frozen=True, eq=False)
class FieldSources:
    """All that a map holds. Fields are named as in the file, and are NaN where nothing gives them."""

    sky: SkyGrid | None
    grid: Grid | None
    points: StoredPoints | None
    stars: h5py.Dataset | None  # their positions
    checks: h5py.Group | None  # the solver's own values at some of them
    levels: StoredLevels | None = None  # they answer wherever they can, as the others were made from them

    def __iter__(self) -> Iterator[FieldSource]:
        return (source for source in (self.levels, self.sky, self.grid, self.points) if source is not None)

    @property
    def interpolates(self) -> bool:
        """Whether the map answers anywhere but at its points."""
        return self.sky is not None or self.grid is not None

    def gives(self, field: str) -> bool:
        return any(source.gives(field) for source in self)

    def contains(self, xyz: Array) -> Array:
        first, *others = self
        inside = np.array(first.contains(xyz))
        for source in others:
            if not inside.all():
                inside[~inside] = source.contains(xyz[~inside])
        return inside

    def reach(self, directions: Array, field: str = "mean") -> Array:
        """How far along each unit vector the sources of a field go."""
        reaches = (source.reach(directions) for source in self if source.gives(field))
        return np.max([np.zeros(directions.shape[:-1]), *reaches], axis=0)

    def values(self, field: str, xyz: Array, sample: int | None = None) -> Array:
        """A field at (..., 3) positions. All the samples add a last axis."""
        flat = xyz.reshape(-1, 3)
        values = self.evaluate(field, flat, self.assign(field, flat), sample)
        return values.reshape(xyz.shape[:-1] + values.shape[1:])

    def extinction_at_stops(self, ends: Array, shares: Array) -> Array:
        """At (N, P) rising shares of the way to the `ends`. The levels walk each sightline only once."""
        if self.levels is None or not self.levels.holds_sun:
            return self.values("extinction", ends[:, None] * shares[..., None])
        walked = self.levels.contains(ends * shares[:, -1:])
        if walked.all():
            return self.levels.extinction_at_stops(ends, shares)
        found = np.empty(shares.shape)
        found[walked] = self.levels.extinction_at_stops(ends[walked], shares[walked])
        found[~walked] = self.values("extinction", ends[~walked, None] * shares[~walked, :, None])
        return found

    def profiles(self, field: str, directions: Array, distances: Array) -> Array:
        """The extinction or its std along (D, 3) unit vectors at K rising distances, as (D, K).

        Where voxels alone give it, by integration, each sightline is walked only once.
        """
        ends = directions[:, None] * distances[:, None]
        grid = self.grid
        if grid is None or grid.positive or not (grid.gives(field) and grid.walks(field)):
            return self.values(field, ends)
        walked = np.full(len(ends), True) if self.sky is None else self.sky.reach(directions) == 0
        profiles = np.empty(ends.shape[:2])
        profiles[~walked] = self.values(field, ends[~walked])
        ends = ends[walked]
        starts = np.concatenate([np.zeros_like(ends[:, :1]), ends[:, :-1]], axis=1)
        inside = grid.contains(ends)
        pieces = grid.integrate("mean" if field == "extinction" else "samples", starts[inside], ends[inside])
        stages = np.full(inside.shape + pieces.shape[1:], np.nan)
        stages[inside] = pieces
        totals = stages.cumsum(axis=1)
        profiles[walked] = totals if field == "extinction" else totals.std(axis=-1, ddof=1)
        return profiles

    def assign(self, field: str, xyz: Array) -> dict[FieldSource, Array]:
        """For each source of a field, the best first, a mask of the (M, 3) positions that it answers."""
        shares: dict[FieldSource, Array] = {}
        left = np.ones(len(xyz), bool)
        for source in self.ranked(field):
            share = left.copy()
            share[left] = source.contains(xyz if left.all() else xyz[left])
            if source is self.sky and not field.startswith("extinction") and self._voxels_compete:
                share[share] = ~self._voxels_are_finer(xyz[share])
            shares[source] = share
            left &= ~share
        return shares

    def evaluate(
        self,
        field: str,
        xyz: Array,
        shares: dict[FieldSource, Array],
        sample: int | None,
        known: Fields | None = None,
    ) -> Array:
        """A field at (M, 3) positions, from the sources that `assign` gave them to. Levels fill `known`."""
        samples = (self.sample_count,) if field.endswith("samples") and sample is None else ()
        values = np.full((len(xyz), *samples), np.nan)
        best = next(iter(shares))
        for source, share in shares.items():
            if not share.any():
                continue
            positions = xyz if share.all() else xyz[share]
            if isinstance(source, StoredLevels):
                values[share] = source.values(field, positions, sample, known)
                continue
            values[share] = source.values(field, positions, sample)
            if field in ("extinction", "extinction_samples") and source not in (best, self.points):
                values[share] += _step_at_edge(best, source, field, positions, sample)
        return values

    @property
    def sample_count(self) -> int:
        return max(len(source.group.get("samples", ())) for source in self)

    @cached_property
    def probes(self) -> Array:
        """Up to 2,000 positions that stand for the map: stars within it, or else an even spread."""
        random = np.random.default_rng(0)
        if self.stars is not None and self.interpolates:
            stars = self.stars[:: 1 + len(self.stars) // (50 * _PROBES)]
            stars = stars[self.contains(stars)]
            if len(stars) >= _FEWEST_STARS or self.sky is not None:
                return random.permutation(stars)[:_PROBES]
        if self.grid is not None:
            return random.uniform(self.grid.lower, self.grid.upper, (_PROBES, 3))
        assert self.points is not None  # a map with a sky grid has its stars
        points = self.points.group["xyz"]
        return points[:: -(len(points) // -_PROBES)]

    def ranked(self, field: str) -> list[FieldSource]:
        """The sources that give a field, the best first."""
        voxels_lead = (
            self._voxels_lead_extinction if field.startswith("extinction") else self._voxels_lead_density
        )
        grids = (self.grid, self.sky) if voxels_lead else (self.sky, self.grid)
        return [
            source
            for source in (self.levels, *grids, self.points)
            if source is not None and source.gives(field)
        ]

    @cached_property
    def _voxels_lead_density(self) -> bool:
        return self.levels is None and bool(self._voxels_check_better("mean", "std"))

    @cached_property
    def _voxels_lead_extinction(self) -> bool:
        """An extinction is not chosen by position, as the density may be, lest it jump along a sightline."""
        if self.levels or self.sky is None or self.grid is None or not self.grid.holds_sun:
            return False
        if (better := self._voxels_check_better("extinction", "extinction_std")) is not None:
            return better
        return bool(self._voxels_are_finer(self.probes / 2).mean() > 0.5)  # on most of the way to the stars

    def _voxels_check_better(self, field: str, std: str) -> bool | None:
        """Whether the voxels are clearly closer than the sky grid to the solver's values. None if unknown."""
        if self.sky is None or self.grid is None or self.checks is None or field not in self.checks:
            return None
        xyz = self.checks["xyz"][:]
        sigma = self.checks[std][:] if std in self.checks else np.ones(len(xyz))
        both = self.sky.contains(xyz) & self.grid.contains(xyz) & (sigma > 0)
        if both.sum() < _FEWEST_CHECKS:
            return None
        exact = self.checks[field][:][both]
        voxels, sky = (
            (grid.values(field, xyz[both]) - exact) / sigma[both] for grid in (self.grid, self.sky)
        )
        return bool(np.linalg.norm(voxels) < _CLEARLY_BETTER * np.linalg.norm(sky))

    @cached_property
    def _voxels_compete(self) -> bool:
        """Voxels far coarser than the sky grid is among the stars miss structure, even where smaller."""
        if self.sky is None or self.grid is None:
            return False
        return bool(self.grid.voxel < 2 * np.median(self.sky.cell_size(self.probes)))

    def _voxels_are_finer(self, xyz: Array) -> Array:
        assert self.sky is not None and self.grid is not None
        return self.grid.contains(xyz) & (self.grid.voxel < self.sky.cell_size(xyz))


def _step_at_edge(
    first: FieldSource, second: FieldSource, field: str, xyz: Array, sample: int | None
) -> Array:
    """What to add to the second source's extinction, so that it carries on from where the first one ends."""
    distance = distance_of(xyz)
    directions = xyz / distance.clip(1e-300)[:, None]
    reach = first.reach(directions)
    edges = directions * reach[:, None]
    crossed = (reach > 0) & (reach < distance)
    crossed[crossed] = first.contains(edges[crossed]) & second.contains(edges[crossed])
    step = first.values(field, edges[crossed], sample) - second.values(field, edges[crossed], sample)
    steps = np.zeros((len(xyz), *step.shape[1:]))
    steps[crossed] = step
    return steps
