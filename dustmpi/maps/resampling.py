"""Shells and voxels that are as fine as a map, and its values on them."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from dustmpi.errors import DustError
from dustmpi.maps.footprint import FINEST_SHARE, finest_step, frame, is_flat
from dustmpi.maps.sky import Bracket
from dustmpi.units import Array, distance_of

if TYPE_CHECKING:
    from dustmpi.maps.dustmap import DustMap

_DIRECTIONS = 500  # in which to look for the finest cells at each distance
_MOST_STEPS = 4096
_VOXELS_AT_ONCE = 2**19


def shell_edges(dust: DustMap, far: float, steps: int = 1, most: int = _MOST_STEPS) -> Array:
    """Distances from 0 to `far` pc, with so many `steps` across the map's finer cells at each distance."""
    coarse = far * np.linspace(0, 1, 65) ** 2
    sizes = np.full(len(coarse) - 1, finest_step(dust))
    if dust.sources.levels:
        directions = dust.probes / distance_of(dust.probes).clip(1e-30)[:, None]
        spacings = dust.sources.values("resolution", coarse[1:, None, None] * directions[:_DIRECTIONS])
        finest = np.percentile(np.nan_to_num(spacings, nan=far), FINEST_SHARE, axis=1, method="lower")
        sizes = np.minimum.accumulate(finest[::-1])[::-1]
    elif (sky := dust.sources.sky) is not None:
        sizes = np.maximum(sizes, Bracket.around(coarse[1:], sky.distances).width)
    return graded(coarse, sizes / steps, most=most)


def graded(edges: Array, sizes: Array, fewest: int = 1, most: int = _MOST_STEPS) -> Array:
    """Distances from the first of the `edges` to the last, in steps of about `sizes` between each two."""
    steps = np.append(0, np.cumsum(np.diff(edges) / sizes))
    count = int(np.clip(np.ceil(steps[-1] - 1e-9), fewest, most))
    return np.interp(np.linspace(0, steps[-1], count + 1), steps, edges)


def voxel_axes(
    dust: DustMap, most: int, far: float = math.inf, voxel: float | None = None
) -> tuple[float, list[Array]]:
    """The side and the centres of voxels that fill the frame within `far` pc: by default, about `most`."""
    lower, upper = np.clip(frame(dust), -far, far)
    if (lower >= upper).any():
        raise DustError(f"the stars of {dust.path} lie beyond {far:g} pc. Give a greater distance.")
    voxel = voxel or float(f"{max(finest_step(dust) / 2, np.cbrt(np.prod(upper - lower) / most)):.2g}")
    indices = map(np.arange, np.rint(lower / voxel), np.rint(upper / voxel) + 1)  # one is centred on the Sun
    axes = [voxel * index for index in indices]
    if is_flat(dust):
        axes = [
            own[None] if count == 1 else axis
            for axis, own, count in zip(axes, dust.grid.first, dust.grid.shape, strict=True)
        ]
    return voxel, axes


def on_voxels(dust: DustMap, field: str, axes: list[Array]) -> Array:
    """A field of the density, as float32 and indexed [x, y, z]."""
    values = np.empty(tuple(map(len, axes)), np.float32)
    for rows in np.array_split(np.arange(len(values)), 1 + values.size // _VOXELS_AT_ONCE):
        xyz = np.stack(np.meshgrid(axes[0][rows], *axes[1:], indexing="ij"), axis=-1)
        values[rows] = dust.sources.values(field, xyz)
    return values
