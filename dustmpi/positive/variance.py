"""v, the posterior variance of ln ρ, from samples of the linearised problem."""

import math

import numpy as np

from dustmpi.lattice.stencil import Stencil
from dustmpi.positive.gauss_newton import GaussNewton, ignoring_overflow
from dustmpi.positive.leverage import leverage
from dustmpi.positive.linearised import OWN_SEED
from dustmpi.positive.samples import linear_samples
from dustmpi.units import Array

# Weights on the 27 nodes around a node.
_CELL = np.einsum("i,j,k->ijk", *[[1.0, 4, 1]] * 3)  # gives the mean square of a trilinear interpolant
_SMOOTH = np.einsum("i,j,k->ijk", *[[1.0, 2, 1]] * 3)  # hides the lattice of the next level, and noise
_LEAST_SHARE = 0.1  # of a node's own mean square, that the points near it have


class VarianceEstimator:
    """Collective."""

    def __init__(self, solver: GaussNewton) -> None:
        self._solver = solver
        system = solver.system
        self._stencil = Stencil(system.scope, np.ones((3, 3, 3), bool), system.lattice, system.lattice.keys)

    @ignoring_overflow()
    def update(self, blocks: int, misfit: float, *, with_trends: bool = False) -> float:
        """Set v, ℓ and the stars' uncertainties. Return the rms change of ln d that v asks for, in σ."""
        solver, state, system = self._solver, self._solver.state, self._solver.system
        solver.linearise()
        left, explained, state.leverage = np.zeros((3, len(state.variance)))
        in_stars = np.zeros(len(solver.stars))
        for block in range(blocks):
            weights, draws, maps = linear_samples(
                system, OWN_SEED, block, state.sample_weights[:, block], misfit
            )
            state.sample_weights[:, block] = weights
            left += self._mean_square(draws - maps) / blocks
            explained += self._mean_square(maps) / blocks
            state.leverage += leverage(system, weights) / blocks
            in_stars += np.mean(system.response(draws - maps) ** 2, axis=1) / blocks
        state.sampled_density = system.density
        # A star's fitted part and its residual part share its noise in the ratio of its uncertainty.
        precision = np.mean(state.sample_weights[:, :blocks].astype(float) ** 2, axis=(1, 2))
        state.uncertainty = in_stars / (system.noise * precision) / solver.noise.total

        subgrid, before = solver.model.prior.subgrid_variance, state.variance
        on_lattice = solver.prior_variance - subgrid
        if with_trends:  # which give the draws more than the scales' variance
            variance = np.minimum(left, on_lattice)
        else:
            variance = variance_from_samples(left, explained, on_lattice)
        state.variance = with_subgrid(variance, on_lattice, subgrid)
        return math.sqrt(system.lattice.mean((state.variance - before) ** 2 / state.variance)) / 2

    def _mean_square(self, block: Array) -> Array:
        """Of the interpolated fields of a block, over its columns and the points near each node.

        The smoothing is geometric, or the wide errors beside a cloud would swamp the narrow ones within it.
        """
        squares = np.einsum("js,js->j", block, self._average(_CELL, block))
        least = _LEAST_SHARE * np.einsum("js,js->j", block, block) + 1e-20
        logs = np.log(np.maximum(squares, least) / block.shape[1])
        return np.exp(self._average(_SMOOTH, logs[:, None])[:, 0].astype(float))

    def _average(self, weights: Array, block: Array) -> Array:
        """Over as many of the nodes around each as exist."""
        ones = np.ones((len(block), 1), np.float32)
        return self._stencil.of_sources(weights, block) / self._stencil.of_sources(weights, ones)


def variance_from_samples(left: Array, explained: Array, prior: float) -> Array:
    """The posterior variance, from the mean squares of what the maps of draws leave and what they explain.

    The two are independent and sum to the prior's variance, so each gives an estimate. Weighing them makes
    the result exact where the data say nothing.
    """
    share = left / (left + explained + 1e-30)
    direct, indirect = (1 - share) ** 2, share**2
    variance = (direct * left + indirect * np.maximum(prior - explained, 0)) / (direct + indirect)
    return variance.clip(1e-6 * prior, prior)


def with_subgrid(variance: Array, on_lattice: float, subgrid: float) -> Array:
    """Add what is finer than the lattice to a posterior variance, whose prior value is `on_lattice`.

    About half of it is only the smoothing by interpolation, and that half shrinks as the nodes become known.
    """
    return variance + subgrid * (1 + variance / on_lattice) / 2


def relative_variance(variance: Array, prior_variance: float) -> Array:
    """That of ρ over its mean, from that of ln ρ.

    It is a log-normal's where the data say nothing. Where they limit sums of ρ, they cut off that long upper
    tail, and the linearised posterior's own value is the better one.
    """
    return variance + np.minimum(variance / prior_variance, 1) ** 2 * (np.expm1(variance) - variance)
