"""Covariances of exact line integrals: the limit of small cells, at a cost that no cell size changes.

Two sightlines of lengths r₁ and r₂ span a parallelogram of separations. Cut into two triangles at the Sun,
its integral of c needs only H(s) = s⁻² ∫₀ˢ c(u) u du along the far edge of each:

    K = r₁ ∫ H(|x₁ − x|) along sightline 2  +  r₂ ∫ H(|x₂ − x|) along sightline 1

An integral along a straight line depends on two numbers: how far the line passes from the point, and how far
along it one goes. So one 2-D table of H gives K, and one of c gives q. Tables are in units of λ and θ, and
are good to about 1e-6 of the largest value.
"""

import math
from functools import lru_cache

import numpy as np
from scipy.linalg import lapack

from dustmpi.model.kernel import Kernel
from dustmpi.runtime.compiled import compiled, in_threads, inlined
from dustmpi.runtime.polynomial import polynomial
from dustmpi.units import Array, distance_of

_STEPS = 768  # table rows are even in √(miss distance), and columns in length / (length + _KNEE)
_KNEE = 0.3
_PROFILE_STEPS = 2**14
_PROFILE_RADII = np.linspace(0, 1, _PROFILE_STEPS + 1) ** 2

# A star's noise must be at least this share of its signal's variance, to outweigh the table's error.
JITTER = 2e-6


@lru_cache(maxsize=8)
def sightline_table(alpha: float, blur: float = 0.0) -> Array:
    """Line integrals of H. The last row holds H(1), which gives H beyond λ.

    `blur`, in λ, first smooths c with a Gaussian of that width, as interpolation on a grid does.
    """
    s = _PROFILE_RADII
    middle = np.sqrt((s[1:] ** 2 + s[:-1] ** 2) / 2)
    correlation = _blurred(alpha, blur, middle)
    moment = np.cumsum(correlation * np.diff(s**2) / 2)
    table = _line_integrals(np.concatenate([correlation[:1] / 2, moment / s[1:] ** 2]))
    table[-1] = moment[-1]
    return table


@lru_cache(maxsize=8)
def point_table(alpha: float, blur: float = 0.0) -> Array:
    """Line integrals of c."""
    return _line_integrals(np.append(_blurred(alpha, blur, _PROFILE_RADII[:-1]), 0.0))


def _blurred(alpha: float, blur: float, s: Array) -> Array:
    """In three dimensions, blurring c(s) is blurring the odd function s c(s) in one."""
    if not blur:
        return Kernel(1, 1, alpha).covariance(s)
    step = 2**-13
    line = np.arange(-2, 2, step) + step / 2
    damping = np.exp(-0.5 * (2 * np.pi * blur * np.fft.rfftfreq(len(line), step)) ** 2)
    odd = np.fft.irfft(np.fft.rfft(line * Kernel(1, 1, alpha).covariance(np.abs(line))) * damping)
    return np.interp(s, line, odd / line)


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


def covariances(kernel: Kernel, xyz: Array, stars: Array, *, integrated: bool, blur: float = 0.0) -> Array:
    """The rows q, (M, N), of the density at `xyz` or of its integral to there. `blur` is in λ."""
    # Cells blur one side only of a density's q, which halves the variance of the blur.
    table = sightline_table(kernel.alpha, blur) if integrated else point_table(kernel.alpha, blur / 2**0.5)
    q = np.empty((len(xyz), len(stars)))
    fill_rows(table, as_rays(kernel, xyz), integrated, as_rays(kernel, stars), len(stars), q)
    q *= kernel.variance * kernel.scale_length ** (1 + integrated)
    return q


def factored_covariance(kernel: Kernel, stars: Array, noise: Array, blur: float = 0.0) -> Array:
    """The lower Cholesky factor of K, for a few stars. `blur` is in λ."""
    rays = as_rays(kernel, stars)
    matrix = np.zeros((len(stars), len(stars)))
    fill_rows(sightline_table(kernel.alpha, blur), rays, True, rays, 0, matrix)
    matrix *= kernel.variance * kernel.scale_length**2
    signal, share = matrix.diagonal().copy(), JITTER
    while True:  # only α near 2, where the kernel is not a covariance, takes a second turn
        np.fill_diagonal(matrix, signal + np.maximum(noise, share * signal))
        upper, failed = lapack.dpotrf(matrix.T)
        if not failed:
            return upper.T
        share *= 10


def attenuation_variance(kernel: Kernel, length: Array, blur: float = 0.0) -> Array:
    """The prior variance of the attenuation over paths of these lengths, in pc."""
    scaled = np.abs(length) / kernel.scale_length
    along = np.interp(
        _STEPS * scaled / (scaled + _KNEE), np.arange(_STEPS + 2), sightline_table(kernel.alpha, blur)[0]
    )
    return 2 * kernel.variance * kernel.scale_length**2 * scaled * along


# The loops below take one ray against many, in short passes over rows of a work array. Each pass but the
# look-up itself then vectorises, which makes them four times as fast as one pair at a time.
WORK_ROWS = 9
_COSINE, _ROOT_SINE, _ROOT_MISS, _FOOT, _LENGTH, _FACTOR, _PLACE, _DOWN, _ACROSS = range(WORK_ROWS)


