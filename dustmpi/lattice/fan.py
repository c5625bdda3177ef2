"""G on a lattice, factored through a fan of rays that the stars share. Its cost follows the volume.

Space is cut into six pyramids about the axes. In each, t is the distance along the axis and p and q run
across it, in lattice spacings, and a slab lies between two planes of the lattice. The rays form a regular
pattern in (p/t, q/t). It is refined by levels, so that there are always 2 to 4 rays to a spacing. ρ is
integrated outward along the rays, and each star interpolates between the four around it.

The pattern depends on the lattice alone. The stars only decide which part of it is swept.

It is close to the trilinear integral but not equal to it: maps differ by 0.04 σ in density and 0.16 σ in
extinction (benchmarks/iteration.py). Predicted extinctions always use the trilinear integral.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dustmpi.lattice import fan_kernels
from dustmpi.lattice.fan_kernels import GAUSS_PLANES, TAPS, Axis, Level, SortedStars
from dustmpi.lattice.keys import keys_of
from dustmpi.lattice.lattice import Lattice
from dustmpi.runtime.compiled import compiled, in_threads, inlined, thread_count
from dustmpi.runtime.lanes import LANES, exactly
from dustmpi.units import Array

_PYRAMIDS = 6  # about +x, −x, +y, −y, +z and −z
_ACROSS = np.array([[2, 1], [2, 0], [1, 0]])  # the axes p and q. The kernels run along q, and disks are flat.
_RAYS_PER_SPACING = 2  # at least; a power of 2
# Linear interpolation between rays blurs by a twelfth of the second difference. This filter undoes that.
_SHARPENING = {-1: -1 / 12, 0: 14 / 12, 1: -1 / 12}
_FEWEST_TOGETHER = 4  # columns; fewer are quicker one by one
_FEWEST_ENTRIES = 5e6  # of G. A fan is only close to the trilinear integral, so it must save much
_DEEPEST = 2**14  # slabs


class Fan:
    """The integrals to (N, 3) `ends` through a lattice of this `spacing`, in pc, with a node at the Sun."""

    def __init__(self, ends: Array, spacing: float) -> None:
        outline = Outline.of(ends, spacing)
        first_stars = np.append(0, np.cumsum(outline.counts))
        self._stars = SortedStars(*_sort_stars(outline.ends, float(spacing), first_stars[:-1].copy()))
        self._pyramids: list[list[Level]] = []
        keys = []
        for pyramid in range(_PYRAMIDS):
            self._pyramids.append([])
            for slabs in outline.levels(pyramid):
                (p, p_nodes), (q, q_nodes) = (
                    _axis(slabs, outline.windows(pyramid, slabs, n)) for n in (0, 1)
                )
                keys.append(_node_keys(pyramid, slabs, p_nodes, q_nodes))
                firsts = first_stars[pyramid * outline.depth + np.append(slabs, slabs[-1] + 1)]
                self._pyramids[-1].append(Level(p, q, np.empty(keys[-1].shape, np.int32), firsts))
        self._keep_touched(np.concatenate([np.empty(0, np.int64), *(each.ravel() for each in keys)]), spacing)
        self.ends = ends

    def _keep_touched(self, keys: Array, spacing: float) -> None:
        """Of the nodes around the rays, keep those that some star gives weight to."""
        self._number_nodes(np.arange(len(keys)))
        self._node_count = len(keys)
        touched = self.spread(np.ones((len(self._stars.rows), 1)))[:, 0] != 0
        self.lattice = Lattice.of(spacing, keys[touched])
        self._number_nodes(self.lattice.numbers(keys) * touched)  # any node may stand in for the others
        self._node_count = len(self.lattice)

    def _number_nodes(self, numbers: Array) -> None:
        for levels in self._pyramids:
            for level in levels:
                level.nodes[...] = numbers[: level.nodes.size].reshape(level.nodes.shape)
                numbers = numbers[level.nodes.size :]

    def integrate(self, density: Array) -> Array:
        """G density: from a block (nodes, S) to the stars, in the block's precision."""
        density = np.ascontiguousarray(density)
        out = np.empty((len(self._stars.rows), density.shape[1]), density.dtype)

        def sweep(pyramid: int, stop: int) -> None:
            for first, width, lanes in _panels(density.shape[1]):
                inner = None
                for level in self._pyramids[pyramid]:
                    planes = _planes(level, len(lanes), density.dtype)
                    if inner:
                        fan_kernels.refine(*inner, level, planes, False, lanes)
                    fan_kernels.integrate(level, self._stars, planes, density, out, first, width, lanes)
                    inner = level, planes

        in_threads(sweep, _PYRAMIDS, 1)
        return out

    def spread(self, weights: Array) -> Array:
        """Gᵀ weights: from a block (stars, S) to the nodes."""
        weights = np.ascontiguousarray(weights)

        def sweep(start: int, stop: int) -> Array:
            out = np.zeros((self._node_count, weights.shape[1]), weights.dtype)
            for levels in self._pyramids[start :: min(thread_count(), _PYRAMIDS)]:
                for first, width, lanes in _panels(weights.shape[1]):
                    outer = None
                    for level in reversed(levels):
                        planes = _planes(level, len(lanes), weights.dtype)
                        if outer:
                            fan_kernels.refine(level, planes, *outer, True, lanes)
                        fan_kernels.spread(level, self._stars, planes, weights, out, first, width, lanes)
                        outer = level, planes
            return out

        total, *others = in_threads(sweep, min(thread_count(), _PYRAMIDS), 1)
        for other in others:
            total += other
        return total


