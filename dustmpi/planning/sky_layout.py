"""Where a sky grid's pixels and shells go, given how many there are to be."""

import math

import numpy as np
from scipy.spatial import KDTree

from dustmpi.maps import healpix
from dustmpi.planning.survey import fair_sample
from dustmpi.runtime import limits
from dustmpi.units import Array, distance_of

_STARS_AT_ONCE = 2**20
_SAMPLE = 20_000  # stars, from which the gaps among them and the spread of their distances are judged
_NEIGHBOURS = 4  # a star with fewer within two pixels has gaps round it
_MOST_SHELLS = 1_000_000
_FLOOR_SHARE = 0.2  # of the shells, which ignore where the stars are

# The stars' distances are described at these quantiles, which are dense in the tails.
_TAIL = 2.0 ** -np.arange(5, 16)
_QUANTILES = np.unique([*_TAIL, *np.linspace(0, 1, 17), *(1 - _TAIL)])


def footprint_pixels(stars: Array, nside: int) -> Array:
    """The pixels that interpolation needs at the (N, 3) stars and in the gaps among them, ascending."""
    batches = (stars[start : start + _STARS_AT_ONCE] for start in range(0, len(stars), _STARS_AT_ONCE))
    pixels = [np.unique(healpix.bilinear_stencil(nside, batch)[0]) for batch in batches]
    # A star with few neighbours also takes the four pixels round it of a sky that is twice as coarse.
    sample = fair_sample(stars, _SAMPLE)
    directions = sample / distance_of(sample)[:, None]
    gaps, _ = KDTree(directions).query(directions, [_NEIGHBOURS + 1])
    lonely = sample[gaps[:, 0] > 2 * healpix.pixel_angle(nside)]
    if nside > 1:
        coarse, _ = healpix.bilinear_stencil(nside // 2, lonely)
        pixels.append(healpix.at_nside(coarse, nside // 2, nside))
    return _without_holes(np.unique(np.concatenate(pixels)), nside)


def _without_holes(pixels: Array, nside: int) -> Array:
    """With the pixels that most of their eight neighbours are among. Holes up to four pixels wide close."""
    for _ in range(3):
        around, counts = np.unique(healpix.neighbours(nside, pixels), return_counts=True)
        pixels = np.union1d(pixels, around[counts > 4])
    return pixels


def even_shells(stars: Array, spacing: float) -> Array:
    """The distances of shells `spacing` pc apart, out to the farthest star."""
    count = math.ceil(distance_of(stars).max() / spacing)
    limits.require(count, _MOST_SHELLS, "shells", "Raise --shell.")
    return spacing * np.arange(1, count + 1)


def graded_shells(stars: Array, count: int, scale_length: float) -> Array:
    """The distances of `count` shells that are closest where the stars are most, and end beyond them all.

    If the error between shells grows as their spacing, its rms over the stars is least when the shells'
    density goes as the cube root of the stars'. A share go instead by the logarithm of the distance, so that
    a foreground with no stars has some.
    """
    farthest = distance_of(stars).max()
    last = farthest + min(scale_length, farthest) / 4
    knots = np.array([0, *np.quantile(distance_of(fair_sample(stars, _SAMPLE)), _QUANTILES), last])
    shares = np.array([1 / len(stars), *np.diff(_QUANTILES), 1 / len(stars)])
    by_stars = np.append(0, np.cumsum(np.cbrt(shares * np.diff(knots) ** 2)))
    by_distance = np.log1p(knots / scale_length)
    measure = (1 - _FLOOR_SHARE) * by_stars / by_stars[-1] + _FLOOR_SHARE * by_distance / by_distance[-1]
    shells = np.interp(np.arange(1, count) / (count - 1), measure, knots)
    # Within the first shell a query takes the density as level, so that one is put close to the Sun.
    return np.append(min(shells[0], scale_length) / 4, shells)
