"""Where the posterior is evaluated: at a list of points, on a grid of voxels, or both."""

import itertools
import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from dustmpi.runtime import limits
from dustmpi.units import Array

log = logging.getLogger(__name__)

Region = tuple[slice, ...]


@dataclass(frozen=True)
class Grid:
    first: tuple[float, ...]  # the centre of voxel [0, 0, 0], pc
    shape: tuple[int, ...]
    voxel: float

    @classmethod
    def covering(cls, stars: Array, voxel: float, bounds: tuple[float, ...] | None) -> Self:
        """The grid within `bounds`, or else one around the stars with a voxel centred on the Sun."""
        lower, upper = extent(stars, bounds)
        if bounds:
            first, shape = lower + voxel / 2, np.maximum(np.ceil((upper - lower) / voxel - 1e-9), 1)
            if not np.allclose(shape * voxel, upper - lower):
                edges = ", ".join(f"{edge:g}" for edge in lower + shape * voxel)
                log.info("To hold whole voxels, the grid's upper edges are %s pc.", edges)
        else:
            first, shape = np.rint(lower / voxel) * voxel, np.rint(upper / voxel) - np.rint(lower / voxel) + 1
        limits.require(
            math.prod(shape.tolist()), limits.VOXELS, "voxels", "Raise --voxel or narrow --bounds."
        )
        return cls(tuple(map(float, first)), tuple(map(int, shape)), voxel)

    @property
    def whole(self) -> Region:
        return tuple(slice(0, length) for length in self.shape)

    def axes(self, region: Region) -> list[Array]:
        return [
            first + self.voxel * np.arange(s.start, s.stop)
            for first, s in zip(self.first, region, strict=True)
        ]

    def positions(self, region: Region) -> Array:
        """The voxel centres, (nx, ny, nz, 3)."""
        return np.stack(np.meshgrid(*self.axes(region), indexing="ij"), axis=-1)

    def between(self, lower: Array, upper: Array) -> Region:
        """The voxels whose centres lie in a box, which may be infinite."""
        start = np.clip(np.ceil((lower - self.first) / self.voxel), 0, self.shape)
        stop = np.clip(np.floor((upper - self.first) / self.voxel) + 1, start, self.shape)
        return tuple(slice(int(a), int(b)) for a, b in zip(start, stop, strict=True))


@dataclass(frozen=True)
class Targets:
    points: Array | None = None  # (M, 3), pc
    grid: Grid | None = None

    def __len__(self) -> int:
        return (0 if self.points is None else len(self.points)) + (
            math.prod(self.grid.shape) if self.grid else 0
        )

    def sample(self, count: int) -> Array:
        """Positions drawn fairly from the targets, the same every time."""
        points = np.empty((0, 3)) if self.points is None else self.points
        chosen = np.random.default_rng(0).integers(len(self), size=count)
        drawn = points[chosen[chosen < len(points)]]
        if self.grid is None:
            return drawn
        voxels = np.column_stack(
            np.unravel_index(chosen[chosen >= len(points)] - len(points), self.grid.shape)
        )
        return np.vstack([drawn, self.grid.first + self.grid.voxel * voxels])


def extent(stars: Array, bounds: tuple[float, ...] | None) -> tuple[Array, Array]:
    """The corners of `bounds`, or else of the box around the stars and the Sun."""
    if bounds:
        return np.array(bounds[::2]), np.array(bounds[1::2])
    return np.array([[axis.min(initial=0), axis.max(initial=0)] for axis in stars.T]).T  # type: ignore[return-value]


def voxel_for(count: float, stars: Array, bounds: tuple[float, ...] | None, spacing: float) -> float:
    """The least voxel for a grid of at most `count`. As a multiple of `spacing`, it allows an FFT."""
    lower, upper = extent(stars, bounds)
    ladder = spacing * np.append([1 / 4, 1 / 2], np.unique(np.rint(np.geomspace(1, 1e9, 400))))
    return float(next((v for v in ladder if np.prod((upper - lower) / v + 1) <= count), ladder[-1]))


def shape_of(region: Region) -> tuple[int, ...]:
    return tuple(s.stop - s.start for s in region)


def pieces(region: Region, most: int) -> Iterator[Region]:
    """Compact regions of at most `most` entries that tile a region."""
    shape = shape_of(region)
    if not math.prod(shape):
        return
    parts = [1] * len(shape)
    while math.prod(sides := [-(-n // p) for n, p in zip(shape, parts, strict=True)]) > most:
        parts[sides.index(max(sides))] += 1
    yield from itertools.product(
        *(
            [slice(s.start + n * i // p, s.start + n * (i + 1) // p) for i in range(p)]
            for s, n, p in zip(region, shape, parts, strict=True)
        )
    )


def overlap(first: Region, second: Region) -> Region:
    starts = [max(a.start, b.start) for a, b in zip(first, second, strict=True)]
    return tuple(slice(s, max(s, min(a.stop, b.stop))) for s, a, b in zip(starts, first, second, strict=True))


def relative(region: Region, to: Region) -> Region:
    """A region's place inside a larger one."""
    return tuple(slice(a.start - b.start, a.stop - b.start) for a, b in zip(region, to, strict=True))
