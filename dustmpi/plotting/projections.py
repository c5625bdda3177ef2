"""A map's fields averaged along z, y and x."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dustmpi.maps import footprint
from dustmpi.maps.dustmap import DustMap
from dustmpi.plotting.slices import Plane
from dustmpi.units import Array

_SLAB = 16  # layers in x that are read at a time
_STEPS = 128  # along each axis, where a sky grid is resampled


def project(
    dust: DustMap, fields: list[str], *, mask: bool
) -> tuple[list[Plane], dict[str, list[Array]], list[Array]]:
    """The planes, each field's picture in each, and where there was nothing to average.

    With `mask`, the averages are over the informed places alone.
    """
    if dust.sources.sky is None:
        lower, upper, shape = dust.grid.lower, dust.grid.upper, dust.grid.shape
    else:
        lower, upper = footprint.frame(dust)
        shape = (_STEPS,) * 3
    normals = [axis for axis in (2, 1, 0) if shape[axis] == 1][:1] or [2, 1, 0]
    sums = {name: [np.zeros(np.delete(shape, axis)) for axis in normals] for name in (*fields, "count")}
    for rows, slab in _slabs(dust, [*fields, "std_ratio"], lower, upper):
        if "std_ratio" in slab:
            grey = slab["std_ratio"] >= footprint.grey_above(dust)
        else:
            grey = footprint.uninformed(dust, slab["mean"], None)
        used = np.isfinite(slab["mean"]) & ~(grey & mask)
        for name, totals in sums.items():
            for axis, total in zip(normals, totals, strict=True):
                total[rows if axis else ...] += np.where(used, slab.get(name, 1), 0).sum(axis)
    counts = sums.pop("count")
    averages = {
        field: [(total / count.clip(1)).T for total, count in zip(totals, counts, strict=True)]
        for field, totals in sums.items()
    }
    planes = [
        replace(Plane.across("xyz"[axis], 0, lower, upper), title=f"average along {'xyz'[axis]}")
        for axis in normals
    ]
    return planes, averages, [count.T == 0 for count in counts]


def _slabs(
    dust: DustMap, fields: list[str], lower: Array, upper: Array
) -> Iterator[tuple[slice, dict[str, Array]]]:
    """Some layers in x, and the fields there: the map's own voxels, or with a sky grid, the best it holds."""
    held = [field for field in fields if dust.sources.gives(field)]
    if dust.sources.sky is None:
        for start in range(0, dust.grid.shape[0], _SLAB):
            rows = slice(start, start + _SLAB)
            yield rows, {field: dust[f"grid/{field}"][rows] for field in held}
        return
    x, y, z = (lower + (upper - lower) * (np.arange(_STEPS)[:, None] + 0.5) / _STEPS).T
    for start in range(0, _STEPS, _SLAB):
        rows = slice(start, start + _SLAB)
        xyz = np.stack(np.meshgrid(x[rows], y, z, indexing="ij"), axis=-1)
        yield rows, {field: dust.sources.values(field, xyz) for field in held}
