"""C = Σₖ θₖ Pₖ Cₖ Pₖᵀ, the prior covariance of ln ρ between the nodes of nested lattices, and draws from it.

Scale k lives on the coarsest level that resolves it. There its correlation Cₖ is a short stencil, and from
there Pₖ interpolates it to the finer levels. A node on a coarser level lacks that scale.
"""

import math

import numpy as np

from dustmpi.lattice.levels import Transfers
from dustmpi.lattice.nested import NestedLattice
from dustmpi.lattice.stencil import Stencil
from dustmpi.model.white_noise import white_noise
from dustmpi.positive.prior import LatticePrior
from dustmpi.runtime.petsc import PetscScope
from dustmpi.units import Array


class MultiscaleCovariance:
    """For blocks on this rank's nodes, in single precision. Collective."""

    def __init__(self, scope: PetscScope, prior: LatticePrior, lattice: NestedLattice) -> None:
        self.transfers = Transfers(scope, lattice)
        self._lattice = lattice
        self._scales = prior.scales
        self._variances = prior.continuous.log_variances
        levels = (lattice.levels[scale.level] for scale in prior.scales)
        self._stencils = [
            Stencil(scope, scale.footprint, level, level.keys)
            for scale, level in zip(prior.scales, levels, strict=True)
        ]

    def times(self, block: Array) -> Array:
        """C block."""
        return self._summed(self._on_own_levels(self._restricted(block)))

    def finest_times(self, block: Array) -> Array:
        """At each node, the part of C block that the finest scale there makes."""
        parts, product = self._on_own_levels(self._restricted(block)), np.zeros(block.shape, np.float32)
        missing = np.ones(len(block), bool)
        for scale, part in zip(self._scales[::-1], parts[::-1], strict=True):
            product[self._lattice.rows[scale.level]] = part
            missing[self._lattice.rows[scale.level]] = False
        self.transfers.fill(product, missing)
        return product

    def grams(self, block: Array) -> Array:
        """For each scale, blockᵀ θₖ Pₖ Cₖ Pₖᵀ block."""
        on_levels = self._restricted(block)
        grams = [
            on_levels[scale.level].T.astype(float) @ part
            for scale, part in zip(self._scales, self._on_own_levels(on_levels), strict=True)
        ]
        return self._lattice.team.total(np.array(grams))

    def draws(self, seed: int, columns: range) -> Array:
        """Fields from the prior, without its mean. A value depends on its seed, column and node alone."""

        def part(number: int) -> Array:
            stencil = self._stencils[number]
            noise = white_noise(
                stencil.surroundings, seed, f"scale {number}", columns, stencil.empty(len(columns))
            )
            root = math.sqrt(self._variances[number]) * self._scales[number].root
            return stencil.of_surroundings(root, noise)

        return self._summed([part(number) for number in range(len(self._scales))])

    def _restricted(self, block: Array) -> list[Array]:
        return self.transfers.restricted(block.astype(np.float32, copy=False), self._scales[-1].level)

    def _on_own_levels(self, on_levels: list[Array]) -> list[Array]:
        """θₖ Cₖ of each. A rank's share varies with the level, so all the halos move before any work."""
        pairs = list(zip(self._scales, self._stencils, strict=True))
        borrowed = [stencil.borrow(on_levels[scale.level]) for scale, stencil in pairs]
        return [
            stencil.of_borrowed(variance * scale.weights, around)
            for (scale, stencil), variance, around in zip(pairs, self._variances, borrowed, strict=True)
        ]

    def _summed(self, parts: list[Array]) -> Array:
        """Each scale's part, on its own level and on all the finer ones."""
        top, rows = self._scales[-1].level, self._lattice.rows
        total = np.empty((len(self._lattice.keys), parts[0].shape[1]), np.float32)
        total[rows[top].start :] = 0
        for level in range(top, -1, -1):
            terms = [part for scale, part in zip(self._scales, parts, strict=True) if scale.level == level]
            if level < top:
                terms.append(self.transfers.prolonged(level, total[rows[level + 1]]))
            np.add(terms[0], sum(terms[2:], terms[1]) if terms[1:] else 0, out=total[rows[level]])
        return total