@dataclass(frozen=True)
class Outline:
    """Where some stars lie in the pyramids, which sets the extent of their fan."""

    ends: Array
    counts: Array  # (pyramids, slabs): of the stars
    slopes: Array  # (pyramids, slabs, 2, 2): the range of p/t, and of q/t, of the stars in or beyond a slab

    @classmethod
    def of(cls, ends: Array, spacing: float) -> "Outline":
        ends = np.ascontiguousarray(ends, np.float64)
        depth = int(max(ends.max(initial=0), -ends.min(initial=0)) / spacing) + 2
        counts, slopes = _survey(ends, float(spacing), depth)
        inward = slopes[:, ::-1]
        np.minimum.accumulate(inward[..., 0], axis=1, out=inward[..., 0])
        np.maximum.accumulate(inward[..., 1], axis=1, out=inward[..., 1])
        return cls(ends, counts, slopes)

    @property
    def depth(self) -> int:
        return self.counts.shape[1]

    @cached_property
    def points(self) -> float:
        """Rays times slabs, which the time of a sweep follows."""
        total = 0.0
        for pyramid in range(_PYRAMIDS):
            for slabs in self.levels(pyramid):
                p, q = (np.diff(self.windows(pyramid, slabs, axis)) for axis in (0, 1))
                total += float(np.sum(p * np.maximum(q, LANES), dtype=float))
        return total

    def levels(self, pyramid: int) -> Iterator[Array]:
        """The slabs of each level, out to the farthest star."""
        stop = int(np.flatnonzero(self.counts[pyramid]).max(initial=-1)) + 1
        start = 0
        while start < stop:
            yield np.arange(start, min(max(2 * start, 1), stop))
            start = max(2 * start, 1)

    def windows(self, pyramid: int, slabs: Array, axis: int) -> Array:
        """For each slab of a level, the range of the rays that are needed along p or q."""
        lowest_rays = np.floor(self.slopes[pyramid, slabs, axis] * _rays_per_slope.py_func(int(slabs[0])))
        return lowest_rays.astype(np.int64) + np.array([0, 2])


def fan_points(sample: Array, spacing: float, entries: float) -> float:
    """The size of the fan for some stars, whose G has so many `entries`. Infinite if none may be used."""
    if entries < _FEWEST_ENTRIES or np.abs(sample).max() > _DEEPEST * spacing:
        return math.inf
    return Outline.of(sample, spacing).points


def _axis(slabs: Array, windows: Array) -> tuple[Axis, Array]:
    """The interpolation along p or q, and the lattice indices of the nodes that each slab may use."""
    origin = int(windows[0, 0])
    step = (slabs[:, None, None] + np.array(GAUSS_PLANES)[:, None]) / _rays_per_slope.py_func(int(slabs[0]))
    numbers = np.arange(*windows[0]).clip(windows[:, None, :1], windows[:, None, 1:] - 1)
    first = np.floor((numbers - 1) * step).astype(np.int64)
    taps = first[..., None] + np.arange(TAPS)
    weights = sum(
        factor * np.maximum(1 - np.abs(((numbers + shift) * step)[..., None] - taps), 0)
        for shift, factor in _SHARPENING.items()
    )
    lowest = first.min(axis=(1, 2), keepdims=True)
    first -= lowest
    nodes = lowest[:, 0] + np.arange(first.max() + TAPS)
    return Axis(origin, np.ascontiguousarray(windows - origin), first, np.asarray(weights)), nodes


