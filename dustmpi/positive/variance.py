"""v, the posterior variance of ln ρ, and the leverage ℓ, from samples of the linearised problem.

ℓ = ∂(½ ln det K) / ∂ ln d is what the mean of ln ρ lacks beside the best fit. More dust at a node narrows the
posterior around it, so less of the probability lies there than the best fit suggests. Samples α have the
covariance K⁻¹, so ℓ = diag(d Gᵀ K⁻¹ G d C) = ⟨w (C w)⟩, for w = d Gᵀ α. Only a node's finest scale is taken:
the others would add little but noise.
"""

import math

import numpy as np

from dustmpi.lattice.stencil import Stencil
from dustmpi.positive.gauss_newton import ignoring_overflow
from dustmpi.positive.linearised import BLOCK, OWN_SEED, ROUGH_MISFIT
from dustmpi.positive.samples import linear_samples
from dustmpi.positive.stage import Stage
from dustmpi.runtime import progress
from dustmpi.units import Array

# Weights on the 27 nodes around a node.
_CELL = np.einsum("i,j,k->ijk", *[[1.0, 4, 1]] * 3)  # gives the mean square of a trilinear interpolant
_SMOOTH = np.einsum("i,j,k->ijk", *[[1.0, 2, 1]] * 3)  # hides the lattice of the next level, and noise
_LEAST_SHARE = 0.1  # of a node's own mean square, that the points near it have


class VarianceEstimator:
    """Collective."""

    def __init__(self, stage: Stage) -> None:
        self._stage = stage
        levels = stage.lattice.levels[: stage.prior.top + 1]  # coarser ones have no scale
        self._stencils = [Stencil(stage.scope, _CELL > 0, level, level.keys) for level in levels]
        ones = np.ones((len(stage.lattice.keys), 1), np.float32)
        self._cell_sum, self._smooth_sum = (self._sums(each, ones)[:, 0].clip(1) for each in (_CELL, _SMOOTH))

    @ignoring_overflow()
    def update(self, blocks: int) -> float:
        """Set v, ℓ and the stars' uncertainties. Return the rms change of ln d that v asks for, in σ."""
        stage, nodes, system = self._stage, self._stage.nodes, self._stage.system
        stage.linearise()
        left, explained, nodes.leverage = np.zeros((3, len(nodes.variance)))
        in_groups = np.zeros(len(system.noise))
        with progress.stage("errors"):
            for block in range(blocks):
                stage.sample_weights[:, block], draws, weights = linear_samples(
                    stage, OWN_SEED, block, stage.sample_weights[:, block], ROUGH_MISFIT
                )
                maps = stage.covariance.times(weights)
                draws -= maps
                left += self._mean_square(draws) / blocks
                explained += self._mean_square(maps) / blocks
                nodes.leverage += _products(weights, stage.covariance.finest_times(weights)) / blocks
                in_groups += _products(*[system.response(draws)] * 2) / blocks
        nodes.sampled_density = system.density
        # A row's fitted part and its residual part share its noise in the ratio of its uncertainty.
        inverse_diagonal = np.mean(stage.sample_weights[:, :blocks].astype(float) ** 2, axis=(1, 2))
        without_group = stage.groups.each(system.noise * inverse_diagonal / in_groups)
        others = (stage.groups.each(1 / system.noise) - stage.precision).clip(0)
        stage.verdicts.uncertainty = 1 / (without_group + others) / stage.noise.total

        before, held = nodes.variance, stage.prior.held(stage.lattice.level).clip(1e-9)
        variance = with_subgrid(
            variance_from_samples(left, explained, held), held, stage.model.prior.subgrid_variance
        )
        nodes.variance = variance + stage.prior.finer(stage.lattice.level)
        return math.sqrt(stage.lattice.mean((nodes.variance - before) ** 2 / nodes.variance)) / 2

    def _mean_square(self, block: Array) -> Array:
        """Of the interpolated fields of a block, over its columns and the points near each node.

        The smoothing is geometric, or the wide errors beside a cloud would swamp the narrow ones within it.
        """
        squares = _products(block, self._sums(_CELL, block)) / self._cell_sum
        logs = np.log(np.maximum(squares, _LEAST_SHARE * _products(block, block) + 1e-20))
        return np.exp(self._sums(_SMOOTH, logs[:, None])[:, 0] / self._smooth_sum, dtype=float)

    def _sums(self, weights: Array, block: Array) -> Array:
        """Over as many of the nodes around each as its level has."""
        sums = np.zeros(block.shape, np.float32)
        for stencil, rows in zip(self._stencils, self._stage.lattice.rows, strict=False):
            sums[rows] = stencil.of_sources(weights, block[rows])
        return sums


def _products(first: Array, second: Array) -> Array:
    """Of two blocks: in each row, the mean over the columns."""
    return np.einsum("js,js->j", first, second) / BLOCK


def variance_from_samples(left: Array, explained: Array, prior: Array) -> Array:
    """The posterior variance, from the mean squares of what the maps of draws leave and what they explain.

    The two are independent and sum to the prior's variance, so each gives an estimate. Weighing them makes
    the result exact where the data say nothing.
    """
    share = left / (left + explained + 1e-30)
    direct, indirect = (1 - share) ** 2, share**2
    variance = (direct * left + indirect * np.maximum(prior - explained, 0)) / (direct + indirect)
    return variance.clip(1e-6 * prior, prior)


def with_subgrid(variance: Array, held: Array, subgrid: float) -> Array:
    """Add what is finer than any level to a posterior variance, whose prior value is `held`.

    About half of it is only the smoothing by interpolation, and that half shrinks as the nodes become known.
    """
    return variance + subgrid * (1 + variance / held) / 2
