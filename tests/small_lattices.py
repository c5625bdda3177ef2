"""Lattices with a spacing of 1, and the positive model's covariance on a lattice."""

import numpy as np

from dustmpi.lattice.keys import keys_of
from dustmpi.lattice.lattice import Lattice
from dustmpi.lattice.levels import Restriction
from dustmpi.positive.covariance import MultiscaleCovariance, lattice_scales


def lattice_of(indices, spacing=1.0):
    return Lattice.of(spacing, keys_of(*indices.T))


def scattered(seed, count, reach):
    return np.random.default_rng(seed).integers(-reach, reach + 1, (count, 3))


def covariance_on(scope, prior, lattice):
    scales = lattice_scales(prior, lattice.spacing)
    return MultiscaleCovariance(scope, scales, Restriction(scope, lattice, scales[-1].level), lattice)
