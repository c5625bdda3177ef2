"""The noise of a sound star, of which two parts depend on the dust along its own sightline."""

from dataclasses import dataclass

import numpy as np

from dustmpi.cells.grid import SMEAR_REACH
from dustmpi.cells.stencil import interpolation
from dustmpi.model.lognormal import PositiveModel, UncertainStars
from dustmpi.solvers.positive.linearised import LinearisedSystem, smear_of
from dustmpi.units import MAG_PER_ATTENUATION, Array, distance_of

# What the lattice misses averages out along a ray as if it came in pieces of this many spacings. It is that
# short because the nodes adapt to take up the rest. Measured on draws from the prior, on a finer lattice.
SUBGRID_LENGTH = 0.15
_PIECES = 6  # of the range of a star's possible distances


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


def possible_distances(count: int) -> tuple[Array, Array]:
    """Even steps through a star's range of distances, in standard deviations, and the chance of each."""
    offsets = (2 * np.arange(count) + 1) / count - 1
    chances = (1 - offsets**2) / np.sum(1 - offsets**2)
    return offsets / np.sqrt(chances @ offsets**2), chances


class LocalNoise:
    """Finds the `NoiseTerms` in the current map. Collective."""

    def __init__(self, stars: UncertainStars, system: LinearisedSystem) -> None:
        self._catalogue = stars.noise
        self._system = system
        mine = stars.select(system.rows)
        smear = smear_of(mine.xyz, mine.distance_error)
        self._uncertain = smear > 0
        offsets, self._chances = possible_distances(_PIECES)
        middles = (offsets[1:] + offsets[:-1]) / 2
        assert middles.max() < SMEAR_REACH  # so they are among G's nodes
        xyz, smear = mine.xyz[self._uncertain], smear[self._uncertain]
        stretch = 1 + (smear / distance_of(xyz))[:, None] * middles
        points = (xyz[:, None] * stretch[..., None]).reshape(-1, 3)
        self._at_middles = interpolation(points / system.spacing, system.nodes)
        self._steps = smear * (offsets[1] - offsets[0])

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
        gains = (self._at_middles @ density).reshape(-1, _PIECES - 1) * self._steps[:, None]
        attenuation = np.cumsum(np.pad(gains, ((0, 0), (1, 0))), axis=1)
        variance = np.zeros(len(self._uncertain))
        variance[self._uncertain] = (
            attenuation - (attenuation @ self._chances)[:, None]
        ) ** 2 @ self._chances
        return variance
