"""The Gauss–Newton steps to the mean of the positive model's posterior.

The posterior of s = ln ρ is taken as Gaussian with variance v, so the mean density is d = exp(mean + v/2).
Linearised about d, the attenuations are G d (1 + s + v/2 − ln d), and the problem is the Gaussian one again:

    mean of s = the prior's + C (d Gᵀ K⁻¹y − ℓ)

That asks for a change Δ = mean + v/2 − ln d. variance.py estimates v and the leverage ℓ.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from dustmpi.errors import DustError
from dustmpi.model.likelihood import LeftOut, Noise, Verdicts
from dustmpi.model.options import CommonOptions
from dustmpi.positive.anderson import Anderson
from dustmpi.positive.covariance import prior_variance
from dustmpi.positive.linearised import BLOCK, ERROR_BLOCKS, FINE_MISFIT, LinearisedSystem, density_of
from dustmpi.positive.model import PositiveModel
from dustmpi.positive.noise import local_noise
from dustmpi.positive.outliers import gaps_from_neighbours, with_lognormal_tail
from dustmpi.positive.state import State
from dustmpi.units import Array

_COOLING = 5.0  # the factor by which the inflation of V falls at each step of the tempering
_MOST_STEPS = 100
# The χ² per star that the solve of a step may leave. What is left varies with the rounding, and so with the
# ranks, and the fit and the outliers remember it.
_STEP_MISFIT = 1e-4
_SOLVED_SHARE = 0.3  # near the end, its root is at most this share of the last step, in σ
_FIRST_UNCERTAINTY = 0.5  # of a star's prediction over its noise, until samples tell

# The next solve fails on an overflow, and names the cause.
ignoring_overflow = partial(np.errstate, over="ignore", divide="ignore")


class GaussNewton:
    """Collective. The `model` may be replaced between steps, as a fit does."""

    def __init__(self, model: PositiveModel, system: LinearisedSystem) -> None:
        self.model = model
        self.system = system
        self.stars = stars = system.stars.own
        self._log_median = log_median = model.prior.log_median(system.lattice.xyz)
        self._leverage_power = 1  # p: between its estimates, ℓ is scaled by (d / d₀)ᵖ
        self.state = State(
            log_density=log_median + self.prior_variance / 2,
            variance=np.full(len(log_median), self.prior_variance / 3),
            leverage=np.zeros(len(log_median)),
            weights=np.zeros((len(stars), 1)),
            node_weights=np.zeros((len(log_median), 1), np.float32),
            sample_weights=np.zeros((len(stars), ERROR_BLOCKS, BLOCK), np.float32),
            sampled_density=density_of(log_median),
            outlier_probability=np.zeros(len(stars)),
            outlier_change=np.zeros(len(stars)),
            uncertainty=np.full(len(stars), _FIRST_UNCERTAINTY),
        )

    @property
    def prior_variance(self) -> float:
        return prior_variance(self.model.prior, self.system.lattice.spacing)

    def linearise(self, inflation: float = 1.0) -> None:
        """Set the system's d and V from the state."""
        self.noise = self._local_noise()
        self._inlier_noise = inflation * self.noise.total
        effective = self.model.likelihood.effective_variance(
            self._inlier_noise, self.state.outlier_probability
        )
        self.system.linearise(self.state.log_density, effective, briefly=inflation > 1)

    @ignoring_overflow()
    def temper(self, fitted: CommonOptions | None = None) -> Array:
        """Come near the posterior from afar, with V inflated: exact data would throw the first steps far off.

        Outliers are weighted down as they stand out, since one looks like an inlier once the map has made a
        cloud of it. But a star that agrees with its neighbours is behind a cloud that the map has yet to
        make. Returns each star's gap from its neighbours, for the next steps. A fit gives its options,
        and the outliers that those leave open are fitted at each step.
        """
        system, mean, likelihood = self.system, self.system.stars.mean, self.model.likelihood
        measured = likelihood.residual(self.stars, 0.0)
        gaps = gaps_from_neighbours(self.model.prior.kernel, system.stars, measured)
        predicted = system.integrate(density_of(self.state.log_density))[:, 0].astype(float)
        # The stars answer only to dust that they can see, so the steps start with as much as they allow.
        level = mean(np.sqrt(measured**2 + likelihood.noise(self.stars).total)) / mean(predicted)
        self.state.log_density = self.state.log_density + math.log(level)
        inflation = 3 * mean((measured - level * predicted) ** 2 / self._local_noise().total)
        while inflation > 1:
            self.advance(1, gaps, inflation, fitted)
            inflation /= _COOLING
        return gaps

    @ignoring_overflow()
    def advance(
        self,
        steps: int,
        gaps: Array | float = math.inf,
        inflation: float = 1.0,
        fitted: CommonOptions | None = None,
    ) -> None:
        """Take some steps, and reweigh the stars after each. No residual counts for more than its gap."""
        state, path = self.state, Anderson(self.system.team)

        def step(probability: Array) -> LeftOut:
            state.outlier_probability = probability
            self.linearise(inflation)
            change = self._change(FINE_MISFIT if inflation > 1 else _STEP_MISFIT)
            state.log_density = path.next(state.log_density, change)
            if fitted:
                self.refit_outliers(fitted)
            residual, variance, *_ = self.left_out()
            return LeftOut(np.minimum(np.abs(residual), gaps), variance, outliers=self.model.outliers)

        verdicts = Verdicts(state.outlier_probability, state.outlier_change)
        (state.outlier_probability, state.outlier_change), _ = self.model.likelihood.reweigh(
            step, verdicts, steps
        )

    @ignoring_overflow()
    def converge(self, tolerance: float) -> float:
        """Step until ln d is within `tolerance` σ rms, with v and the outliers held. Return the error left.

        That is taken as twice the last Δ, as for steps that halve.
        """
        self._leverage_power = 2  # as for weak data. With v held, peaks would otherwise sharpen and wander
        path, size = Anderson(self.system.team), math.inf
        for _ in range(_MOST_STEPS):
            self.linearise()
            change = self._change(min(_STEP_MISFIT, (_SOLVED_SHARE * max(size, tolerance)) ** 2))
            self.state.log_density = path.next(self.state.log_density, change)
            if 2 * (size := self._in_sigmas(change)) <= tolerance:
                return 2 * size
        raise DustError(
            f"the positive model did not converge: after {_MOST_STEPS} steps the map is still off by "
            f"{2 * size:.2g} σ, against --tolerance {tolerance:g}. Let the model be fitted, keep "
            "--noise robust, add an error floor such as --scatter 0.02, or raise --tolerance."
        )

    def left_out(self) -> LeftOut:
        """From the last step: a residual is (K⁻¹y)ₙ times the variance of the star's y, given the others."""
        variance = self.state.uncertainty * self._inlier_noise
        residual = self.state.weights[:, 0] * (self.system.noise + variance)
        predicted = self.model.likelihood.residual(self.stars, residual)
        return with_lognormal_tail(
            residual, predicted, variance, self._inlier_noise, self.model.outliers.fraction
        )

    def refit_outliers(self, given: CommonOptions) -> None:
        """Their fraction and width, where the options leave those open."""
        if self.model.outliers.fraction:
            refitted = self.model.outliers.refitted(
                *map(self.system.team.concatenate, self.left_out().in_mag)
            )
            self.model = replace(
                self.model, likelihood=replace(self.model.likelihood, outliers=given.outliers(refitted))
            )

    def _change(self, misfit: float) -> Array:
        """Solve the linearised problem, starting from the last weights. Return Δ."""
        state, system = self.state, self.system
        from_prior = (self._log_median + state.variance / 2 - state.log_density)[:, None]
        change = from_prior + system.covariance(self._node_weights())
        residual = self.model.likelihood.residual(self.stars, system.response(1 + change)[:, 0])
        unexplained = residual[:, None] - system.noise[:, None] * state.weights
        state.weights = state.weights + system.solve(unexplained, None, misfit)
        state.node_weights = self._node_weights()
        return (from_prior + system.covariance(state.node_weights))[:, 0]

    def _node_weights(self) -> Array:
        """d Gᵀ K⁻¹y − ℓ."""
        system, state = self.system, self.state
        growth = (system.density / state.sampled_density) ** self._leverage_power
        return system.node_weights(state.weights) - growth * state.leverage[:, None].astype(np.float32)

    def _local_noise(self) -> Noise:
        return local_noise(self.model, self.system, density_of(self.state.log_density))

    def _in_sigmas(self, change: Array) -> float:
        """The rms of Δ: at the nodes, or in the stars' attenuations if that is larger."""
        system = self.system
        at_nodes = system.lattice.mean(change**2 / self.state.variance)
        at_stars = system.stars.mean(system.response(change[:, None])[:, 0] ** 2 / system.noise)
        return math.sqrt(max(at_nodes, at_stars))
