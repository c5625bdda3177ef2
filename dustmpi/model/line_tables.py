"""Tables of a radial function's integral along a straight line, in units of λ and θ.

Such an integral depends on two numbers: how far the line misses the centre, and how far it goes from its
closest approach. A table holds a bicubic for each of its cells, which keeps it small enough for the cache.
It is good to about 1e-6 of its largest value.
"""

import math
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial.polynomial import polyval

from dustmpi.model.kernel import Kernel
from dustmpi.runtime.compiled import compiled, inlined
from dustmpi.runtime.lanes import exactly, load, store
from dustmpi.runtime.polynomial import polynomial
from dustmpi.units import Array

_CELLS = 96  # along each side: rows are even in √(miss distance), and columns in length / (length + _KNEE)
_KNEE = 0.3
_NODES = 3 * _CELLS  # steps along each side, at which the bicubics are exact
_PROFILE_STEPS = 2**14
_PROFILE_RADII = np.linspace(0, 1, _PROFILE_STEPS + 1) ** 2
_CUBIC = exactly(4)


@lru_cache(maxsize=8)
def sightline_table(alpha: float, blur: float = 0.0) -> Array:
    """Of H(s) = s⁻² ∫₀ˢ c(u) u du. `blur`, in λ, first smooths c with a Gaussian, as a grid does."""
    s = _PROFILE_RADII
    middle = np.sqrt((s[1:] ** 2 + s[:-1] ** 2) / 2)
    correlation = _blurred(alpha, blur, middle)
    moment = np.cumsum(correlation * np.diff(s**2) / 2)
    return _table(np.concatenate([correlation[:1] / 2, moment / s[1:] ** 2]))


@lru_cache(maxsize=8)
def point_table(alpha: float, blur: float = 0.0) -> Array:
    """Of c."""
    return _table(np.append(_blurred(alpha, blur, _PROFILE_RADII[:-1]), 0.0))


def through_centre(table: Array, length: Array) -> Array:
    """The integrals from the centre outward."""
    across = _CELLS * length / (length + _KNEE)
    column = np.minimum(across.astype(int), _CELLS - 1)
    return polyval(across - column, table[:-1].reshape(-1, 4, 4)[:, 0].T[:, column], tensor=False)


def _blurred(alpha: float, blur: float, s: Array) -> Array:
    """In three dimensions, blurring c(s) is blurring the odd function s c(s) in one."""
    if not blur:
        return Kernel(1, 1, alpha).covariance(s)
    step = 2**-13
    line = np.arange(-2, 2, step) + step / 2
    damping = np.exp(-0.5 * (2 * np.pi * blur * np.fft.rfftfreq(len(line), step)) ** 2)
    odd = np.fft.irfft(np.fft.rfft(line * Kernel(1, 1, alpha).covariance(np.abs(line))) * damping)
    return np.interp(s, line, odd / line)


def _table(profile: Array) -> Array:
    """The 4 × 4 coefficients of each cell in turn, and last the function's value at λ.

    The function is given at even steps of √s up to 1, and falls as the inverse square beyond.
    """
    to_powers = np.linalg.inv(np.vander(np.linspace(0, 1, 4), increasing=True))
    cells = sliding_window_view(_integrals_at_nodes(profile), (4, 4))[::3, ::3]
    return np.append(cells.reshape(-1, 16) @ np.kron(to_powers, to_powers).T, profile[-1])


@compiled
def _integrals_at_nodes(profile: Array) -> Array:
    integrals = np.zeros((_NODES + 1, _NODES + 1))
    for i in range(_NODES + 1):
        miss = (i / _NODES) ** 2
        for j in range(_NODES):
            step = 0.0
            for node, weight in (-math.sqrt(0.15), 5 / 18), (0.0, 8 / 18), (math.sqrt(0.15), 5 / 18):  # Gauss
                v = (j + 0.5 + node) / _NODES
                squared = miss**2 + (_KNEE * v / (1 - v)) ** 2
                place = min(math.sqrt(math.sqrt(squared)), 1.0) * _PROFILE_STEPS
                k = min(int(place), _PROFILE_STEPS - 1)
                value = (profile[k] + (place - k) * (profile[k + 1] - profile[k])) / max(squared, 1.0)
                step += weight * value * _KNEE / (1 - v) ** 2 / _NODES
            integrals[i, j + 1] = integrals[i, j] + step
    return integrals


# Look-ups go many at a time, in short passes over the rows of a work array, so that each pass vectorises.
# A line comes closest to the centre, ROOT_MISS², after FOOT of its LENGTH. The caller fills the first rows.
ROOT_MISS, FOOT, LENGTH, FACTOR, _PLACE, _DOWN, _ACROSS, _SIGNED_FACTOR, _CUBICS = range(9)
TABLE_ROWS = _CUBICS + 4


@inlined
def add_line_integrals(table: Array, work: Array, out: Array) -> None:
    """Add FACTOR times the integral along each line."""
    flat, first = work.reshape(-1), _CUBICS * work.shape[1]
    cubics = flat[first:]
    for share in (0.0, 1.0):  # from the closest approach back to the start, then on to the end
        for n in range(len(out)):
            length = share * work[LENGTH, n] + (1 - 2 * share) * work[FOOT, n]
            down, across = min(work[ROOT_MISS, n], 1.0) * _CELLS, _CELLS * abs(length) / (abs(length) + _KNEE)
            i, j = min(np.floor(down), _CELLS - 1), min(np.floor(across), _CELLS - 1)
            work[_PLACE, n], work[_DOWN, n], work[_ACROSS, n] = 16 * (i * _CELLS + j), down - i, across - j
            factor = work[FACTOR, n] if work[ROOT_MISS, n] <= 1 else 0.0
            work[_SIGNED_FACTOR, n] = math.copysign(factor, length)
        for n in range(len(out)):
            at, down = int(work[_PLACE, n]), work[_DOWN, n]
            cubic = load(table, at + 8, _CUBIC) + down * load(table, at + 12, _CUBIC)
            cubic = load(table, at, _CUBIC) + down * (load(table, at + 4, _CUBIC) + down * cubic)
            store(flat, first + 4 * n, _CUBIC, cubic)
        for n in range(len(out)):
            across = work[_ACROSS, n]
            value = cubics[4 * n + 1] + across * (cubics[4 * n + 2] + across * cubics[4 * n + 3])
            out[n] += work[_SIGNED_FACTOR, n] * (cubics[4 * n] + across * value)
    _add_far_lines(table[-1], work, out)


@inlined
def _add_far_lines(at_one: float, work: Array, out: Array) -> None:
    """Those that miss by over λ, where the function is `at_one` over the squared distance."""
    far = 0
    for n in range(len(out)):
        far += work[ROOT_MISS, n] > 1
    for n in range(len(out) if far else 0):
        miss, foot, length = max(work[ROOT_MISS, n], 1.0) ** 2, work[FOOT, n], work[LENGTH, n]
        angle = _arc_tangent(length * miss, miss * miss - foot * (length - foot))
        value = work[FACTOR, n] * at_one * angle / miss
        out[n] += value if work[ROOT_MISS, n] > 1 else 0.0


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
