"""G for the positive model, whose rows are averaged over each star's possible distances."""

from dataclasses import dataclass

import numpy as np

from dustmpi.lattice.fan import Fan, fan_points
from dustmpi.lattice.integrals import MatrixFreeIntegrals, stored_integrals
from dustmpi.lattice.rays import Rays, entries_per_ray
from dustmpi.model import Measurements
from dustmpi.model.distance_errors import DISTANCE_OFFSETS, possible_positions, smear_of
from dustmpi.runtime import Shared, rates
from dustmpi.runtime.petsc import PetscScope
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


def integration_work(sample: Measurements, count: int, spacing: float) -> IntegrationWork:
    """For `count` stars like these."""
    entries = count * entries_per_ray(sample.xyz, spacing)
    ends = count * (len(DISTANCE_OFFSETS) if smear_of(sample).any() else 1)
    by_fan = _ENTRIES_PER_FAN_POINT * fan_points(sample.xyz, spacing, entries) + _ENTRIES_PER_END * ends
    if by_fan < entries:
        return IntegrationWork(by_fan=True, entries=by_fan, bytes=_END_BYTES * ends)
    return IntegrationWork(by_fan=False, entries=entries, bytes=_ENTRY_BYTES * entries)


def averaged_integrals(
    scope: PetscScope, stars: Shared[Measurements], spacing: float
) -> "StoredIntegrals | FanIntegrals":
    """In the quicker form. Collective."""
    work = integration_work(stars.sample(_SAMPLE), len(stars), spacing)
    return (FanIntegrals if work.by_fan else StoredIntegrals)(scope, stars.own, spacing)


class StoredIntegrals:
    """G on the `lattice` of all the ranks' rays. Collective."""

    def __init__(self, scope: PetscScope, stars: Measurements, spacing: float) -> None:
        smear = smear_of(stars)
        rays = Rays(stars.xyz, spacing, smear)
        self.lattice = rays.lattice.united(scope.team)
        matrix = stored_integrals(scope, rays, self.lattice)
        matrix.keep_single_copies()
        self.times, self.transposed_times = matrix.times, matrix.transposed_times
        ends, _ = possible_positions(stars)
        middles = np.swapaxes(ends[1:] + ends[:-1], 0, 1) / 2
        self._at_middles = rays.lattice.interpolation(middles.reshape(-1, 3))
        self._halo = self.lattice.borrow(scope, rays.lattice.keys)
        self._steps = smear[:, None] * np.diff(DISTANCE_OFFSETS)

    def at_each_distance(self, density: Array) -> Array:
        """(stars, distances): the attenuations through a column of densities, less a constant in each row."""
        gains = (self._at_middles @ self._halo.fetch(density)).reshape(self._steps.shape) * self._steps
        return np.pad(np.cumsum(gains, axis=1), ((0, 0), (1, 0)))


class FanIntegrals:
    """Likewise. A star with a distance error ends at several places along its ray."""

    def __init__(self, scope: PetscScope, stars: Measurements, spacing: float) -> None:
        ends, chances = possible_positions(stars) if smear_of(stars).any() else (stars.xyz[None], np.ones(1))
        fan = Fan(ends.reshape(-1, 3), spacing)
        self.lattice = fan.lattice.united(scope.team)
        self._to_ends = MatrixFreeIntegrals(scope, fan, self.lattice)
        self._chances = chances.astype(np.float32)
        self._shape = ends.shape[:2]

    def times(self, density: Array) -> Array:
        at_ends = self._to_ends.times(density)
        if len(self._chances) == 1:
            return at_ends
        return np.tensordot(self._chances, at_ends.reshape(*self._shape, density.shape[1]), 1)

    def transposed_times(self, weights: Array) -> Array:
        if len(self._chances) > 1:
            weights = np.multiply.outer(self._chances, weights).reshape(-1, weights.shape[1])
        return self._to_ends.transposed_times(weights)

    def at_each_distance(self, density: Array) -> Array:
        at_ends = self._to_ends.times(density).reshape(self._shape).T.astype(float)
        return np.broadcast_to(at_ends, (len(at_ends), len(DISTANCE_OFFSETS)))
