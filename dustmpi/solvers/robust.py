"""Robust noise for the Gaussian model, with the solver that is already set up.

To widen an outlier's error is the same as to take its own part of its residual out of its extinction.
So K stays as it is: a direct solver keeps its factor, and an iterative one goes on from its last solution.
"""

from dataclasses import dataclass

import numpy as np

from dustmpi.model.outliers import Outliers
from dustmpi.runtime import progress
from dustmpi.solvers.protocol import Solver
from dustmpi.units import MAG_PER_ATTENUATION, Array

_MOST_ROUNDS = 12
_DAMPING = 0.7  # two outliers side by side would otherwise each correct for the other, in turn
_SETTLED = 0.02  # σ rms, in the change of the stars' extinctions
_LEAST_NOISE_SHARE = 1e-3  # of a residual's variance, against the rounding in a star that predicts itself


@dataclass(frozen=True)
class Cleaned:
    excess: Array  # y, less the outliers' own part, for all the stars
    outlier_probability: Array  # likewise
    weights: Array  # nearly K⁻¹ excess, as a column of this rank's rows


def without_outliers(solver: Solver, outliers: Outliers) -> Cleaned:
    """Collective."""
    stars, team = solver.problem.stars, solver.problem.team
    with progress.stage("find outliers"):
        weights = solver.solve(stars.excess[solver.rows, None])
        _, fitted_variance = solver.predictor(weights)(stars.xyz, integrated=True, variance=True)
        # Of a residual from the prediction without the star, which is 1 / (K⁻¹)ₙₙ:
        variance = stars.noise / np.maximum(1 - fitted_variance / stars.noise, _LEAST_NOISE_SHARE)
        in_mag = MAG_PER_ATTENUATION**2 * variance
        offset = np.zeros(len(stars))
        for _ in range(_MOST_ROUNDS):
            residual = team.concatenate(weights[:, 0]) * variance + offset
            probability = outliers.probability(MAG_PER_ATTENUATION * residual, in_mag)
            change = residual * (1 - in_mag / outliers.effective_variance(in_mag, probability)) - offset
            offset += _DAMPING * change
            if not team.any(np.mean(change**2 / variance) > _SETTLED**2):
                break
            weights = solver.solve((stars.excess - offset)[solver.rows, None], weights)
    return Cleaned(stars.excess - offset, probability, weights)
