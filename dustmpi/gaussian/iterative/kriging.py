"""The small dense solves from which vecchia.py makes its factors. Each serves a block of pseudo-stars.

They use the continuum's covariance, changed to resemble a grid's. Mostly, interpolation just blurs it. But
three planes of the lattice pass through the Sun, and a ray that stays within a spacing of one never leaves
that layer of cells. There the attenuation is linear across the plane, and has a crease along it. So such a
sightline is split into two rays: one in the plane, with the crease's variance added, and one that ends a
spacing away. Ignoring this doubles the iterations for a crowded disk.
"""

import math
from typing import NamedTuple

import numpy as np

from dustmpi.model import Kernel, line_integrals
from dustmpi.model.line_integrals import JITTER, WORK_ROWS, ray_with_rays
from dustmpi.runtime.compiled import compiled, inlined
from dustmpi.runtime.lanes import LANES, exactly, load, store
from dustmpi.units import Array

_CREASE_VARIANCE = 0.4  # for a spacing of a ray's length, in what the kernel loses over half a spacing
# The rows of a ray: the five of `line_integrals.as_rays`, its share, and whether it lies in each plane.
_DISTANCE, _ROOT_DISTANCE, _SHARE, _IN_PLANE, _RAY_ROWS = 3, 4, 5, 6, 9
_MOST_RAYS = 4  # of a sightline, which may be near two planes
_WHOLE = exactly(LANES)


class Covariance(NamedTuple):
    """Of attenuations, with lengths in λ and variances in θλ²."""

    table: Array
    spacing: float
    crease_variance: float  # for each unit of length along a ray

    @classmethod
    def of(cls, kernel: Kernel, blur: float, creases: float) -> "Covariance":
        spacing = 2 * blur / kernel.scale_length
        lost = 1 - float(kernel.covariance(blur)) / kernel.variance
        table = line_integrals.sightline_table(kernel.alpha, blur / kernel.scale_length)
        return cls(table, spacing, creases * _CREASE_VARIANCE * lost * spacing)


class _Rays(NamedTuple):
    """Those of some sightlines, side by side, and room to work on them."""

    rows: Array
    owners: Array  # the sightline of each ray
    firsts: Array  # the first ray of each sightline
    work: Array
    row: Array


@compiled
def _room_for(sightlines: int) -> _Rays:
    most = _MOST_RAYS * sightlines
    owners, firsts = np.empty(most, np.uint64), np.zeros(sightlines + 1, np.int64)
    return _Rays(np.empty((_RAY_ROWS, most)), owners, firsts, np.empty((WORK_ROWS, most)), np.empty(most))


@inlined
def _split(xyz: Array, members: Array, spacing: float, rays: _Rays) -> None:
    """Set `rays` to those of the sightlines to some of the points."""
    rows, n = rays.rows, 0
    for i in range(len(members)):
        end = xyz[members[i]]
        reach, near = min(spacing, max(abs(end[0]), abs(end[1]), abs(end[2]))), 0
        for axis in range(3):
            near |= (abs(end[axis]) < reach) << axis
        for planes in range(near + 1):  # a bit for each plane that the ray lies in
            if planes & ~near:
                continue
            rows[_SHARE, n], rays.owners[n] = 1.0, i
            for axis in range(3):
                rows[axis, n], rows[_IN_PLANE + axis, n] = end[axis], planes >> axis & 1
                if near >> axis & 1:
                    rows[axis, n] = (1 - rows[_IN_PLANE + axis, n]) * math.copysign(spacing, end[axis])
                    rows[_SHARE, n] *= abs(rows[_IN_PLANE + axis, n] - abs(end[axis]) / spacing)
            distance = max(math.sqrt(rows[0, n] ** 2 + rows[1, n] ** 2 + rows[2, n] ** 2), 1e-300)
            rows[_DISTANCE, n], rows[_ROOT_DISTANCE, n] = distance, math.sqrt(distance)
            for axis in range(3):
                rows[axis, n] /= distance
            n += 1
        rays.firsts[i + 1] = n


@compiled
def _covariances(covariance: Covariance, these: _Rays, which: int, others: _Rays, out: Array) -> None:
    """Of one of `these` sightlines with as many of the `others` as `out` has room for."""
    rows, row = others.rows, others.row[: others.firsts[len(out)]]
    first, stop = these.firsts[which], these.firsts[which + 1]
    if len(row) == len(out) and stop - first == 1:
        ray_with_rays(covariance.table, these.rows[:, first], rows, others.work, out)
        return
    out[:] = 0
    for part in range(first, stop):
        ray = these.rows[:, part]
        ray_with_rays(covariance.table, ray, rows, others.work, row)
        if part > first:
            _add_creases(covariance, ray, rows, row)
        for n in range(len(row)):
            out[others.owners[n]] += ray[_SHARE] * rows[_SHARE, n] * row[n]


@inlined
def _add_creases(covariance: Covariance, ray: Array, rows: Array, out: Array) -> None:
    """Two rays in one plane share its crease for as long as they are within about a spacing of each other.

    Along an axis, where two planes meet, the creases multiply.
    """
    for n in range(len(out)):
        chord = planes = 0.0
        for axis in range(3):
            chord += (rows[axis, n] - ray[axis]) ** 2
            planes += rows[_IN_PLANE + axis, n] * ray[_IN_PLANE + axis]
        shorter = min(ray[_DISTANCE], rows[_DISTANCE, n])
        together = shorter / math.sqrt(1 + chord * (shorter / covariance.spacing) ** 2)
        out[n] += covariance.crease_variance * planes**2 * together


