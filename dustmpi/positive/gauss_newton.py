"""The Gauss–Newton steps to the mean of the positive model's posterior.

The posterior of s = ln ρ is taken as Gaussian with variance v, so the mean density is d = exp(mean + v/2).
Linearised about d, the attenuations are G d (1 + s + v/2 − ln d), and the problem is the Gaussian one again:

    mean of s = the prior's + C (d Gᵀ K⁻¹y − ℓ)

That asks for a change Δ = mean + v/2 − ln d. variance.py estimates v and the leverage ℓ.
"""

import math
from functools import partial

import numpy as np

from dustmpi.errors import DustError
from dustmpi.linalg.repeatable import steady
from dustmpi.model.likelihood import LeftOut, Verdicts
from dustmpi.model.options import CommonOptions
from dustmpi.positive.linearised import FINE_MISFIT
from dustmpi.positive.outliers import gaps_from_neighbours, with_lognormal_tail
from dustmpi.positive.stage import Stage
from dustmpi.positive.subspace import SubspaceSearch
from dustmpi.positive.systematics import SystematicsSearch
from dustmpi.units import Array

_COOLING = 5.0  # the factor by which the inflation of V falls at each step of the tempering
_MOST_STEPS = 100
_SOLVED_SHARE = 0.3  # near the end, the root of a solve's misfit is at most this share of the last step, in σ
_MOST_TAKEN = 0.5  # of ln d, in a step
DAMPING = 0.7  # the linearisation leaves out a curvature, so whole steps overshoot
_MOST_REFITTED = 100_000  # stars, to which the share and the width of the outliers are fitted

# The next solve fails on an overflow, and names the cause.
ignoring_overflow = partial(np.errstate, over="ignore", divide="ignore")


@ignoring_overflow()
def temper(stage: Stage, fitted: CommonOptions | None = None, terms: SystematicsSearch | None = None) -> None:
    """Come near the posterior from afar, with V inflated: exact data would throw the first steps far off.

    Outliers are weighted down as they stand out, since one looks like an inlier once the map has made a
    cloud of it. But a star that agrees with its neighbours is behind a cloud that the map has yet to
    make. A fit gives its options, and the outliers that those leave open are fitted at each step; so are
    any `terms`. Collective, as are the others here.
    """
    measured = stage.model.likelihood.residual(stage.stars.own, 0.0)
    stage.verdicts.gap = gaps_from_neighbours(stage.model.prior.kernel, stage.stars, measured)
    inflation = 3 * steady(stage.stars.mean(stage.residual**2 / stage.noise.total))
    while inflation > 1:
        advance(stage, 1, trust_neighbours=True, inflation=inflation, fitted=fitted, terms=terms)
        inflation /= _COOLING


@ignoring_overflow()
def advance(
    stage: Stage,
    steps: int,
    *,
    trust_neighbours: bool = False,
    inflation: float = 1.0,
    fitted: CommonOptions | None = None,
    terms: SystematicsSearch | None = None,
) -> float:
    """Take some steps, and reweigh the stars after each. Return the size of the last, in σ rms.

    To `trust_neighbours` is to count no residual for more than the star's gap from them.
    """
    state, size = stage.verdicts, math.inf
    gaps = state.gap if trust_neighbours else math.inf

    def step(probability: Array) -> LeftOut:
        nonlocal size
        state.outlier_probability = probability
        stage.linearise(inflation)
        weights = stage.system.node_weights(stage.weights) - stage.leverage(1)
        change, added = _step(stage, stage.from_prior(), weights, FINE_MISFIT, terms)
        stage.nodes.node_weights = weights + added
        size = _in_sigmas(stage, change)
        # The linear problem asks for d (1 + Δ), and ln d moves by ±ln(1 + |Δ|), which never overflows.
        move = DAMPING * np.sign(change) * np.log1p(np.abs(change))
        stage.nodes.log_density = stage.nodes.log_density + move
        if fitted:
            refit_outliers(stage, fitted)
        residual, variance, *_ = left_out(stage)
        return LeftOut(np.minimum(np.abs(residual), gaps), variance, outliers=stage.model.outliers)

    verdicts = Verdicts(state.outlier_probability, state.outlier_change)
    (state.outlier_probability, state.outlier_change), _ = stage.model.likelihood.reweigh(
        step, verdicts, steps
    )
    return size


