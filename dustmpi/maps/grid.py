"""Values between the voxel centres of a map, and their integrals along lines, read a block at a time."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import h5py
import numpy as np

from dustmpi.units import MAG_PER_ATTENUATION, Array, distance_of

Box = tuple[slice, ...]

_BLOCK_VOXELS = 2**23  # the most that is in memory at once: 64 MB
_VOXELS_PER_READ = 2**13  # reading this many takes about as long as starting another read
_VALUES_AT_ONCE = 2**21
_RISING_STEPS = 4  # to a voxel, along the sightlines of a positive map

# For each field of extinction, the density that it is the integral of, or tends to near the Sun.
_DENSITY_OF = {"extinction": "mean", "extinction_std": "std", "extinction_samples": "samples"}


@dataclass(frozen=True, eq=False)
class Grid:
    """The voxels of a map. It is a `FieldSource`: see sources.py.

    Positions are (M, 3) in pc; results are (M,), or (M, S) for a field of samples.
    """

    title: ClassVar[str] = "voxels"

    group: h5py.Group
    first: Array  # the centre of voxel [0, 0, 0]
    shape: tuple[int, ...]
    voxel: float
    stride: int = 1  # use only every so many voxels
    skip: Any = 0  # starting with these
    sample: int | None = None  # use only this sample, as if it were a plain field
    positive: bool = False  # whether the density is, so that the extinction may not fall
    resolves_model: bool = False  # whether the voxels hold all of the density, so that its integral is exact

    @classmethod
    def read(cls, group: h5py.Group) -> Self:
        first = np.array([group[axis][0] for axis in "xyz"], float)
        return cls(group, first, tuple(len(group[axis]) for axis in "xyz"), float(group.attrs["voxel"]))

    @property
    def lower(self) -> Array:
        """The lowest corner of the outer voxel edges."""
        return self.first - self.voxel / 2

    @property
    def upper(self) -> Array:
        """The highest corner of the outer voxel edges."""
        return self.lower + self.voxel * np.array(self.shape)

    @property
    def holds_sun(self) -> bool:
        return bool(self.contains(np.zeros((1, 3)))[0])

    def contains(self, xyz: Array) -> Array:
        """Whether each position is within the outer voxel edges, give or take rounding."""
        slack = 1e-9 * self.voxel
        within = (xyz >= self.lower - slack) & (xyz <= self.upper + slack)
        return within[..., 0] & within[..., 1] & within[..., 2]

    def reach(self, directions: Array) -> Array:
        """The distance at which each (..., 3) unit vector from the Sun leaves the grid for good."""
        walls = np.where(directions > 0, self.upper, self.lower)
        moving = np.abs(directions) > 1e-12
        exits = np.divide(walls, directions, out=np.full(walls.shape, np.inf), where=moving)
        return exits.min(axis=-1).clip(0)

    def gives(self, field: str) -> bool:
        if field in self.group:
            return True
        if field == "extinction_std":
            return self.gives("extinction_samples") and len(self.group["samples"]) > 1
        return field in _DENSITY_OF and _DENSITY_OF[field] in self.group and self.holds_sun

    def walks(self, field: str) -> bool:
        """Whether an extinction comes from the density along the sightline, rather than from storage."""
        exact = self.resolves_model and self.holds_sun and field != "extinction_std"
        return field in _DENSITY_OF and (field not in self.group or exact)

    def values(self, field: str, xyz: Array, sample: int | None = None) -> Array:
        grid = self if sample is None else replace(self, sample=sample)
        if field not in _DENSITY_OF:
            return grid.interpolate(field, xyz)
        if field == "extinction_std" and self.walks(field):
            return grid.values("extinction_samples", xyz).std(axis=-1, ddof=1)
        if self.positive and field != "extinction_std":
            return grid._rising_extinction(field, xyz)
        if self.walks(field):
            return grid.integrate(_DENSITY_OF[field], np.zeros_like(xyz), xyz)
        return grid.interpolate_extinction(field, _DENSITY_OF[field], xyz)

    def coarser(self) -> Self:
        """The grid with every other voxel left out. The Sun's stays, as all sightlines start there."""
        sun = np.rint(-self.first / self.voxel).astype(int).clip(0, np.array(self.shape) - 1)
        return replace(self, stride=2, skip=sun % 2)

    def interpolate(self, name: str, xyz: Array) -> Array:
        """A field, linear between voxel centres and level from the outermost ones to the edge."""
        dataset = self.group[name]
        return self._interpolate(name, xyz, lambda layer, box: dataset[layer + box])

    def interpolate_extinction(self, name: str, density: str, xyz: Array) -> Array:
        """A stored extinction, which is `density` integrated from the Sun.

        Extinction has the tip of a cone at the Sun, which interpolation would blunt. Extinction per
        distance is smooth there, and tends to the density.
        """
        dataset = self.group[name]

        def per_distance(layer: tuple[int, ...], box: Box) -> Array:
            x, y, z = (
                start + self.voxel * axis for start, axis in zip(self.first, np.ogrid[box], strict=True)
            )
            distance = np.sqrt(x**2 + y**2 + z**2)
            at_sun = distance < 1e-6 * self.voxel
            values = dataset[layer + box] / np.where(at_sun, 1, distance)
            if at_sun.any():
                values[at_sun] = MAG_PER_ATTENUATION * self.group[density][layer + box][at_sun]
            return values

        return (self._interpolate(name, xyz, per_distance).T * distance_of(xyz)).T

    def integrate(self, name: str, start: Array, end: Array, step: float | None = None) -> Array:
        """A density's extinction (mag) along straight lines within the grid, by the midpoint rule."""
        span = end - start
        length = distance_of(span)
        steps = np.ceil(length / (step or self.voxel / 2)).astype(int).clip(1)
        totals = self._blank(name, len(end))
        for lines in _bundles(span, steps, math.prod(totals.shape[1:])):
            counts = steps[lines]
            firsts = np.cumsum(counts) - counts
            taken = np.arange(counts.sum()) - np.repeat(firsts - 0.5, counts)
            xyz = np.repeat(span[lines].T / counts, counts, axis=1) * taken
            xyz += np.repeat(start[lines].T, counts, axis=1)
            totals[lines] = np.add.reduceat(self.interpolate(name, xyz.T), firsts)
        return (totals.T * (MAG_PER_ATTENUATION * length / steps)).T

    def integrate_in_stages(self, name: str, ends: Array) -> Array:
        """A density's extinction from the Sun to (D, K, 3) positions that go outward along D sightlines."""
        starts = np.concatenate([np.zeros_like(ends[:, :1]), ends[:, :-1]], axis=1)
        inside = self.contains(ends)
        pieces = self.integrate(name, starts[inside], ends[inside])
        stages = np.full(inside.shape + pieces.shape[1:], np.nan)
        stages[inside] = pieces
        return stages.cumsum(axis=1)

    def _rising_extinction(self, field: str, xyz: Array) -> Array:
        """An extinction that never falls with distance.

        Quadrature and interpolation would both let it, by their errors. So all the positions along a
        sightline share one rising profile, at fixed steps from the Sun, and are linear between those.
        """
        step = self.voxel / _RISING_STEPS
        distance = distance_of(xyz)
        directions = xyz / distance.clip(1e-300)[:, None]
        steps = np.floor(distance / step).astype(int) + 1  # to the first stop beyond the position
        totals = self._blank(_DENSITY_OF[field], len(xyz))
        for lines in _bundles(xyz, np.full(len(xyz), steps.max(initial=1)), math.prod(totals.shape[1:])):
            profiles = self._rising_profiles(field, directions[lines], steps[lines], step)
            near = profiles[np.arange(len(lines)), steps[lines] - 1]
            far = profiles[np.arange(len(lines)), steps[lines]]
            totals[lines] = near + ((far - near).T * (distance[lines] / step + 1 - steps[lines])).T
        return totals

    def _rising_profiles(self, field: str, directions: Array, steps: Array, step: float) -> Array:
        """The extinction at 0, 1, 2, … steps from the Sun, as (M, stops, ...), out to each line's `steps`."""
        density = _DENSITY_OF[field]
        stops = np.arange(steps.max() + 1)
        line, stop = np.nonzero((stops > 0) & (stops <= steps[:, None]))
        profiles = np.zeros((len(steps), len(stops), *self._blank(density, 0).shape[1:]))
        if self.walks(field):
            middles = directions[line] * (step * (stop - 0.5))[:, None]
            profiles[line, stop] = self.interpolate(density, middles.clip(self.lower, self.upper))
            return MAG_PER_ATTENUATION * step * profiles.cumsum(axis=1)
        ends = directions[line] * (step * stop)[:, None]
        # The stops just before the sightline enters the grid and just after it leaves are needed too.
        nearest = ends.clip(self.lower, self.upper)
        near = distance_of(nearest - ends) <= step
        profiles[line[near], stop[near]] = self.interpolate_extinction(field, density, nearest[near])
        return np.maximum.accumulate(profiles, axis=1)

    def _blank(self, name: str, count: int) -> Array:
        return np.full((count, *(self.group[name].shape[:-3] if self.sample is None else ())), np.nan)

    def _interpolate(self, name: str, xyz: Array, read: Callable[[tuple[int, ...], Box], Array]) -> Array:
        # Imported here because a solve opens its map but never queries it.
        from scipy.ndimage import map_coordinates

        values = self._blank(name, len(xyz))
        rows = np.flatnonzero(self.contains(xyz))
        index = np.ascontiguousarray(xyz.T) if len(rows) == len(xyz) else xyz.T.take(rows, axis=1)
        skip = np.broadcast_to(self.skip, 3)
        index = (index - (self.first + skip * self.voxel)[:, None]) / (self.voxel * self.stride)
        index.clip(0, (self.shape - skip - 1)[:, None] // self.stride, out=index)
        for some, within, corners in _blocks(rows, index):
            box = tuple(slice(a, b + 1, self.stride) for a, b in corners * self.stride + skip[:, None])
            for layer in np.ndindex(values.shape[1:]):
                block = read(layer if self.sample is None else (self.sample,), box)
                values[(some, *layer)] = map_coordinates(block, within, order=1, mode="nearest")  # type: ignore[index]
        return values


def _bundles(spans: Array, steps: Array, samples: int) -> Iterator[Array]:
    """The indices of lines, in batches whose steps fit in memory."""
    from scipy.spatial import KDTree

    if not len(spans):
        return
    # Lines in a tree's order of direction make narrow bundles, each of which reads little of the grid.
    directions = spans / distance_of(spans).clip(1e-30)[:, None]
    order = KDTree(directions, balanced_tree=False).indices.astype(int)
    batch = np.cumsum(steps[order]) * (4 + samples) // _VALUES_AT_ONCE
    yield from np.split(order, np.flatnonzero(np.diff(batch)) + 1)


def _blocks(rows: Array, index: Array) -> Iterator[tuple[Array, Array, Array]]:
    """Halve a set of (3, M) fractional indices until each part's box of voxels is worth reading whole.

    Yields each part's rows, its indices within its box, and the box's first and last indices as (3, 2).
    """
    if not len(rows):
        return
    low, high = np.floor(index.min(axis=1)).astype(int), np.ceil(index.max(axis=1)).astype(int)
    if math.prod(high - low + 1) <= min(_BLOCK_VOXELS, _VOXELS_PER_READ * len(rows)):
        yield rows, index - low[:, None], np.column_stack([low, high])
        return
    axis = np.argmax(high - low)
    below = index[axis] < (low[axis] + high[axis]) // 2
    for half in (below, ~below):
        yield from _blocks(rows[half], index.compress(half, axis=1))
