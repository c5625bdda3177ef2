"""G for the positive model, whose rows are averaged over each star's possible distances."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import cast

import numpy as np

from dustmpi.gaussian.cells.grid import GridCells, entries_per_ray
from dustmpi.gaussian.iterative.operator import Integrals
from dustmpi.lattice.fan import Fan, fan_points
from dustmpi.lattice.stencil import interpolation, nodes_at
from dustmpi.linalg.matrices import DistributedCsr
from dustmpi.model.kernel import Kernel
from dustmpi.model.lognormal import DISTANCE_CHANCES, DISTANCE_OFFSETS, UncertainStars
from dustmpi.runtime import rates
from dustmpi.runtime.petsc import PetscScope
from dustmpi.runtime.shared import Shared
from dustmpi.units import Array

# A fan takes as long as this many entries of a stored G, for each of its points and for each end of a ray.
_ENTRIES_PER_FAN_POINT = 12.0
_ENTRIES_PER_END = 20.0
_ENTRY_BYTES = rates.SPARSE_ENTRY_BYTES + 12  # with its copies in single precision
_END_BYTES = 120  # its place in the fan, and its row of a block
_SAMPLE = 100_000  # stars, from which the form is chosen


@dataclass(frozen=True)
class IntegrationWork:
    """Of the quicker form of G."""

    by_fan: bool
    entries: float  # of a stored G whose product takes as long
    bytes: float


def integration_work(sample: UncertainStars, count: int, spacing: float) -> IntegrationWork:
    """For `count` stars like these."""
    entries = count * entries_per_ray(sample.xyz, spacing)
    ends = count * (len(DISTANCE_OFFSETS) if sample.distance_error.any() else 1)
    by_fan = _ENTRIES_PER_FAN_POINT * fan_points(sample.xyz, spacing, entries) + _ENTRIES_PER_END * ends
    if by_fan < entries:
        return IntegrationWork(by_fan=True, entries=by_fan, bytes=_END_BYTES * ends)
    return IntegrationWork(by_fan=False, entries=entries, bytes=_ENTRY_BYTES * entries)


def averaged_integrals(
    scope: PetscScope, stars: Shared[UncertainStars], spacing: float
) -> "AveragedIntegrals":
    """In the quicker form. Collective."""
    work = integration_work(stars.sample(_SAMPLE), len(stars), spacing)
    return (FanIntegrals if work.by_fan else StoredIntegrals)(scope, stars.own, spacing)


class AveragedIntegrals(Integrals, ABC):
    def variance_over_distances(self, density: Array) -> Array:
        """Of the attenuation of this rank's stars, in a column of densities at all the nodes. Collective."""
        attenuation = self._at_each_distance(density)
        return (attenuation - (attenuation @ DISTANCE_CHANCES)[:, None]) ** 2 @ DISTANCE_CHANCES

    @abstractmethod
    def _at_each_distance(self, density: Array) -> Array:
        """(stars, distances): the attenuations, but for a constant in each row."""


class StoredIntegrals(AveragedIntegrals):
    def __init__(self, scope: PetscScope, stars: UncertainStars, spacing: float) -> None:
        super().__init__(scope, GridCells(Kernel(spacing, 1), stars.xyz, spacing, stars.smear), stored=True)
        cast(DistributedCsr, self._matrix).keep_single_copies()
        self._uncertain = stars.smear > 0
        uncertain = stars.select(self._uncertain)
        ends, _ = uncertain.possible_positions()
        middles = np.swapaxes(ends[1:] + ends[:-1], 0, 1) / 2
        self._at_middles = interpolation(middles.reshape(-1, 3) / spacing, nodes_at(self.xyz, spacing))
        self._steps = uncertain.smear * (DISTANCE_OFFSETS[1] - DISTANCE_OFFSETS[0])

    def _at_each_distance(self, density: Array) -> Array:
        gains = (self._at_middles @ density).reshape(-1, len(DISTANCE_OFFSETS) - 1) * self._steps[:, None]
        attenuation = np.zeros((len(self._uncertain), len(DISTANCE_OFFSETS)))
        attenuation[self._uncertain, 1:] = np.cumsum(gains, axis=1)
        return attenuation


class FanIntegrals(AveragedIntegrals):
    """A star with a distance error ends at several places along its ray."""

    def __init__(self, scope: PetscScope, stars: UncertainStars, spacing: float) -> None:
        ends, chances = stars.possible_positions() if stars.smear.any() else (stars.xyz[None], np.ones(1))
        super().__init__(scope, Fan(ends.reshape(-1, 3), spacing), stored=False)
        self._chances = chances.astype(np.float32)
        self._shape = ends.shape[:2]

    def integrate(self, density: Array) -> Array:
        at_ends = super().integrate(density)
        if len(self._chances) == 1:
            return at_ends
        return np.tensordot(self._chances, at_ends.reshape(*self._shape, density.shape[1]), 1)

    def spread(self, weights: Array) -> Array:
        if len(self._chances) > 1:
            weights = np.multiply.outer(self._chances, weights).reshape(-1, weights.shape[1])
        return super().spread(weights)

    def _at_each_distance(self, density: Array) -> Array:
        at_ends = super().integrate(density[self.own]).reshape(self._shape).T.astype(float)
        return np.broadcast_to(at_ends, (len(at_ends), len(DISTANCE_OFFSETS)))
