"""C = Σₖ θₖ Pₖ Cₖ Pₖᵀ, the prior covariance of ln ρ between lattice nodes, and draws from it.

Scale k lives on the coarsest level of the lattice that still resolves it. There its correlation Cₖ is a short
stencil, and from there Pₖ interpolates it.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from dustmpi.lattice.lattice import Lattice
from dustmpi.lattice.levels import Prolongation, Restriction
from dustmpi.lattice.stencil import Stencil
from dustmpi.model import Kernel, LognormalPrior
from dustmpi.model.white_noise import white_noise
from dustmpi.runtime.petsc import PetscScope
from dustmpi.units import Array

_LEAST_SPACINGS = 4.5  # in a scale length, on any level but the finest
# Two corners of a cell, each drawn with its weight at a random point in it, differ along 0, 1, 2 or 3 axes:
_CORNER_CHANCES = np.array([8, 12, 6, 1]) / 27


class LatticeScale:
    """One of the prior's scales on its own lattice, with a variance of 1."""

    def __init__(self, scale_length: float, alpha: float, spacing: float) -> None:
        self.level = max(0, math.floor(math.log2(scale_length / spacing / _LEAST_SPACINGS) + 1e-9))
        kernel = Kernel(scale_length / spacing / 2**self.level, 1.0, alpha)
        self.weights, self.root = _stencils(kernel)
        self.footprint = self.weights > 0
        # Interpolation smooths: this much of the variance is left, on average over a cell.
        self.kept = float(_CORNER_CHANCES @ kernel.covariance(np.sqrt(np.arange(4))))


@cache
def _stencils(kernel: Kernel) -> tuple[Array, Array]:
    """The kernel, and the stencil that turns white noise into a field with that covariance, to 1e-3."""
    reach = math.ceil(kernel.support - 1e-9) - 1
    margin = reach + 2  # keeps the periodic images of the transform apart
    x, y, z = np.ix_(*[np.arange(-reach - margin, reach + margin + 1)] * 3)
    weights = kernel.covariance(np.sqrt(x**2 + y**2 + z**2))
    spectrum = np.fft.fftn(np.fft.ifftshift(weights)).real.clip(0)
    root = np.fft.fftshift(np.fft.ifftn(np.sqrt(spectrum)).real) * (weights > 0)
    inner = (slice(margin, -margin),) * 3
    return weights[inner], root[inner] / np.linalg.norm(root)


def lattice_scales(prior: LognormalPrior, spacing: float) -> list[LatticeScale]:
    return [LatticeScale(scale, prior.alpha, spacing) for scale in prior.scales]


def prior_variance(prior: LognormalPrior, spacing: float) -> float:
    """Of ln ρ at a typical point: what the lattices hold, and what is finer."""
    kept = [scale.kept for scale in lattice_scales(prior, spacing)]
    return float(np.dot(kept, prior.log_variances)) + prior.subgrid_variance


class MultiscaleCovariance:
    """C from the nodes of the `sources` to this rank's `targets`, which lie on any `level`. Collective.

    It lacks the scales below that level. The methods take the variance θ of each scale, so a fit can change
    them, and skip a scale that has none.
    """

    def __init__(
        self,
        scope: PetscScope,
        scales: Sequence[LatticeScale],
        sources: Restriction,
        targets: Lattice,
        level: int = 0,
    ) -> None:
        self._scales = scales
        self._sources = sources
        self._count = len(targets.keys)
        self._targets = Prolongation(targets, level, scales[-1].level)
        self._stencils = {
            number: Stencil(
                scope,
                scale.footprint,
                sources.lattices[scale.level],
                self._targets.lattices[scale.level].keys,
            )
            for number, scale in enumerate(scales)
            if scale.level >= level
        }

    def times(self, block: Array, variances: Sequence[float]) -> Array:
        """C block."""
        top = max((self._scales[number].level for number in self._stencils if variances[number]), default=0)
        on_levels = self._sources.onto_levels(block.astype(np.float32, copy=False), top)

        def part(number: int, scale: LatticeScale, stencil: Stencil) -> Array:
            return stencil.of_sources(variances[number] * scale.weights, on_levels[scale.level])

        return self._summed(part, variances, block.shape[1])

    def draws(self, variances: Sequence[float], seed: int, columns: range) -> Array:
        """Fields from the prior at the targets. A value depends on its seed, column and node alone."""

        def part(number: int, scale: LatticeScale, stencil: Stencil) -> Array:
            noise = white_noise(
                stencil.surroundings, seed, f"scale {number}", columns, stencil.empty(len(columns))
            )
            return stencil.of_surroundings(math.sqrt(variances[number]) * scale.root, noise)

        return self._summed(part, variances, len(columns))

    def _summed(
        self, part: Callable[[int, LatticeScale, Stencil], Array], variances: Sequence[float], width: int
    ) -> Array:
        parts = [
            (self._scales[number].level, part(number, self._scales[number], stencil))
            for number, stencil in self._stencils.items()
            if variances[number]
        ]
        return self._targets.summed(parts) if parts else np.zeros((self._count, width), np.float32)
