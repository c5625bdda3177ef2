"""Robust noise and upper limits for the Gaussian model, with the solver that is already set up.

To widen an outlier's error is the same as to take the share 1 − V / V_effective of its residual out of its y.
An upper limit takes the y that the map leads one to expect below it (expectation maximisation). So K stays
as it is: a direct solver keeps its factor, and an iterative one goes on from its last solution.
"""

from functools import partial

import numpy as np

from dustmpi.gaussian.solver import Solver
from dustmpi.model import LeftOut, Likelihood, Observations, Verdicts
from dustmpi.model.floors import expected_residual
from dustmpi.runtime import Shared, progress
from dustmpi.units import Array

_MOST_ROUNDS = 12
_DAMPING = 0.7  # two outliers side by side would otherwise each correct for the other, in turn
_SETTLED = 0.02  # σ rms, in the change of the stars' extinctions
_LEAST_NOISE_SHARE = 1e-3  # of a residual's variance, against the rounding in a star that predicts itself


@progress.stage("find outliers")
def without_outliers(
    solver: Solver, stars: Shared[Observations], likelihood: Likelihood, is_limit: Array
) -> tuple[Array, Array, Array]:
    """For the solver's rows: y less the outliers' part, nearly K⁻¹ of that, and each star's p. Collective."""
    measured, noise = stars.own.residual, stars.own.noise
    weights, offset = solver.solve(measured[:, None]), np.zeros(len(measured))
    predict = partial(solver.predict, solver.coefficients(weights), integrated=(True,), variance=True)
    fitted = np.concatenate([predict(run.xyz)[1][0, mine] for run, mine in stars.runs()])
    variance = noise / np.maximum(1 - fitted / noise, _LEAST_NOISE_SHARE)  # which is 1 / (K⁻¹)ₙₙ

    has_limits, below = stars.team.any(bool(is_limit.any())), np.zeros(len(measured))

    def solve(probability: Array) -> LeftOut:
        nonlocal weights, offset, below, variance
        residual = weights[:, 0] * variance + offset
        if not has_limits and not stars.team.any(bool(probability.any())):  # the solve above is this one
            return LeftOut(residual, variance)
        change = residual * (1 - variance / likelihood.effective_variance(variance, probability)) - offset
        gap = weights[:, 0] * noise + offset + below  # the floor less the map
        fall = np.where(is_limit, gap - expected_residual(gap, noise) - below, 0)
        offset, below = offset + _DAMPING * change, below + fall
        if stars.mean(change**2 / variance + fall**2 / noise) <= _SETTLED**2:
            return LeftOut(residual, variance, converged=True)
        before, weights = weights, solver.solve((measured - offset - below)[:, None], weights)
        variance = _checked(variance, noise, _DAMPING * change, (before - weights)[:, 0])
        return LeftOut(weights[:, 0] * variance + offset, variance)

    verdicts, _ = likelihood.reweigh(solve, Verdicts.all_inliers(len(measured)), 1 + _MOST_ROUNDS)
    return measured - offset - below, weights, verdicts.probability


def _checked(variance: Array, noise: Array, taken: Array, lost: Array) -> Array:
    """1 / (K⁻¹)ₙₙ, as a round shows it: a star whose y had so much `taken` out `lost` so much of its weight.

    Among precise stars, an iterative solver's estimate can be many times too large. Each round then
    overshoots by more than the last.
    """
    overshot = (taken**2 > noise) & (variance * lost * taken > 2 * taken**2)
    return np.divide(taken, lost, out=variance.copy(), where=overshot).clip(noise)
