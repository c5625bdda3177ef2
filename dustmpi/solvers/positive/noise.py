"""The noise of a sound star, of which two parts depend on the dust along its own sightline."""

from dataclasses import dataclass

import numpy as np

from dustmpi.cells.stencil import interpolation
from dustmpi.model.lognormal import DISTANCE_CHANCES, DISTANCE_OFFSETS, PositiveModel, UncertainStars
from dustmpi.solvers.positive.linearised import LinearisedSystem
from dustmpi.units import MAG_PER_ATTENUATION, Array

# What the lattice misses averages out along a ray as if it came in pieces of this many spacings. It is that
# short because the nodes adapt to take up the rest. The value is an estimate.
SUBGRID_LENGTH = 0.15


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


class LocalNoise:
    """Finds the `NoiseTerms` in the current map. Collective."""

    def __init__(self, model: PositiveModel, stars: UncertainStars, system: LinearisedSystem) -> None:
        self._catalogue = (
            stars.noise - (model.scatter / MAG_PER_ATTENUATION) ** 2
        )  # as a fit changes the scatter
        self._system = system
        self._uncertain = stars.smear[system.rows] > 0
        mine = stars.select(system.rows).select(self._uncertain)
        ends, _ = mine.possible_positions()
        middles = np.swapaxes(ends[1:] + ends[:-1], 0, 1) / 2
        self._at_middles = interpolation(middles.reshape(-1, 3) / system.spacing, system.nodes)
        self._steps = mine.smear * (DISTANCE_OFFSETS[1] - DISTANCE_OFFSETS[0])

    def terms(self, model: PositiveModel, density: Array) -> NoiseTerms:
        system = self._system
        squares = system.integrate(density**2)[:, 0].astype(float)
        return NoiseTerms(
            self._catalogue,
            (model.scatter / MAG_PER_ATTENUATION) ** 2,
            subgrid_noise(model.prior.subgrid_variance, system.spacing, squares),
            system.team.concatenate(self._over_distances(density)),
        )

    def _over_distances(self, density: Array) -> Array:
        """The variance of the map's attenuation over each star's possible distances."""
        gains = (self._at_middles @ density).reshape(-1, len(DISTANCE_OFFSETS) - 1) * self._steps[:, None]
        attenuation = np.cumsum(np.pad(gains, ((0, 0), (1, 0))), axis=1)
        variance = np.zeros(len(self._uncertain))
        variance[self._uncertain] = (
            attenuation - (attenuation @ DISTANCE_CHANCES)[:, None]
        ) ** 2 @ DISTANCE_CHANCES
        return variance
