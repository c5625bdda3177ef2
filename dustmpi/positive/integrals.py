"""Attenuations through the lattice, each averaged over a star's possible distances."""

from typing import NamedTuple

import numpy as np

from dustmpi.lattice.nested import NestedLattice
from dustmpi.lattice.nested_rays import NestedRays
from dustmpi.linalg.repeatable import GhostedCsr
from dustmpi.model import Measurements
from dustmpi.model.distance_errors import DISTANCE_CHANCES, DISTANCE_OFFSETS, smear_of
from dustmpi.positive.prior import LatticePrior
from dustmpi.runtime.petsc import PetscScope
from dustmpi.units import Array, distance_of


class Prediction(NamedTuple):
    """Of each star's attenuation."""

    mean: Array
    over_distances: Array  # its variance over the star's possible distances
    missed: Array  # its variance from the scales that are finer than the cells on the way
    subgrid: Array  # and from what is finer than any level


class Sightlines:
    """The rays to this rank's stars, traced afresh for each use. Collective."""

    def __init__(
        self, scope: PetscScope, stars: Measurements, prior: LatticePrior, lattice: NestedLattice
    ) -> None:
        self._rays, self._chances = _rays_to(stars, prior, lattice)
        self._halo = lattice.borrow(scope, self._rays.nodes)
        # The rays bring one factor of the vertical profile, and d² has two.
        profile = np.exp(-np.abs(lattice.xyz[:, 2]) / prior.height)
        self._lengths = np.column_stack(
            [prior.missed(lattice.level), np.full(len(profile), prior.missed_by_all)]
        )
        self._lengths = (self._lengths * profile[:, None]).astype(np.float32)

    def predict(self, density: Array) -> Prediction:
        """In a column of densities."""

        def moments(sums: Array) -> Array:
            means = np.einsum("npc,p->cn", sums.astype(float), self._chances)
            variance = np.sum((sums[..., 0].T - means[0]) ** 2 * self._chances[:, None], axis=0)
            return np.column_stack([means[0], variance, *means[1:]])

        values = self._halo.fetch(np.hstack([density, density**2 * self._lengths]))
        return Prediction(*np.ascontiguousarray(self._rays.integrate(values, moments).T))

    def integrate(self, block: Array) -> Array:
        """G block."""
        chances = self._chances.astype(np.float32)
        return self._rays.integrate(self._halo.fetch(block), lambda sums: chances @ sums)


def stored_integrals(
    scope: PetscScope, stars: Measurements, prior: LatticePrior, lattice: NestedLattice
) -> tuple[GhostedCsr, Array]:
    """G on all the levels as PETSc's sparse matrix, and the entries in each own row. Collective."""
    rays, chances = _rays_to(stars, prior, lattice)
    pieces = list(rays.rows(chances))
    entries = np.concatenate([np.empty(0, int), *(np.diff(piece.indptr) for piece in pieces)])
    emptying = (pieces.pop(0) for _ in range(len(pieces)))
    shape, numbers = (len(stars), len(lattice.keys)), lattice.numbers(rays.sources.clip(-1))
    return GhostedCsr(scope, "G", emptying, shape, int(entries.sum()), numbers), entries


def _rays_to(stars: Measurements, prior: LatticePrior, lattice: NestedLattice) -> tuple[NestedRays, Array]:
    """With the chance of each of their stops."""
    if stars.distance_error is None:
        return NestedRays(lattice, stars.xyz, prior.height), np.ones(1)
    smear = smear_of(stars) / distance_of(stars.xyz)
    return NestedRays(lattice, stars.xyz, prior.height, smear, DISTANCE_OFFSETS), DISTANCE_CHANCES
