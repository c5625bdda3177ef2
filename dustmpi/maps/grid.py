"""Values between the voxel centres of a map, and their integrals along lines, read a block at a time."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import h5py
import numpy as np

from dustmpi.maps.boxes import Box
from dustmpi.units import MAG_PER_ATTENUATION, Array, distance_of

Region = tuple[slice, ...]

_BLOCK_VOXELS = 2**23  # the most that is in memory at once: 64 MB
_VOXELS_PER_READ = 2**13  # reading this many takes about as long as starting another read
_VALUES_AT_ONCE = 2**21
_STEPS = 2  # to a voxel, in an integral
_RISING_STEPS = 4  # likewise, where the extinction may not fall
_ROUNDING = 1e-6  # of a step or a voxel: positions along one sightline must agree on its stops
_EXTRAPOLATION_DOUBT = 1e3  # how much less sure a value is outside the voxel centres than between them

# For each field of extinction, the density that it is the integral of, or tends to near the Sun.
_DENSITY_OF = {"extinction": "mean", "extinction_std": "std", "extinction_samples": "samples"}


@dataclass(frozen=True, eq=False)
class Grid(Box):
    """The voxels of a map. It is a `FieldSource`: see sources.py.

    Positions are (M, 3) in pc; results are (M,), or (M, S) for a field of samples.
    """

    title: ClassVar[str] = "voxels"

    group: h5py.Group
    first: Array  # the centre of voxel [0, 0, 0]
    shape: tuple[int, ...]
    voxel: float
    positive: bool = False  # whether the density is, so that the extinction may not fall
    resolves_model: bool = False  # whether the voxels hold all of the density, so that its integral is exact
    stride: int = 1  # use only every so many voxels
    skip: Any = 0  # starting with these
    sample: int | None = None  # use only this sample, as if it were a plain field

    @classmethod
    def read(cls, group: h5py.Group, *, positive: bool = False, node_spacing: float = 0) -> Self:
        first, voxel = np.array([group[axis][0] for axis in "xyz"], float), float(group.attrs["voxel"])
        shape = tuple(len(group[axis]) for axis in "xyz")
        return cls(group, first, shape, voxel, positive, resolves_model=voxel <= node_spacing * (1 + 1e-9))

    @property
    def lower(self) -> Array:
        """The lowest corner of the outer voxel edges."""
        return self.first - self.voxel / 2

    @property
    def upper(self) -> Array:
        """The highest corner of the outer voxel edges."""
        return self.lower + self.voxel * np.array(self.shape)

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
        if self.walks(field):
            return grid.integrate(_DENSITY_OF[field], np.zeros_like(xyz), xyz)
        if self.positive and field != "extinction_std":
            return grid._rising_extinction(field, xyz)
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

        def per_distance(layer: tuple[int, ...], box: Region) -> Array:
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
        """A density's extinction (mag) along straight lines within the grid, by the midpoint rule.

        A = 1.086 h Σ w ρ(start + (k + ½) h), over k < n = ⌈length / step⌉. The steps divide the line evenly:
        h = length / n and w = 1. But the integral of a positive density may not fall as its end moves
        outward, so there h = step for all lines, and the last w is the part of its step within the line.
        """
        span = end - start
        length = distance_of(span)
        if self.positive:
            steps = length / (step or self.voxel / _RISING_STEPS)
            counts = np.ceil(steps - _ROUNDING).astype(int).clip(1)
            steps[length == 0] = 1  # of no length
        else:
            steps = counts = np.ceil(length / (step or self.voxel / _STEPS)).astype(int).clip(1)
        totals = self._blank(name, len(end))
        for lines in _bundles(span, counts, math.prod(totals.shape[1:])):
            n = counts[lines]
            firsts = np.cumsum(n) - n
            cut = np.flatnonzero(steps[lines] != n)  # the lines that end within a step
            lasts = firsts[cut] + n[cut] - 1
            taken = np.arange(n.sum()) - np.repeat(firsts - 0.5, n)
            xyz = np.repeat(span[lines].T / steps[lines], n, axis=1) * taken
            xyz += np.repeat(start[lines].T, n, axis=1)
            xyz.T[lasts] = xyz.T[lasts].clip(self.lower, self.upper)
            density = self.interpolate(name, xyz.T)
            density.T[..., lasts] *= steps[lines[cut]] - (n[cut] - 1)
            totals[lines] = np.add.reduceat(density, firsts)
        return (totals.T * (MAG_PER_ATTENUATION * length / steps)).T

    def integrate_in_stages(self, name: str, ends: Array) -> Array:
        """Likewise from the Sun to (D, K, 3) positions that go outward along D sightlines."""
        starts = np.concatenate([np.zeros_like(ends[:, :1]), ends[:, :-1]], axis=1)
        inside = self.contains(ends)
        pieces = self.integrate(name, starts[inside], ends[inside])
        stages = np.full(inside.shape + pieces.shape[1:], np.nan)
        stages[inside] = pieces
        return stages.cumsum(axis=1)

    def _rising_extinction(self, field: str, xyz: Array) -> Array:
        """A stored extinction, kept from falling with distance, as the errors of interpolation would let it.

        All the positions along a sightline share one rising profile, at fixed stops, and are linear between.
        """
        distance = distance_of(xyz)
        directions = (
            np.where(distance[:, None] > 0, xyz, [1, 0, 0]) / np.where(distance > 0, distance, 1)[:, None]
        )
        step, start = self._stops_through_centres(directions)
        last = np.maximum(self.reach(directions), distance)
        counts = np.ceil((last - start) / step - _ROUNDING).astype(int).clip(1) + 1
        before = ((distance - start) // step).astype(int).clip(0, counts - 2)
        totals = self._blank(field, len(xyz))
        for lines in _bundles(xyz, np.full(len(xyz), counts.max(initial=1)), math.prod(totals.shape[1:])):
            numbers = np.arange(counts[lines].max())
            stops = (start[lines, None] + step[lines, None] * numbers).clip(0)
            profiles = self._isotonic_profiles(field, directions[lines], stops, numbers < counts[lines, None])
            near, far = ((np.arange(len(lines)), before[lines] + n) for n in (0, 1))
            share = (distance[lines] - stops[near]) / (stops[far] - stops[near])
            totals[lines] = profiles[near] + ((profiles[far] - profiles[near]).T * share).T
        return totals

    def _stops_through_centres(self, directions: Array) -> tuple[Array, Array]:
        """The step and the start of even stops that meet every voxel centre on a sightline.

        They start at or just before the place where the sightline enters the grid.
        """
        axis = np.abs(directions).argmax(axis=1)
        slope = directions[np.arange(len(axis)), axis]
        step, through = self.voxel / _RISING_STEPS / np.abs(slope), self.first[axis] / slope
        entry = (-self._exit(-directions)).clip(0)
        return step, through + step * np.floor((entry - through) / step + _ROUNDING)

    def _isotonic_profiles(self, field: str, directions: Array, stops: Array, wanted: Array) -> Array:
        """The isotonic regression, as (M, K, ...), of the stored extinction A at (M, K) stops.

        It is the rising f that minimises Σ (f − A)² / d², where d is a stop's distance from a voxel centre,
        so a stored value stays as it is. Stops beyond the outermost centres count for next to nothing.
        """
        from scipy.optimize import isotonic_regression

        ends = (directions[:, None] * stops[..., None])[wanted]
        values = self.interpolate_extinction(field, _DENSITY_OF[field], ends.clip(self.lower, self.upper))
        index = (ends - self.first) / self.voxel
        within = index.clip(0, np.array(self.shape) - 1)
        doubt = distance_of(within - np.rint(within)) + _EXTRAPOLATION_DOUBT * distance_of(index - within)
        profiles, weights = np.zeros((*stops.shape, *values.shape[1:])), np.zeros(stops.shape)
        profiles[wanted], weights[wanted] = values, doubt.clip(_ROUNDING) ** -2
        falls = ((np.diff(profiles, axis=1) < 0).T & wanted[:, 1:].T).T.any(axis=1)
        for line, *sample in np.argwhere(falls):
            where = (line, wanted[line], *sample)
            profiles[where] = isotonic_regression(profiles[where], weights=weights[where[:2]]).x
        return profiles

    def _blank(self, name: str, count: int) -> Array:
        return np.full((count, *(self.group[name].shape[:-3] if self.sample is None else ())), np.nan)

    def _interpolate(self, name: str, xyz: Array, read: Callable[[tuple[int, ...], Region], Array]) -> Array:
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
