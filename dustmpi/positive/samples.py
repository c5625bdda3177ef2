"""Samples of the posterior: a draw from the prior, less the map of that draw's own mock data."""

import numpy as np

from dustmpi.model.white_noise import white_noise
from dustmpi.positive.anderson import DAMPING
from dustmpi.positive.linearised import BLOCK, ROUGH_MISFIT, LinearisedSystem, columns_of, density_of
from dustmpi.positive.state import State
from dustmpi.units import Array

_CORRECTIONS = 4  # of each sample


def linear_samples(
    system: LinearisedSystem, seed: int, block: int, start: Array | None, misfit: float
) -> tuple[Array, Array, Array]:
    """For a block of draws f and noises e: α = K⁻¹(G d f + e), f, and the maps C d Gᵀ α. Collective.

    Each f less its map is a sample of the linearised posterior, about its mean.
    """
    draws = system.draws(seed, block)
    noise = np.sqrt(system.noise)[:, None] * white_noise(
        system.stars.own.row, seed, "stars", columns_of(block)
    )
    weights = system.solve(system.response(draws) + noise, start, misfit)
    return weights, draws, system.covariance(system.node_weights(weights))


def corrected_weights(system: LinearisedSystem, state: State, seed: int, block: int) -> Array:
    """α for a block of samples of ρ that fit the data. Collective.

    A linear sample misses them once it is exponentiated. Further solves with the same K take away what it
    misses by; a sample that a step would make worse takes a shorter one next.
    """
    weights, draws, maps = linear_samples(system, seed, block, None, ROUGH_MISFIT)
    log_density = (state.log_density - state.variance / 2)[:, None] + draws - maps
    wanted = system.response(1 + draws - maps)

    def lacking(log_density: Array) -> tuple[Array, Array]:
        """The attenuations that a block of fields lacks, and the χ² of that for each."""
        residual = wanted - system.integrate(density_of(log_density))
        return residual, system.stars.total(residual.astype(float) ** 2 / system.noise[:, None])

    lengths = np.full(BLOCK, DAMPING)
    for _ in range(_CORRECTIONS):
        residual, misfit = lacking(log_density)
        correction = system.solve(residual, None, ROUGH_MISFIT) * lengths
        moved = log_density + system.covariance(system.node_weights(correction))
        better = lacking(moved)[1] < misfit
        log_density[:, better] = moved[:, better]
        weights[:, better] -= correction[:, better]
        lengths[~better] /= 2
    return weights