@ignoring_overflow()
def converge(stage: Stage, tolerance: float) -> float:
    """Step until ln d is within `tolerance` σ rms, with V and v held. Return the error left.

    That is taken as twice the last Δ, as for steps that halve.
    """
    nodes, search, size = stage.nodes, SubspaceSearch(stage), math.inf
    # The objective needs ln d = its prior's + C w. What it has beyond that is taken away a little at a time.
    weights = nodes.node_weights[:, 0].astype(float)
    excess = -(stage.from_prior() + stage.covariance.times(nodes.node_weights))[:, 0]
    stage.linearise()
    for _ in range(_MOST_STEPS):
        taken = excess.clip(-_MOST_TAKEN, _MOST_TAKEN)
        nodes.log_density, excess = nodes.log_density - taken, excess - taken
        stage.linearise(trace=False)
        # ℓ grows as for weak data. With v held, peaks would otherwise sharpen and wander.
        pull = stage.system.node_weights(stage.weights) - stage.leverage(2) - weights[:, None]
        misfit = min(FINE_MISFIT, (_SOLVED_SHARE * max(size, tolerance)) ** 2)
        change, added = _step(stage, 0.0, pull, misfit)
        size = _in_sigmas(stage, change)
        move = search.best_move(weights, np.array([change, (pull + added)[:, 0]]))
        nodes.log_density, weights = nodes.log_density + move[0], weights + move[1]
        if 2 * size <= tolerance and not stage.team.any(bool(excess.any())):
            nodes.node_weights = weights[:, None].astype(np.float32)
            return 2 * size
    raise DustError(
        f"the positive model did not converge: after {_MOST_STEPS} steps the map is still off by "
        f"{2 * size:.2g} σ, against --tolerance {tolerance:g}. Let the model be fitted, keep "
        "--noise robust, lower any --log-variances, add an error floor such as --scatter 0.02, or raise "
        "--tolerance."
    )


def left_out(stage: Stage) -> LeftOut:
    """From the last step: a residual is (K⁻¹y)ₙ times the variance of the star's y, given the others."""
    variance = stage.verdicts.uncertainty * stage.inlier_noise
    residual = stage.star_weights() * (1 / stage.precision + variance)
    predicted = stage.model.likelihood.residual(stage.stars.own, residual)
    return with_lognormal_tail(
        residual, predicted, variance, stage.inlier_noise, stage.model.outliers.fraction
    )


def refit_outliers(stage: Stage, given: CommonOptions) -> None:
    """Their fraction and width, where the options leave those open."""
    model, some = stage.model, stage.stars.fair_mask(_MOST_REFITTED)
    if model.outliers.fraction:
        refitted = model.outliers.refitted(
            *(stage.team.concatenate(each[some]) for each in left_out(stage).in_mag)
        )
        stage.model = model.with_likelihood(outliers=given.outliers(refitted))


def _step(
    stage: Stage, asked: Array | float, weights: Array, misfit: float, terms: SystematicsSearch | None = None
) -> tuple[Array, Array]:
    """Solve the linearised problem, starting from the last K⁻¹y. Return Δ, and what it adds to the `weights`.

    Those are node weights: with the last K⁻¹y, Δ would be what is `asked` + C weights. Only what is
    further is solved for, so that single precision rounds that and not the whole.
    """
    system, covariance = stage.system, stage.covariance
    change = asked + covariance.times(weights)
    unexplained = stage.mean_in_groups(stage.residual) - system.response(change)[:, 0]
    further = system.solve(unexplained[:, None] - system.noise[:, None] * stage.weights, None, misfit)
    stage.weights = stage.weights + further
    if terms:
        stage.weights, further = stage.weights + (shift := terms.step()), further + shift
    added = system.node_weights(further)
    return (change + covariance.times(added))[:, 0], added


def _in_sigmas(stage: Stage, change: Array) -> float:
    """The rms of Δ: at the nodes, or in the stars' attenuations if that is larger."""
    system = stage.system
    at_nodes = stage.lattice.mean(change**2 / stage.nodes.variance)
    at_stars = system.stars.total(system.response(change[:, None])[:, 0] ** 2 / system.noise)
    return math.sqrt(max(at_nodes, float(at_stars) / len(stage.stars)))
