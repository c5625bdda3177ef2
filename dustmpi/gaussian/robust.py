"""Robust noise for the Gaussian model, with the solver that is already set up.

To widen an outlier's error is the same as to take its own part of its residual out of its extinction.
So K stays as it is: a direct solver keeps its factor, and an iterative one goes on from its last solution.
"""

from dataclasses import dataclass, replace

import numpy as np

from dustmpi.gaussian.solver import Predictor, Solver
from dustmpi.model.observations import Observations
from dustmpi.model.outliers import Outliers
from dustmpi.runtime import progress
from dustmpi.runtime.shared import Shared
from dustmpi.units import MAG_PER_ATTENUATION, Array

_MOST_ROUNDS = 12
_DAMPING = 0.7  # two outliers side by side would otherwise each correct for the other, in turn
_SETTLED = 0.02  # σ rms, in the change of the stars' extinctions
_LEAST_NOISE_SHARE = 1e-3  # of a residual's variance, against the rounding in a star that predicts itself
_PREDICTED_AT_ONCE = 2**18  # stars


@dataclass(frozen=True)
class Cleaned:
    """Arrays have this rank's rows, which are the solver's."""

    stars: Shared[Observations]  # whose y lacks the outliers' own part
    outlier_probability: Array
    weights: Array  # nearly K⁻¹y, as a column


def without_outliers(solver: Solver, outliers: Outliers) -> Cleaned:
    """Collective."""
    shares = Shared.joining(solver.problem.shares.select(solver.rows), solver.problem.team)
    stars = shares.own
    with progress.stage("find outliers"):
        weights = solver.solve(stars.excess[:, None])
        fitted_variance = _variance_at(shares, solver.predictor(weights))
        # Of a residual from the prediction without the star, which is 1 / (K⁻¹)ₙₙ:
        variance = stars.noise / np.maximum(1 - fitted_variance / stars.noise, _LEAST_NOISE_SHARE)
        in_mag = MAG_PER_ATTENUATION**2 * variance
        offset = np.zeros(len(stars))
        for _ in range(_MOST_ROUNDS):
            residual = weights[:, 0] * variance + offset
            probability = outliers.probability(MAG_PER_ATTENUATION * residual, in_mag)
            change = residual * (1 - in_mag / outliers.effective_variance(in_mag, probability)) - offset
            offset += _DAMPING * change
            if shares.mean(change**2 / variance) <= _SETTLED**2:
                break
            weights = solver.solve((stars.excess - offset)[:, None], weights)
    return Cleaned(shares.map(lambda own: replace(own, excess=own.excess - offset)), probability, weights)


def _variance_at(stars: Shared[Observations], predict: Predictor) -> Array:
    """The posterior variance of the attenuations of this rank's stars. All ranks predict each run of them."""
    variances = []
    for start in range(0, len(stars), _PREDICTED_AT_ONCE):
        run = stars.select(slice(start, min(start + _PREDICTED_AT_ONCE, len(stars))))
        mine = slice(max(stars.rows.start - start, 0), max(stars.rows.stop - start, 0))
        variances.append(predict(run.xyz, integrated=True, variance=True)[1][mine])
    return np.concatenate(variances)
