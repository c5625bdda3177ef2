"""Where each star lies within its pseudo-star, in the axes that make a plane fit its members most simply."""

import math

import numpy as np

from dustmpi.runtime.compiled import compiled, inlined
from dustmpi.units import Array

_WEIGHT = 3  # the place of 1 / V, after the three offsets
_THINNEST = 1e-7  # of its distance: a pseudo-star's extent below which an axis is only rounding


@compiled
def offsets_and_axes(xyz: Array, noise: Array, members: Array, centres: Array) -> tuple[Array, Array]:
    """(N, 4): each star's offsets along its pseudo-star's three axes, and 1 / V. And those axes, in pc.

    Weighted by 1 / V, the offsets have no mean, no correlation and a variance of 1, or of 0 if stars are few.
    """
    out, axes = np.empty((len(xyz), 4), np.float32), np.empty((len(centres), 3, 3))
    frame, factor = np.empty((3, 3)), np.empty((3, 3))
    offsets = np.empty((4, np.diff(members).max() if len(centres) else 0))
    for k in range(len(centres)):
        first, count = members[k], members[k + 1] - members[k]
        distance = _set_frame(centres[k], frame)
        for n in range(count):  # two angles and the distance, in which the attenuation is nearest to linear
            x, y, z = xyz[first + n, 0], xyz[first + n, 1], xyz[first + n, 2]
            length = offsets[2, n] = math.sqrt(x * x + y * y + z * z)
            for a in range(2):
                offsets[a, n] = distance / length * (frame[a, 0] * x + frame[a, 1] * y + frame[a, 2] * z)
            offsets[_WEIGHT, n] = 1 / noise[first + n]
        _orthonormalise(offsets, count, _THINNEST * distance, factor)
        for n in range(count):
            for a in range(4):
                out[first + n, a] = offsets[a, n]
        for a in range(3):
            for c in range(3):
                axes[k, a, c] = (
                    factor[0, a] * frame[0, c] + factor[1, a] * frame[1, c] + factor[2, a] * frame[2, c]
                )
    return out, axes


@inlined
def _set_frame(centre: Array, frame: Array) -> float:
    """Two unit vectors across the ray to `centre`, and one along it. Returns its length."""
    distance = math.sqrt(centre[0] ** 2 + centre[1] ** 2 + centre[2] ** 2)
    x, y, z = centre[0] / distance, centre[1] / distance, centre[2] / distance
    mirror = x, y, z + math.copysign(1.0, z)  # of the reflection that swaps the ray and the nearer pole
    for c in range(3):
        for a in range(2):
            frame[a, c] = (c == a) - mirror[a] * mirror[c] / (1 + abs(z))
        frame[2, c] = centre[c] / distance
    return distance


@inlined
def _orthonormalise(offsets: Array, count: int, least: float, factor: Array) -> None:
    """Gram-Schmidt, in place. The triangular `factor` times the new offsets gives the old, centred."""
    total = 0.0
    for n in range(count):
        total += offsets[_WEIGHT, n]
    for a in range(3):
        mean = 0.0
        for n in range(count):
            mean += offsets[_WEIGHT, n] * offsets[a, n] / total
        for n in range(count):
            offsets[a, n] -= mean
        for b in range(a):
            factor[a, b], factor[b, a] = _mean_product(offsets, a, b, count, total), 0.0
            for n in range(count):
                offsets[a, n] -= factor[a, b] * offsets[b, n]
        spread = math.sqrt(_mean_product(offsets, a, a, count, total))
        factor[a, a] = spread if spread > least else 0.0
        for n in range(count):
            offsets[a, n] = offsets[a, n] / spread if spread > least else 0.0


@inlined
def _mean_product(offsets: Array, a: int, b: int, count: int, total: float) -> float:
    product = 0.0
    for n in range(count):
        product += offsets[_WEIGHT, n] * offsets[a, n] * offsets[b, n]
    return product / total
