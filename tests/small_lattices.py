"""Lattices with a spacing of 1."""

import numpy as np

from dustmpi.lattice.keys import keys_of
from dustmpi.lattice.lattice import Lattice


def lattice_of(indices, spacing=1.0):
    return Lattice.of(spacing, keys_of(*indices.T))


def scattered(seed, count, reach):
    return np.random.default_rng(seed).integers(-reach, reach + 1, (count, 3))
