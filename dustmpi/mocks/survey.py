"""A magnitude-limited survey: its stars are dense near the Sun, sparse far away, and few behind clouds."""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from numpy.random import Generator

from dustmpi.mocks.truth import Truth
from dustmpi.units import MAG_PER_ATTENUATION, Array, distance_of, to_cartesian

REACH = 1200.0  # pc
SHELLS = 80.0, 200.0, 400.0, 700.0, 1100.0  # pc: the edges of those in which a map is scored

# For bins of one absolute magnitude: the middle, the stars in 10⁴ pc³ of the plane, their scale height in pc.
_POPULATIONS = (
    (-2, 0.1, 90),
    (-1, 0.3, 150),
    (0, 1.5, 250),
    (1, 4, 250),
    (2, 5, 150),
    (3, 12, 200),
    (4, 23, 260),
    (5, 32, 300),
    (6, 35, 300),
    (7, 30, 300),
    (8, 40, 300),
    (9, 60, 300),
    (10, 90, 300),
    (11, 110, 300),
    (12, 100, 300),
)
_BAND_RATIO = 0.85  # of the extinction in the band of the limit, to the catalogue's
_TESTED_PER_SHELL, _TESTED_HEIGHT = 3000, 150.0
_STARS_AT_ONCE = 2**20


def seen_stars(random: Generator, limit: float, truth: Truth) -> Array:
    """The positions of those that are brighter than the `limit` after their extinction, in random order."""
    seen = []
    for xyz, absolute in _stars(random, limit):
        margin = limit - absolute - 5 * np.log10(distance_of(xyz) / 10)
        bright = (margin > 0) & (distance_of(xyz) < REACH)
        dimming = _BAND_RATIO * MAG_PER_ATTENUATION * truth.attenuation(xyz[bright])
        seen.append(xyz[bright][dimming < margin[bright]])
    return random.permutation(np.vstack([np.empty((0, 3)), *seen]))


def _stars(random: Generator, limit: float) -> Iterator[tuple[Array, Array]]:
    """Positions and absolute magnitudes, in a cylinder that holds all of a bin's stars that may be seen."""
    for magnitude, number, height in _POPULATIONS:
        radius = min(REACH, 10 ** (1 + (limit - magnitude + 0.5) / 5))
        inside = -math.expm1(-radius / height)  # the share of a column of stars
        total = random.poisson(number * 1e-4 * math.pi * radius**2 * 2 * height * inside)
        for start in range(0, total, _STARS_AT_ONCE):
            count = min(_STARS_AT_ONCE, total - start)
            xyz = to_cartesian(random.uniform(0, 360, count), 0, radius * np.sqrt(random.random(count)))
            xyz[:, 2] = height * np.log1p(-inside * random.random(count)) * random.choice([-1, 1], count)
            yield xyz, magnitude + random.uniform(-0.5, 0.5, count)


def positions_in_shells(random: Generator) -> Array:
    """As many in each shell, evenly in its volume near the plane."""
    shells = []
    for near, far in pairwise(SHELLS):
        xyz = random.uniform(-1, 1, (4 * _TESTED_PER_SHELL, 3)) * [far, far, _TESTED_HEIGHT]
        shells.append(xyz[(distance_of(xyz) > near) & (distance_of(xyz) < far)][:_TESTED_PER_SHELL])
    return np.vstack(shells)