def _node_keys(pyramid: int, slabs: Array, p_nodes: Array, q_nodes: Array) -> Array:
    """In the layout of `Level.nodes`."""
    axis, backward = divmod(pyramid, 2)
    along = (slabs[:, None] + np.arange(2)) * (-1 if backward else 1)
    indices = {
        axis: along[:, None, None, :],
        _ACROSS[axis, 0]: p_nodes[:, None, :, None],
        _ACROSS[axis, 1]: q_nodes[:, :, None, None],
    }
    return keys_of(indices[0], indices[1], indices[2])


def _panels(columns: int) -> Iterator[tuple[int, Any, tuple[int, ...]]]:
    """The `first`, `width` and `lanes` of each sweep for a block."""
    for first in range(0, columns, LANES):
        if columns - first >= _FEWEST_TOGETHER:
            yield first, columns - first, exactly(LANES)
        else:
            yield from ((column, exactly(1), exactly(1)) for column in range(first, columns))


def _planes(level: Level, lanes: int, dtype: np.dtype) -> Array:
    """With room for the kernels to overrun. An odd number of vectors in a row spreads rows over the cache."""
    vectors = ((level.q.windows[0, 1] + 1) * lanes // LANES + 2) | 1
    return np.zeros((level.p.windows[0, 1] + 1, 3, vectors * LANES), dtype)


@inlined
def _rays_per_slope(slab: int) -> int:
    count = _RAYS_PER_SPACING
    while count < _RAYS_PER_SPACING * (slab + 1):
        count *= 2
    return count


@inlined
def _locate(end: Array, spacing: float) -> tuple[int, int, float, float, float]:
    """A star's pyramid and slab, and its t, p/t and q/t."""
    x, y, z = abs(end[0]), abs(end[1]), abs(end[2])
    axis = 0 if x >= max(y, z) else 1 if y >= z else 2
    along = max(abs(end[axis]), 1e-300)
    t = along / spacing
    return 2 * axis + (end[axis] < 0), int(t), t, end[_ACROSS[axis, 0]] / along, end[_ACROSS[axis, 1]] / along


@compiled
def _survey(ends: Array, spacing: float, depth: int) -> tuple[Array, Array]:
    counts = np.zeros((_PYRAMIDS, depth), np.int64)
    slopes = np.ones((_PYRAMIDS, depth, 2, 2))
    slopes[..., 1] = -1
    for n in range(len(ends)):
        pyramid, slab, _, p, q = _locate(ends[n], spacing)
        counts[pyramid, slab] += 1
        for axis, slope in enumerate((p, q)):
            slopes[pyramid, slab, axis, 0] = min(slopes[pyramid, slab, axis, 0], slope)
            slopes[pyramid, slab, axis, 1] = max(slopes[pyramid, slab, axis, 1], slope)
    return counts, slopes


@compiled
def _sort_stars(ends: Array, spacing: float, next_places: Array) -> tuple[Array, Array, Array]:
    """The fields of `SortedStars`. `next_places` says where the stars of each pyramid and slab begin."""
    rows, lowest_rays = np.empty(len(ends), np.int32), np.empty((len(ends), 2), np.int32)
    places, depth = np.empty((len(ends), 4), np.float32), len(next_places) // _PYRAMIDS
    for n in range(len(ends)):
        pyramid, slab, t, p, q = _locate(ends[n], spacing)
        star = next_places[pyramid * depth + slab]
        next_places[pyramid * depth + slab] += 1
        rows[star] = n
        for axis, slope in enumerate((p, q)):
            ray = slope * _rays_per_slope(slab)
            lowest_rays[star, axis] = np.floor(ray)
            places[star, axis] = ray - np.floor(ray)
        places[star, 2] = t - slab
        places[star, 3] = spacing * np.sqrt(1 + p * p + q * q)
    return rows, lowest_rays, places
