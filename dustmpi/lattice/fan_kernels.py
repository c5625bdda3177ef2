"""The Numba kernels of fan.py: they sweep one level of a pyramid, slab by slab.

In each slab, ρ is interpolated onto the rays at two Gauss planes: first between the lattice's two planes,
then along q, then along p. The three `planes` of each ray then hold the integral up to the slab's far side,
and the mean and the slope of ρ within the slab. Every kernel has an exact transpose.

A point of a work array holds `len(lanes)` columns of the block, from column `first` on. Of those, `width`
exist.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from dustmpi.runtime.compiled import compiled, inlined
from dustmpi.runtime.lanes import LANES, exactly, load, store, zeros
from dustmpi.units import Array

GAUSS_PLANES = 0.5 - 0.5 / math.sqrt(3), 0.5 + 0.5 / math.sqrt(3)  # within a slab
TAPS = 3  # nodes along an axis that make up a ray's value
_SLOPE = math.sqrt(3) / 2  # half the slope of ρ across a slab, for a unit step between its Gauss planes
_WHOLE = exactly(LANES)


class Axis(NamedTuple):
    """The rays of a level along p or q, and how they are interpolated from the nodes."""

    origin: int  # the number of the first ray; ray 0 runs along the pyramid's axis
    windows: Array  # (slabs, 2): the range of rays that stars in or beyond a slab need, from `origin`
    first_nodes: Array  # (slabs, Gauss planes, rays), counted from the first that the slab uses
    weights: Array  # (slabs, Gauss planes, rays, TAPS)


class SortedStars(NamedTuple):
    """Sorted by pyramid and slab."""

    rows: Array  # in a block
    rays: Array  # (N, 2): the ray just below each star, along p and q
    places: Array  # (N, 4): the fractions of the way to the next rays and through the slab; pc for each slab


class Level(NamedTuple):
    """The slabs of a pyramid that share one pattern of rays."""

    p: Axis
    q: Axis
    nodes: Array  # (slabs, q, p, 2): the rows in a block of the nodes on each slab's near and far side
    first_stars: Array  # (slabs + 1)


@inlined
def _add(array: Array, start: int, width: Any, values: Any) -> None:
    store(array, start, width, load(array, start, width) + values)


@inlined
def _node_range(axis: Axis, slab: int, gauss: int) -> tuple[int, int]:
    low, high = axis.windows[slab, 0], axis.windows[slab, 1]
    return axis.first_nodes[slab, gauss, low], axis.first_nodes[slab, gauss, high - 1] + TAPS


@inlined
def _weighted_rows(array: Array, start: int, stride: int, weights: Any, lanes: Any) -> Any:
    total = weights[0] * load(array, start, lanes) + weights[1] * load(array, start + stride, lanes)
    return total + weights[2] * load(array, start + 2 * stride, lanes)


@inlined
def _add_to_rows(array: Array, start: int, stride: int, weights: Any, lanes: Any, values: Any) -> None:
    _add(array, start, lanes, weights[0] * values)
    _add(array, start + stride, lanes, weights[1] * values)
    _add(array, start + 2 * stride, lanes, weights[2] * values)


@inlined
def _taps(axis: Axis, slab: int, gauss: int, ray: int) -> tuple[int, tuple[float, float, float]]:
    weights = axis.weights[slab, gauss, ray]
    return axis.first_nodes[slab, gauss, ray], (weights[0], weights[1], weights[2])


@inlined
def _bilinear(planes: Array, start: int, up: int, p: float, q: float, lanes: Any) -> Any:
    low, high = load(planes, start, lanes), load(planes, start + len(lanes), lanes)
    low += p * (load(planes, start + up, lanes) - low)
    high += p * (load(planes, start + up + len(lanes), lanes) - high)
    return low + q * (high - low)


@inlined
def _add_bilinear(planes: Array, start: int, up: int, p: float, q: float, lanes: Any, values: Any) -> None:
    high = q * values
    low = values - high
    _add(planes, start, lanes, low - p * low)
    _add(planes, start + len(lanes), lanes, high - p * high)
    _add(planes, start + up, lanes, p * low)
    _add(planes, start + up + len(lanes), lanes, p * high)


@compiled
def integrate(
    level: Level,
    stars: SortedStars,
    planes: Array,
    density: Array,
    out: Array,
    first: int,
    width: Any,
    lanes: Any,
) -> None:
    """Carry the integrals in `planes`, (p rays, 3, q rays × lanes), outward, and give the stars theirs."""
    columns, count, row = density.shape[1], len(lanes), planes.shape[2]
    sheet = np.empty((level.nodes.shape[1], level.nodes.shape[2] * count), planes.dtype)
    half = np.zeros((2, level.nodes.shape[2], row), planes.dtype)  # on the rays along q, the nodes along p
    for slab in range(len(level.nodes)):
        q_low, q_high = level.q.windows[slab]
        for gauss in range(2):
            low, high = _node_range(level.p, slab, gauss)
            for b in range(*_node_range(level.q, slab, gauss)):
                nodes = level.nodes[slab, b]
                for a in range(low, high):
                    near = load(density, nodes[np.uint64(a), 0] * columns + first, width)
                    far = load(density, nodes[np.uint64(a), 1] * columns + first, width)
                    between = near + GAUSS_PLANES[gauss] * (far - near)
                    store(sheet, b * sheet.shape[1] + a * count, lanes, between)
            for j in range(q_low, q_high):
                b, weights = _taps(level.q, slab, gauss, j)
                for a in range(low, high):
                    value = _weighted_rows(
                        sheet, b * sheet.shape[1] + a * count, sheet.shape[1], weights, lanes
                    )
                    store(half, (gauss * half.shape[1] + a) * row + j * count, lanes, value)

        for i in range(level.p.windows[slab, 0], level.p.windows[slab, 1]):
            near_node, near_weights = _taps(level.p, slab, 0, i)
            far_node, far_weights = _taps(level.p, slab, 1, i)
            for j in range(q_low * count, q_high * count, LANES):
                nearer = _weighted_rows(half, near_node * row + j, row, near_weights, _WHOLE)
                farther = _weighted_rows(half, (half.shape[1] + far_node) * row + j, row, far_weights, _WHOLE)
                mean = 0.5 * (nearer + farther)
                _add(planes, 3 * i * row + j, _WHOLE, mean)
                store(planes, (3 * i + 1) * row + j, _WHOLE, mean)
                store(planes, (3 * i + 2) * row + j, _WHOLE, _SLOPE * (farther - nearer))

        for n in range(np.uint64(level.first_stars[slab]), np.uint64(level.first_stars[slab + 1])):
            at = 3 * (stars.rays[n, 0] - level.p.origin) * row + (stars.rays[n, 1] - level.q.origin) * count
            p, q, depth = stars.places[n, 0], stars.places[n, 1], stars.places[n, 2]
            behind = _bilinear(planes, at + row, 3 * row, p, q, lanes)  # the mean of ρ behind the star
            behind += depth * _bilinear(planes, at + 2 * row, 3 * row, p, q, lanes)
            total = _bilinear(planes, at, 3 * row, p, q, lanes) - behind + depth * behind
            store(out, stars.rows[n] * columns + first, width, stars.places[n, 3] * total)


@compiled
def spread(
    level: Level,
    stars: SortedStars,
    planes: Array,
    block: Array,
    out: Array,
    first: int,
    width: Any,
    lanes: Any,
) -> None:
    """The transpose of `integrate`: carry the stars' weights inward, and add them to the nodes in `out`."""
    columns, count, row = block.shape[1], len(lanes), planes.shape[2]
    sheet = np.zeros((level.nodes.shape[1], level.nodes.shape[2] * count), planes.dtype)
    half = np.zeros((2, level.nodes.shape[2], row), planes.dtype)
    for slab in range(len(level.nodes) - 1, -1, -1):
        for n in range(np.uint64(level.first_stars[slab]), np.uint64(level.first_stars[slab + 1])):
            at = 3 * (stars.rays[n, 0] - level.p.origin) * row + (stars.rays[n, 1] - level.q.origin) * count
            p, q, depth = stars.places[n, 0], stars.places[n, 1], stars.places[n, 2]
            total = stars.places[n, 3] * load(block, stars.rows[n] * columns + first, width)
            behind = depth * total - total
            _add_bilinear(planes, at, 3 * row, p, q, lanes, total)
            _add_bilinear(planes, at + row, 3 * row, p, q, lanes, behind)
            _add_bilinear(planes, at + 2 * row, 3 * row, p, q, lanes, depth * behind)

        q_low, q_high = level.q.windows[slab]
        for i in range(level.p.windows[slab, 0], level.p.windows[slab, 1]):
            near_node, near_weights = _taps(level.p, slab, 0, i)
            far_node, far_weights = _taps(level.p, slab, 1, i)
            for j in range(q_low * count, q_high * count, LANES):
                mean = 0.5 * (
                    load(planes, 3 * i * row + j, _WHOLE) + _take(planes, (3 * i + 1) * row + j, _WHOLE)
                )
                slope = _SLOPE * _take(planes, (3 * i + 2) * row + j, _WHOLE)
                _add_to_rows(half, near_node * row + j, row, near_weights, _WHOLE, mean - slope)
                _add_to_rows(
                    half, (half.shape[1] + far_node) * row + j, row, far_weights, _WHOLE, mean + slope
                )

        for gauss in range(2):
            low, high = _node_range(level.p, slab, gauss)
            for j in range(q_low, q_high):
                b, weights = _taps(level.q, slab, gauss, j)
                for a in range(low, high):
                    value = _take(half, (gauss * half.shape[1] + a) * row + j * count, lanes)
                    _add_to_rows(sheet, b * sheet.shape[1] + a * count, sheet.shape[1], weights, lanes, value)
            for b in range(*_node_range(level.q, slab, gauss)):
                nodes = level.nodes[slab, b]
                for a in range(low, high):
                    value = _take(sheet, b * sheet.shape[1] + a * count, lanes)
                    far = GAUSS_PLANES[gauss] * value
                    _add(out, nodes[np.uint64(a), 0] * columns + first, width, value - far)
                    _add(out, nodes[np.uint64(a), 1] * columns + first, width, far)


@inlined
def _take(array: Array, start: int, lanes: Any) -> Any:
    """Load, and leave zeros for the next slab."""
    values = load(array, start, lanes)
    store(array, start, lanes, zeros(array, lanes))
    return values


@compiled
def refine(inner: Level, coarse: Array, outer: Level, fine: Array, transposed: bool, lanes: Any) -> None:
    """Interpolate the integrals of one level onto the next one's rays, which are twice as dense."""
    count, up = len(lanes), 3 * coarse.shape[2]
    for i in range(outer.p.windows[0, 1]):
        p_ray = outer.p.origin + i
        for j in range(outer.q.windows[0, 1]):
            q_ray = outer.q.origin + j
            at = ((p_ray >> 1) - inner.p.origin) * up + ((q_ray >> 1) - inner.q.origin) * count
            p, q, place = (p_ray & 1) / 2, (q_ray & 1) / 2, 3 * i * fine.shape[2] + j * count
            if transposed:
                _add_bilinear(coarse, at, up, p, q, lanes, load(fine, place, lanes))
            else:
                store(fine, place, lanes, _bilinear(coarse, at, up, p, q, lanes))
