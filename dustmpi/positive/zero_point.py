"""A constant c in all the attenuations, which the map itself takes to be 0.

With a prior of the usual size c₀, its precision is p = 1ᵀK⁻¹1 + c₀⁻², and its mean 1ᵀK⁻¹y / p. That is rough:
the linearised problem lets the dust in front of the nearest stars go below zero.
"""

import numpy as np

from dustmpi.positive.linearised import LinearisedSystem
from dustmpi.units import MAG_PER_ATTENUATION, Array

_USUAL = 0.05  # mag rms, in published catalogues


def zero_point(system: LinearisedSystem, weights: Array) -> tuple[float, float]:
    """Its mean and its error in mag, given K⁻¹y as a column. Collective."""
    precision = system.inverse_products(np.ones_like(weights), error=0.1).item()
    precision += (MAG_PER_ATTENUATION / _USUAL) ** 2
    mean = system.stars.total(weights[:, 0]) / precision
    return MAG_PER_ATTENUATION * mean, MAG_PER_ATTENUATION * precision**-0.5
