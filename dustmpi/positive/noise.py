"""The two parts of V that depend on the dust along a star's sightline: distance errors and the sub-grid."""

from dustmpi.model.distance_errors import variance_over_positions
from dustmpi.model.likelihood import Noise
from dustmpi.positive.linearised import LinearisedSystem
from dustmpi.positive.model import PositiveModel
from dustmpi.units import Array


def missed_variance(subgrid_variance: float, spacing: float, integral_of_square: Array) -> Array:
    """τ h ∫ d²: that of an attenuation, from a variance τ of ln ρ that is finer than the spacing h."""
    return subgrid_variance * spacing * integral_of_square


def local_noise(model: PositiveModel, system: LinearisedSystem, density: Array) -> Noise:
    """In a column of densities. Collective."""
    stars = system.stars.own
    over_distances: Array | float = 0.0
    if stars.distance_error is not None:
        over_distances = variance_over_positions(system.integrals.at_each_distance(density))
    squares = system.integrate(density**2)[:, 0].astype(float).clip(0)  # a fan has some negative weights
    missed = missed_variance(model.prior.subgrid_variance, system.lattice.spacing, squares)
    return model.likelihood.noise(stars, over_distances, missed)
