"""Samples of the posterior: a draw from the prior, less the map of that draw's own mock data."""

import numpy as np

from dustmpi.model.systematics import mode_draws
from dustmpi.model.white_noise import white_noise
from dustmpi.positive.gauss_newton import DAMPING
from dustmpi.positive.linearised import BLOCK, ROUGH_MISFIT, columns_of, density_of
from dustmpi.positive.stage import Stage
from dustmpi.units import Array

_CORRECTIONS = 4  # of each sample


def linear_samples(
    stage: Stage, seed: int, block: int, start: Array | None, misfit: float
) -> tuple[Array, Array, Array]:
    """For a block of draws f and noises e: α = K⁻¹(G d f + e), f, and w = d Gᵀ α. Collective.

    Each f less its map C w is a sample of the linearised posterior, about its mean. The noises take in
    the errors of the catalogues' offsets and scales.
    """
    system, draws = stage.system, stage.covariance.draws(seed, columns_of(block))
    of_stars = white_noise(stage.stars.own.row, seed, "stars", columns_of(block))
    noise = stage.groups.weighted_sums(np.sqrt(stage.precision), of_stars) * system.noise[:, None]
    modes = stage.model.likelihood.systematics.error_modes(stage.stars.own, stage.prediction.mean)
    for mode, amounts in zip(modes.T, _mode_amounts(modes.shape[1], seed, block), strict=True):
        noise += stage.mean_in_groups(mode)[:, None] * amounts
    weights = system.solve(system.response(draws) + noise, start, misfit)
    return weights, draws, system.node_weights(weights)


def _mode_amounts(modes: int, seed: int, block: int) -> Array:
    """(modes, BLOCK), each row with an rms of exactly 1: a few samples would misjudge so few errors."""
    amounts = mode_draws(modes, seed, columns_of(block))
    left, _, right = np.linalg.svd(amounts.astype(float), full_matrices=False)
    amounts = left @ right  # whose rows are uncorrelated too, if there is room for that
    return amounts / np.sqrt(np.mean(amounts**2, axis=1, keepdims=True))


def corrected_weights(stage: Stage, seed: int, block: int) -> Array:
    """w for a block of samples of ρ that fit the data. Collective.

    A linear sample misses them once it is exponentiated. Further solves with the same K take away what it
    misses by; a sample that a step would make worse takes a shorter one next.
    """
    system, nodes = stage.system, stage.nodes
    _, draws, weights = linear_samples(stage, seed, block, None, ROUGH_MISFIT)
    deviations = draws - stage.covariance.times(weights)
    sampled_variance = nodes.variance - stage.prior.finer(stage.lattice.level)
    log_density = (nodes.log_density - sampled_variance / 2)[:, None] + deviations
    wanted = system.response(1 + deviations)

    def lacking(log_density: Array) -> tuple[Array, Array]:
        """The attenuations that a block of fields lacks, and the χ² of that for each."""
        residual = wanted - system.integrate(density_of(log_density))
        return residual, system.stars.total(residual.astype(float) ** 2 / system.noise[:, None])

    lengths = np.full(BLOCK, DAMPING)
    for _ in range(_CORRECTIONS):
        residual, misfit = lacking(log_density)
        correction = system.node_weights(system.solve(residual, None, ROUGH_MISFIT) * lengths)
        moved = log_density + stage.covariance.times(correction)
        better = lacking(moved)[1] < misfit
        log_density[:, better] = moved[:, better]
        weights[:, better] -= correction[:, better]
        lengths[~better] /= 2
    return weights
