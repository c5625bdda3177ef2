"""A constant c in all the attenuations, which the map itself takes to be 0.

With a prior of the usual size c₀, its precision is p = 1ᵀK⁻¹1 + c₀⁻², and its mean 1ᵀK⁻¹y / p. That is rough:
the linearised problem lets the dust in front of the nearest stars go below zero.
"""

import numpy as np

from dustmpi.positive.linearised import LinearisedSystem
from dustmpi.units import MAG_PER_ATTENUATION, Array

_USUAL = 0.05  # mag rms, in published catalogues
_MISFIT = 1e-4  # of the χ² of a constant, that its solve may leave


def zero_point(system: LinearisedSystem, weights: Array) -> tuple[float, float]:
    """Its mean and its error in mag, given K⁻¹y as a column. Collective."""
    usual = (MAG_PER_ATTENUATION / _USUAL) ** 2
    # The error of 1ᵀK⁻¹1 is then about rᵀK⁻¹r, which is far less than rᵀV⁻¹r.
    solved = system.solve(np.ones_like(weights), None, _MISFIT * system.stars.mean(1 / system.noise))
    precision = max(float(system.stars.total(solved[:, 0].astype(float))), 0) + usual
    mean = float(system.stars.total(weights[:, 0])) / precision
    return MAG_PER_ATTENUATION * mean, MAG_PER_ATTENUATION * precision**-0.5
