"""The noise of a sound star, of which two parts depend on the dust along its own sightline."""

from dataclasses import dataclass

from dustmpi.model.lognormal import PositiveModel
from dustmpi.positive.linearised import LinearisedSystem
from dustmpi.units import MAG_PER_ATTENUATION, Array

# What the lattice misses averages out along a ray as if it came in pieces of this many spacings. It is that
# short because the nodes adapt to take up the rest. The value is an estimate.
SUBGRID_LENGTH = 0.1


@dataclass(frozen=True)
class NoiseTerms:
    """Variances of the attenuation, for each star."""

    catalogue: Array
    scatter: float
    subgrid: Array
    distance: Array

    @property
    def total(self) -> Array:
        return self.catalogue + self.scatter + self.subgrid + self.distance


def subgrid_noise(variance: float, spacing: float, integral_of_square: Array) -> Array:
    """What a `variance` of ln ρ finer than the lattice adds to an attenuation, given ∫ d² along its ray."""
    return variance * SUBGRID_LENGTH * spacing * integral_of_square


def local_noise(
    model: PositiveModel, catalogue: Array, system: LinearisedSystem, density: Array
) -> NoiseTerms:
    """The terms in a column of densities. Collective."""
    squares = system.integrate(density**2)[:, 0].astype(float).clip(0)  # a fan has some negative weights
    return NoiseTerms(
        catalogue,
        (model.scatter / MAG_PER_ATTENUATION) ** 2,
        subgrid_noise(model.prior.subgrid_variance, system.spacing, squares),
        system.variance_over_distances(density),
    )
