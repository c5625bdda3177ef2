"""Two round clouds in a thin disk, where Ophiuchus and Taurus are, and stars that crowd toward them."""

import numpy as np

from dustmpi import Catalog
from dustmpi.mocks import Mock, Truth
from dustmpi.mocks.truth import Clumps, Disk
from dustmpi.units import MAG_PER_ATTENUATION, to_cartesian

L, B, DISTANCES = np.array([353.0, 172.0]), np.array([17.0, -15.0]), np.array([135.0, 145.0])
WIDTHS, EXTINCTIONS = np.array([10.0, 14.0]), np.array([1.5, 0.8])  # pc and mag, through their centres
ERROR = 0.05  # mag


def positions(count, seed):
    """Two thirds lie within 20° or so of a cloud."""
    random = np.random.default_rng(seed)
    aims = np.vstack([to_cartesian(L, B, 6), np.zeros(3)])[np.arange(count) % 3]
    directions = aims + random.normal(size=(count, 3))
    return directions * (random.uniform(20, 320, count) / np.linalg.norm(directions, axis=1))[:, None]


def sky(stars=2400):
    peaks = EXTINCTIONS / MAG_PER_ATTENUATION / (np.sqrt(2 * np.pi) * WIDTHS)
    truth = Truth((Disk(2e-4, 3000, 120), Clumps(to_cartesian(L, B, DISTANCES), WIDTHS, peaks)))
    xyz = positions(stars, 0)
    extinction = MAG_PER_ATTENUATION * truth.attenuation(xyz) + np.random.default_rng(1).normal(
        0, ERROR, stars
    )
    return Mock(Catalog(xyz, extinction, np.full(stars, ERROR)), truth)
