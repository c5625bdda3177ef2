"""The prior's correlation c / θ, written so that a loop over it runs in vector registers.

A call to sin, cos or pow, or a branch, would make the loop take one value at a time, ten times slower.
"""

import math

import numpy as np

from dustmpi.runtime.compiled import inlined
from dustmpi.runtime.polynomial import polynomial
from dustmpi.units import Array

# With u = 1 − t, the bracket is sin(πu)/π − u cos(πu) = u³ P(u²). P is a short Chebyshev fit to its
# Taylor series, good to 1e-13.
_SERIES = np.polynomial.Polynomial(
    [(-1) ** (k + 1) * 2 * k * math.pi ** (2 * k) / math.factorial(2 * k + 1) for k in range(1, 20)]
)
_FIT = np.polynomial.Chebyshev.interpolate(_SERIES, 8, domain=[0, 1])  # type: ignore[arg-type]
_bracket = polynomial(list(_FIT.convert(kind=np.polynomial.Polynomial).coef))
_log2 = polynomial([2 / math.log(2) / k for k in range(1, 18, 2)])  # of (1 + s)/(1 − s), over s, in s²
_exp2 = polynomial([math.log(2) ** k / math.factorial(k) for k in range(12)])
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))


@inlined
def _power(t: float, alpha: float) -> float:
    """t^α for 0 ≤ t ≤ 1, as 2^(α log2 t), taking exponents straight from the bits."""
    bits = np.float64(max(t, 1e-150)).view(np.int64)
    exponent = (bits - _SQRT_HALF_BITS) >> 52
    mantissa = np.int64(bits - (exponent << 52)).view(np.float64)  # between √½ and √2
    s = (mantissa - 1) / (mantissa + 1)
    log = alpha * (float(np.int32(exponent)) + s * _log2(s * s))
    whole = np.floor(log + 0.5)
    scale = np.int64((np.int64(np.int32(whole)) + 1023) << 52).view(np.float64)
    return _exp2(log - whole) * scale if t > 0 else 0.0


@inlined
def _correlation(t: float, t_to_alpha: float) -> float:
    u, base = 1 - t, 1 + t_to_alpha
    return u * u * u * _bracket(u * u) / (base * base * base)


@inlined
def _reach(tile: Array, lane: int, x: float, y: float, z: float) -> float:
    dx, dy, dz = tile[0, lane] - x, tile[1, lane] - y, tile[2, lane] - z
    return math.sqrt(min(dx * dx + dy * dy + dz * dz, 1.0))


@inlined
def add_correlations(
    total: Array, tile: Array, x: float, y: float, z: float, weight: float, alpha: float
) -> None:
    """Add weight × c/θ between (x, y, z) and each point of `tile`, (3, n), all in units of λ."""
    if alpha == 1:
        for lane in range(len(total)):
            t = _reach(tile, lane, x, y, z)
            total[lane] += weight * _correlation(t, t)
    else:
        for lane in range(len(total)):
            t = _reach(tile, lane, x, y, z)
            total[lane] += weight * _correlation(t, _power(t, alpha))
