"""Covariances of exact line integrals: the limit of small cells, at a cost that no cell size changes.

Two sightlines of lengths r₁ and r₂ span a parallelogram of separations. Cut into two triangles at the Sun,
its integral of c needs only H(s) = s⁻² ∫₀ˢ c(u) u du along the far edge of each:

    K = r₁ ∫ H(|x₁ − x|) along sightline 2  +  r₂ ∫ H(|x₂ − x|) along sightline 1

So a table of the line integrals of H gives K, and one of c gives q.
"""

import math

import numpy as np

from dustmpi.model import line_tables
from dustmpi.model.kernel import Kernel
from dustmpi.model.line_tables import FACTOR, FOOT, LENGTH, ROOT_MISS, add_line_integrals, sightline_table
from dustmpi.runtime.compiled import compiled, in_threads, inlined
from dustmpi.units import Array, distance_of

# A star's noise must be at least this share of its signal's variance, to outweigh the table's error.
JITTER = 2e-6
_PAIRS_AT_ONCE = 2**18  # for each thread


def as_rays(kernel: Kernel, xyz: Array) -> Array:
    """(5, N): the unit vector to each point, its distance in λ, and the square root of that."""
    distance = distance_of(xyz)
    scaled = distance / kernel.scale_length
    return np.array([*(xyz.T / np.maximum(distance, 1e-300)), scaled, np.sqrt(scaled)])


def attenuation_covariance(kernel: Kernel, xyz: Array) -> Array:
    """G C Gᵀ for the sightlines to (N, 3) points."""
    rays, table, out = as_rays(kernel, xyz), sightline_table(kernel.alpha), np.empty((len(xyz), len(xyz)))
    in_threads(lambda a, b: _fill(a, b, rays, table, out), len(xyz), 128)
    out *= kernel.variance * kernel.scale_length**2
    return out


def covariances(
    kernel: Kernel,
    xyz: Array,
    stars: Array,
    *,
    integrated: bool,
    out: Array | None = None,
    diagonal: int | None = None,
    blur: float = 0.0,
) -> Array:
    """The rows q, (M, N), of the density at `xyz` or of its integral to there. `blur` is in λ.

    With `diagonal`, row m of `out` is filled only up to column m + diagonal.
    """
    # Cells blur one side only of a density's q, which halves the variance of the blur.
    alpha = kernel.alpha
    table = sightline_table(alpha, blur) if integrated else line_tables.point_table(alpha, blur / 2**0.5)
    q = np.empty((len(xyz), len(stars))) if out is None else out
    rays, reach = as_rays(kernel, stars), len(stars) if diagonal is None else diagonal

    def fill(start: int, stop: int) -> None:
        _fill_rows(table, as_rays(kernel, xyz[start:stop]), integrated, rays, start + reach, q[start:stop])
        q[start:stop, : stop + reach] *= kernel.variance * kernel.scale_length ** (1 + integrated)

    in_threads(fill, len(xyz), _PAIRS_AT_ONCE // max(len(stars), 1) + 1)
    return q


def attenuation_variance(kernel: Kernel, length: Array, blur: float = 0.0) -> Array:
    """The prior variance of the attenuation over paths of these lengths, in pc."""
    scaled = np.abs(length) / kernel.scale_length
    along = line_tables.through_centre(sightline_table(kernel.alpha, blur), scaled)
    return 2 * kernel.variance * kernel.scale_length**2 * scaled * along


# The loops below take one ray against many, in a work array that has two rows besides those of a look-up.
_COSINE, _ROOT_SINE, WORK_ROWS = (line_tables.TABLE_ROWS + row for row in range(3))


@compiled
def ray_with_rays(table: Array, ray: Array, rays: Array, work: Array, out: Array) -> None:
    """out[n] = the covariance of the attenuations along `ray` and ray n, in θλ². Takes the table of H."""
    _angles(ray, rays, len(out), work)
    r, root = ray[3], ray[4]
    for n in range(len(out)):
        work[ROOT_MISS, n], work[FOOT, n] = root * work[_ROOT_SINE, n], r * work[_COSINE, n]
        work[LENGTH, n], work[FACTOR, n], out[n] = rays[3, n], r, 0.0
    add_line_integrals(table, work, out)
    for n in range(len(out)):
        work[ROOT_MISS, n], work[FOOT, n] = rays[4, n] * work[_ROOT_SINE, n], rays[3, n] * work[_COSINE, n]
        work[LENGTH, n], work[FACTOR, n] = r, rays[3, n]
    add_line_integrals(table, work, out)


@compiled
def point_with_rays(table: Array, ray: Array, rays: Array, work: Array, out: Array) -> None:
    """out[n] = that of ρ at the end of `ray` and the attenuation along ray n, in θλ. Takes the table of c."""
    _angles(ray, rays, len(out), work)
    r, root = ray[3], ray[4]
    for n in range(len(out)):
        work[ROOT_MISS, n], work[FOOT, n] = min(root * work[_ROOT_SINE, n], 1.0), r * work[_COSINE, n]
        work[LENGTH, n], work[FACTOR, n], out[n] = rays[3, n], 1.0, 0.0
    add_line_integrals(table, work, out)


@inlined
def _angles(ray: Array, rays: Array, count: int, work: Array) -> None:
    x, y, z = ray[0], ray[1], ray[2]
    for n in range(count):
        chord = (rays[0, n] - x) ** 2 + (rays[1, n] - y) ** 2 + (rays[2, n] - z) ** 2
        work[_COSINE, n] = 1 - chord / 2
        work[_ROOT_SINE, n] = math.sqrt(math.sqrt(max(chord * (1 - chord / 4), 0.0)))


@compiled
def _fill_rows(table: Array, ends: Array, integrated: bool, rays: Array, diagonal: int, out: Array) -> None:
    """Row m of `out`, up to column m + diagonal, for the point or the sightline that ends[:, m] gives."""
    work = np.empty((WORK_ROWS, out.shape[1]))
    for m in range(len(out)):
        if integrated:
            ray_with_rays(table, ends[:, m], rays, work, out[m, : m + diagonal + 1])
        else:
            point_with_rays(table, ends[:, m], rays, work, out[m, : m + diagonal + 1])


@compiled
def _fill(start: int, stop: int, rays: Array, table: Array, out: Array) -> None:
    work = np.empty((WORK_ROWS, stop))
    for m in range(start, stop):
        ray_with_rays(table, rays[:, m], rays, work, out[m, : m + 1])
    for n in range(stop):
        for m in range(max(start, n), stop):
            out[n, m] = out[m, n]