@compiled
def ray_with_rays(table: Array, ray: Array, rays: Array, work: Array, out: Array) -> None:
    """out[n] = the covariance of the attenuations along `ray` and ray n, in θλ². Takes the table of H."""
    _angles(ray, rays, len(out), work)
    r, root = ray[3], ray[4]
    for n in range(len(out)):
        work[_ROOT_MISS, n], work[_FOOT, n] = root * work[_ROOT_SINE, n], r * work[_COSINE, n]
        work[_LENGTH, n], work[_FACTOR, n], out[n] = rays[3, n], r, 0.0
    _add_line_integrals(table, work, out)
    for n in range(len(out)):
        work[_ROOT_MISS, n], work[_FOOT, n] = rays[4, n] * work[_ROOT_SINE, n], rays[3, n] * work[_COSINE, n]
        work[_LENGTH, n], work[_FACTOR, n] = r, rays[3, n]
    _add_line_integrals(table, work, out)


@compiled
def point_with_rays(table: Array, ray: Array, rays: Array, work: Array, out: Array) -> None:
    """out[n] = that of ρ at the end of `ray` and the attenuation along ray n, in θλ. Takes the table of c."""
    _angles(ray, rays, len(out), work)
    r, root = ray[3], ray[4]
    for n in range(len(out)):
        work[_ROOT_MISS, n], work[_FOOT, n] = min(root * work[_ROOT_SINE, n], 1.0), r * work[_COSINE, n]
        work[_LENGTH, n], work[_FACTOR, n], out[n] = rays[3, n], 1.0, 0.0
    _add_line_integrals(table, work, out)


@inlined
def _angles(ray: Array, rays: Array, count: int, work: Array) -> None:
    x, y, z = ray[0], ray[1], ray[2]
    for n in range(count):
        chord = (rays[0, n] - x) ** 2 + (rays[1, n] - y) ** 2 + (rays[2, n] - z) ** 2
        work[_COSINE, n] = 1 - chord / 2
        work[_ROOT_SINE, n] = math.sqrt(math.sqrt(max(chord * (1 - chord / 4), 0.0)))


@inlined
def _add_line_integrals(table: Array, work: Array, out: Array) -> None:
    """Add FACTOR × the integral along LENGTH of a line that comes closest, ROOT_MISS², after FOOT."""
    flat, one, row = table.reshape(-1), np.uint64(1), np.uint64(_STEPS + 2)  # unsigned: no test for negatives
    for share in (0.0, 1.0):  # from the closest approach back to the start, then on to the end
        for n in range(len(out)):
            length = share * work[_LENGTH, n] + (1 - 2 * share) * work[_FOOT, n]
            down, across = (
                min(work[_ROOT_MISS, n], 1.0) * _STEPS,
                _STEPS * abs(length) / (abs(length) + _KNEE),
            )
            i, j = np.floor(down), np.floor(across)
            work[_PLACE, n] = math.copysign(i * (_STEPS + 2) + j, length)
            work[_DOWN, n], work[_ACROSS, n] = down - i, across - j
        for n in range(len(out)):
            k = np.uint64(np.int64(abs(work[_PLACE, n])))
            near = flat[k] + work[_DOWN, n] * (flat[k + row] - flat[k])
            far = flat[k + one] + work[_DOWN, n] * (flat[k + row + one] - flat[k + one])
            value = math.copysign(work[_FACTOR, n], work[_PLACE, n]) * (
                near + work[_ACROSS, n] * (far - near)
            )
            out[n] += value if work[_ROOT_MISS, n] <= 1 else 0.0
    beyond, tail = 0, table[-1, 0]
    for n in range(len(out)):
        beyond += work[_ROOT_MISS, n] > 1
    for n in range(len(out) if beyond else 0):  # beyond λ, H falls as the inverse square
        miss, foot, length = max(work[_ROOT_MISS, n], 1.0) ** 2, work[_FOOT, n], work[_LENGTH, n]
        angle = _arc_tangent(length * miss, miss * miss - foot * (length - foot))
        value = work[_FACTOR, n] * tail * angle / miss
        out[n] += value if work[_ROOT_MISS, n] > 1 else 0.0


_ARC_TANGENT_SERIES = polynomial([(-1) ** k / (2 * k + 1) for k in range(14)])


@inlined
def _arc_tangent(y: float, x: float) -> float:
    """atan2 for y ≥ 0, to 1e-12. Unlike the library's, it vectorises."""
    small, large = min(y, abs(x)), max(y, abs(x))
    turned = small > (math.sqrt(2) - 1) * large  # by 45°, so that the series converges quickly
    tangent = (small - large if turned else small) / (small + large if turned else large)
    angle = tangent * _ARC_TANGENT_SERIES(tangent * tangent) + (math.pi / 4 if turned else 0.0)
    angle = math.pi / 2 - angle if y > abs(x) else angle
    return float(math.pi - angle if x < 0 else angle)


@compiled
def fill_rows(table: Array, ends: Array, integrated: bool, rays: Array, diagonal: int, out: Array) -> None:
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


@compiled
def _line_integrals(profile: Array) -> Array:
    """Tabulate a radial function, given at even steps of √s up to 1, and as an inverse square beyond."""
    table = np.zeros((_STEPS + 2, _STEPS + 2))
    for i in range(_STEPS + 1):
        miss = (i / _STEPS) ** 2
        for j in range(_STEPS):
            step = 0.0
            for node in (0.5 - 0.5 / math.sqrt(3), 0.5 + 0.5 / math.sqrt(3)):
                v = (j + node) / _STEPS
                squared = miss**2 + (_KNEE * v / (1 - v)) ** 2
                place = min(math.sqrt(math.sqrt(squared)), 1.0) * _PROFILE_STEPS
                k = min(int(place), _PROFILE_STEPS - 1)
                value = (profile[k] + (place - k) * (profile[k + 1] - profile[k])) / max(squared, 1.0)
                step += value * _KNEE / (1 - v) ** 2 / (2 * _STEPS)
            table[i, j + 1] = table[i, j] + step
        table[i, _STEPS + 1] = table[i, _STEPS]
    return table