@inlined
def _forward(lower: Array, size: int, block: Array) -> None:
    """Solve with the factor for the LANES columns of a block, in place."""
    for j in range(size):
        total = load(block, j * LANES, _WHOLE)
        for k in range(j):
            total -= lower[j, k] * load(block, k * LANES, _WHOLE)
        store(block, j * LANES, _WHOLE, lower[j, j] * total)


@inlined
def _backward(lower: Array, size: int, block: Array) -> None:
    """Likewise with its transpose."""
    for j in range(size - 1, -1, -1):
        total = load(block, j * LANES, _WHOLE)
        for k in range(size - 1, j, -1):
            total -= lower[k, j] * load(block, k * LANES, _WHOLE)
        store(block, j * LANES, _WHOLE, lower[j, j] * total)


@compiled
def _factor(
    covariance: Covariance, xyz: Array, noise: Array, members: Array, rays: _Rays, lower: Array
) -> None:
    """The Cholesky factor of K among `members`, with the diagonal inverted. Sets `rays` to theirs.

    It goes by columns, which are found in the upper triangle, where they are contiguous.
    """
    size = len(members)
    _split(xyz, members, covariance.spacing, rays)
    for i in range(size):
        _covariances(covariance, rays, i, rays, lower[i, : i + 1])
        for j in range(i):
            lower[j, i] = lower[i, j]
    stride = lower.shape[1]
    for j in range(size):
        floor = noise[members[j]] + JITTER * lower[j, j]
        for first in range(j, size, LANES):
            total = load(lower, j * stride + first, _WHOLE)
            for k in range(j):
                total -= lower[j, k] * load(lower, k * stride + first, _WHOLE)
            store(lower, j * stride + first, _WHOLE, total)  # the rows have room to overrun
        lower[j, j] = 1 / math.sqrt(max(lower[j, j], 0.0) + floor)
        for i in range(j + 1, size):
            lower[i, j] = lower[j, i] = lower[j, i] * lower[j, j]


@compiled
def whiten(
    covariance: Covariance, xyz: Array, noise: Array, sets: Array, scale: float, values: Array
) -> None:
    """Rows of L: the last rows of the inverse of each set's factor."""
    width = sets.shape[1]
    rays, block, lower = _room_for(width), np.empty((width, LANES)), np.zeros((width, width + LANES))
    for n in range(len(sets)):
        used = np.flatnonzero(sets[n] >= 0)
        _factor(covariance, xyz, noise, sets[n][used], rays, lower)
        block[:] = 0
        for i in range(len(used)):
            if used[i] >= width - LANES:
                block[i, used[i] - (width - LANES)] = scale
        _backward(lower, len(used), block)
        for i in range(len(used)):
            for lane in range(LANES):
                values[n, used[i], lane] = block[i, lane]


@compiled
def krige_slopes(
    covariance: Covariance,
    xyz: Array,
    noise: Array,
    sets: Array,
    places: Array,
    lines: Array,
    values: Array,
    variances: Array,
) -> None:
    """Rows of D, which predict half the difference between the two ends of each of a pseudo-star's axes.

    `places` gives each member of each set its index in `lines`, or −1 to skip it. A line is three points:
    one end, the centre and the other end. `variances`, (P, axes, 2), gets those of the prediction's error and
    of the second difference.
    """
    width = sets.shape[1]
    rays, block, lower = _room_for(width), np.empty((width, LANES)), np.zeros((width, width + LANES))
    line, three, row = _room_for(3), np.arange(3), np.empty(width)
    own, prior = np.empty((3, 3)), np.empty(LANES)
    for n in range(len(sets)):
        used, lanes = np.flatnonzero(sets[n] >= 0), np.flatnonzero(places[n] >= 0)
        if not len(lanes):
            continue
        size = len(used)
        _factor(covariance, xyz, noise, sets[n][used], rays, lower)
        for axis in range(3):
            block[:] = 0
            for lane in lanes:
                _split(lines[places[n, lane], axis], three, covariance.spacing, line)
                for end in 0, 2:
                    _covariances(covariance, line, end, rays, row[:size])
                    for i in range(size):
                        block[i, lane] += (end - 1) / 2 * row[i]
                for end in range(3):
                    _covariances(covariance, line, end, line, own[end, : end + 1])
                prior[lane] = (own[0, 0] + own[2, 2] - 2 * own[2, 0]) / 4
                bend = own[0, 0] + own[2, 2] + 2 * own[2, 0] + 4 * (own[1, 1] - own[1, 0] - own[2, 1])
                variances[places[n, lane], axis, 1] = max(bend, 0.0)
            _forward(lower, size, block)
            for lane in lanes:
                for i in range(size):
                    prior[lane] -= block[i, lane] ** 2
                variances[places[n, lane], axis, 0] = max(prior[lane], 0.0)
            _backward(lower, size, block)
            for i in range(size):
                for column in range(LANES):
                    values[n, used[i], axis * LANES + column] = block[i, column]
