"""A catalogue that cannot go below some value: finding that floor, and what a star on it says.

Such a star is an upper limit. Its likelihood is Φ(z), where z = (floor − prediction) / σ, and in what follows
λ = φ(z) / Φ(z).
"""

import math

import numpy as np
from scipy.special import erfcx, log_ndtr, ndtri_exp

from dustmpi.model.systematics import NO_FLOOR
from dustmpi.model.white_noise import white_noise
from dustmpi.units import Array

_LEAST_SHARE = 0.01  # of the stars, in a pile
_SIGNIFICANT = 3.0  # σ, by which a pile outnumbers the stars just above it
_SOFT_WIDTH = 0.5  # in typical errors: the medians of posteriors that end at 0 pile up just above it
_Z_RANGE = -100.0, 3.0  # Below, z + λ is lost in rounding. Above, a limit has next to no weight.


def find_floor(extinction: Array, error: Array) -> float:
    """The top of a pile of values at a catalogue's minimum, where noise would have thinned them out."""
    values = np.unique(extinction)
    if len(values) < 2:
        return NO_FLOOR
    step = values[1] - values[0]  # so that values which are merely rounded make no pile
    for width in step, step * math.ceil(_SOFT_WIDTH * np.median(error) / step):
        places = (extinction - values[0] + step / 2) // width
        pile, above = np.count_nonzero(places == 0), np.count_nonzero(places == 1)
        if pile >= _LEAST_SHARE * len(extinction) and pile - above > _SIGNIFICANT * math.sqrt(pile + above):
            return float(extinction[places == 0].max())
    return NO_FLOOR


def equivalent_measurement(residual: Array, variance: Array) -> tuple[Array, Array]:
    """The residual and the variance of a Gaussian whose ln has the slope and the curvature of ln Φ."""
    sigma = np.sqrt(variance)
    z = (residual / sigma).clip(*_Z_RANGE)
    ratio = _mills_ratio(z)
    return np.minimum(-sigma / (z + ratio), residual), variance / (ratio * (z + ratio))


def expected_residual(residual: Array, variance: Array) -> Array:
    """The mean of the residuals that are at most this one: −σλ."""
    return -np.sqrt(variance) * _mills_ratio(residual / np.sqrt(variance))


def drawn_residual(residual: Array, variance: Array, rows: Array) -> Array:
    """One of those, at random, for the stars of these `rows` (Dunn & Smyth 1996).

    If the model is right, it is distributed as the residual would have been without the floor.
    """
    chance = log_ndtr(white_noise(rows, 0, "below the floor", range(1))[:, 0])
    return np.sqrt(variance) * ndtri_exp(chance + log_ndtr(residual / np.sqrt(variance)))


def _mills_ratio(z: Array) -> Array:
    return math.sqrt(2 / math.pi) / erfcx(-z / math.sqrt(2))
