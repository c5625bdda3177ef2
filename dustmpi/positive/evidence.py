"""The evidence that a positive fit climbs. Each round solves for the map and then improves the parameters.

The evidence is that of the linearised problem. A variance θ with the part K_θ of K has the gradient
½ (αᵀ K_θ α − tr K⁻¹K_θ) in ln θ, where α = K⁻¹y. The samples' weights give the trace, and the average
information ½ (K_θ α)ᵀ K⁻¹ (K_φ α) stands in for the curvature. The median density and the scale height are
two more unknowns of the linear problem.
"""

import math
from dataclasses import astuple, replace
from typing import Any

import numpy as np

from dustmpi.linalg.newton import bounded_newton_step
from dustmpi.model import LognormalPrior
from dustmpi.positive.gauss_newton import GaussNewton
from dustmpi.positive.linearised import BLOCK, FINE_MISFIT
from dustmpi.positive.model import PositiveModel, PositiveOptions
from dustmpi.positive.variance import VarianceEstimator
from dustmpi.units import Array

# Weak priors keep what the data cannot tell at a usual value. Each has a centre and a spread.
_LOG_VARIANCE = 1.0, 0.7  # the spread is in ln, as for the next three
_SUBGRID_VARIANCE = 0.05, 1.5
_MEDIAN_DENSITY = 2e-4, 2.0  # pc⁻¹; clumped dust of this median dims by about 1 mag per kpc
_SCATTER_SPREAD = 5.0  # about the first scatter
_INVERSE_HEIGHT = 1 / 150, 1 / 200  # pc⁻¹

# Where the stars do not resolve a scale, the linearised problem takes the variance of ρ / d, which is
# exp(θ) − 1, for θ itself. Beyond this it runs away.
MOST_LOG_VARIANCE = 2.0
GREATEST_HEIGHT = 1e4  # pc

# A fit ends once the ln of no variance changes by more than this and by over twice its error. A part of the
# noise may also change by up to this share of the whole noise.
_SMALL_CHANGE = 0.3
_SMALL_NOISE_CHANGE = 0.03
# The relative error of the curvature. A fit ends after few steps, so each must be repeatable.
_INFORMATION_ERROR = 0.01
_LARGEST_FALL, _LARGEST_RISE = 0.9, 2.0  # of a variance in one round, as shares of it
_LARGEST_NOISE_RISE = 20.0
_TOLERATED_SUBGRID = 0.06  # variance. With more, the lattice limits the map's clouds, and the stars do not


def first_prior(given: PositiveOptions, scales: tuple[float, ...]) -> LognormalPrior:
    """What is given, and the centres of the weak priors for the rest."""
    variances = given.log_variances or (_LOG_VARIANCE[0],) * len(scales)
    trend = given.median_density or _MEDIAN_DENSITY[0], given.scale_height or 1 / _INVERSE_HEIGHT[0]
    subgrid = _SUBGRID_VARIANCE[0] if given.subgrid_variance is None else given.subgrid_variance
    return LognormalPrior(scales, variances, *trend, given.alpha or LognormalPrior.alpha, subgrid)


class EvidenceSearch:
    """The variances are a vector: that of each scale, then the sub-grid variance and the squared scatter."""

    def __init__(self, solver: GaussNewton, given: PositiveOptions) -> None:
        self.solver = solver
        self._variance = VarianceEstimator(solver)
        self._given = given
        self._first = prior = solver.model.prior
        self.rounds = 0
        self.converged = False
        count = len(prior.scales)
        self._free = np.array(
            [given.log_variances is None] * count + [given.subgrid_variance is None, given.scatter is None]
        )
        self._centres = self._variances()
        self._spreads = np.array([_LOG_VARIANCE[1]] * count + [_SUBGRID_VARIANCE[1], _SCATTER_SPREAD])
        self._log_errors: Array = np.zeros(count + 2)
        self._last_change: Array = np.zeros(count + 2)
        is_open = [given.median_density is None, given.scale_height is None]
        self._trend_spreads = np.array([_MEDIAN_DENSITY[1], _INVERSE_HEIGHT[1]]) * is_open
        heights = np.abs(solver.system.lattice.xyz[:, 2])
        self._trends = np.column_stack([np.ones(len(heights)), -heights]) * self._trend_spreads

    @property
    def model(self) -> PositiveModel:
        return self.solver.model

    @property
    def errors(self) -> dict[str, Any]:
        """1 σ, by the name of the option."""
        *of_scales, subgrid, scatter = self._log_errors * [*self._variances()[:-1], self.model.scatter / 2]
        errors = {"log_variances": of_scales, "subgrid_variance": subgrid, "scatter": scatter}
        return {
            name: np.array(error).tolist() for name, error in errors.items() if not self._given.given(name)
        }

    @property
    def lattice_is_too_coarse(self) -> bool:
        """Whether the fit has clearly found much variance that is finer than the lattice."""
        if self.rounds < 2 or not self._free[-2]:  # the first round puts its own misfit down to that
            return False
        return self.model.prior.subgrid_variance * math.exp(-2 * self._log_errors[-2]) > _TOLERATED_SUBGRID

    def improve(self) -> None:
        """One round."""
        solver = self.solver
        solver.system.set_prior(self.model.prior.log_variances, self._trends)
        gaps = math.inf if self.rounds else solver.temper(self._given)
        solver.advance(2, gaps)
        self._variance.update(1, FINE_MISFIT, with_trends=True)
        solver.advance(1, gaps)
        node_weights = solver.state.node_weights
        change = self._newton_step(node_weights)
        if self.rounds > 1:  # the map lags behind the variances, which can set them swinging
            change[change * self._last_change < 0] /= 2
        self._last_change = change
        amplitudes = self._trend_spreads * solver.system.team.total(self._trends.T @ node_weights[:, 0])
        solver.refit_outliers(self._given)
        median = self._first.median_density * math.exp(amplitudes[0])
        height = 1 / max(1 / self._first.scale_height + amplitudes[1], 1 / GREATEST_HEIGHT)
        values = self._values(self._variances() * np.exp(change), median, height)
        small = np.abs(change) <= np.maximum(_SMALL_CHANGE, 2 * self._log_errors)
        small[-2:] |= self._noise_shares() * np.abs(np.expm1(change[-2:])) < _SMALL_NOISE_CHANGE
        values, settled = solver.system.team.allgather((values, bool(small.all())))[0]
        self._adopt(values)
        self.rounds += 1
        self.converged = settled and (self.rounds > 1 or not self._free[0])

    def saved(self) -> dict[str, Array]:
        prior = self.model.prior
        search = {
            "values": self._values(self._variances(), prior.median_density, prior.scale_height),
            "log_errors": self._log_errors,
            "last_change": self._last_change,
            "progress": np.array([self.rounds, self.converged]),
        }
        return self.solver.state.saved(self.solver.system) | search

    def restore(self, saved: dict[str, Array]) -> None:
        self._adopt(saved["values"])
        self._log_errors, self._last_change = saved["log_errors"], saved["last_change"]
        self.rounds, self.converged = int(saved["progress"][0]), bool(saved["progress"][1])
        self.solver.state.take_from(saved, self.solver.system)

    def _noise_shares(self) -> Array:
        """Of the sub-grid variance and the scatter in a star's noise, on average."""
        noise, stars = self.solver.noise, self.solver.system.stars
        return np.array([stars.mean(term / noise.total) for term in (noise.subgrid, noise.scatter)])

    def _variances(self) -> Array:
        prior = self.model.prior
        return np.array([*prior.log_variances, prior.subgrid_variance, self.model.scatter**2])

    def _values(self, variances: Array, median: float, height: float) -> Array:
        """All the parameters, as `_adopt` takes them."""
        return np.array([*variances, median, height, *astuple(self.model.outliers)])

    def _adopt(self, values: Array) -> None:
        *variances, subgrid, squared_scatter, median, height, fraction, width = map(float, values)
        prior = replace(self._first, log_variances=tuple(variances), subgrid_variance=subgrid)
        prior = replace(prior, median_density=median, scale_height=height)
        outliers = replace(self.model.outliers, fraction=fraction, width=width)
        likelihood = replace(self.model.likelihood, scatter=math.sqrt(squared_scatter), outliers=outliers)
        self.solver.model = replace(self.model, prior=prior, likelihood=likelihood)

    def _newton_step(self, node_weights: Array) -> Array:
        """The change in the ln of each variance."""
        free, change = self._free, np.zeros(len(self._free))
        if not free.any():
            return change
        products, gradient = self.evidence_gradient(node_weights)
        precision = self._spreads[free] ** -2
        information = self.solver.system.inverse_products(products, _INFORMATION_ERROR) / 2
        information += np.diag(precision)
        gradient -= precision * np.log(self._variances()[free] / self._centres[free])
        # K is linear in the variances, so the step is taken in them, and not in their logarithms.
        rises = np.append(np.full(len(free) - 2, _LARGEST_RISE), [_LARGEST_NOISE_RISE] * 2)[free]
        most = np.append(np.full(len(free) - 1, MOST_LOG_VARIANCE), np.inf)
        room = most[free] / self._variances()[free] - 1
        change[free] = np.log1p(
            bounded_newton_step(gradient, information, -_LARGEST_FALL, np.minimum(rises, room))
        )
        self._log_errors[free] = np.sqrt(np.linalg.inv(information).diagonal())
        return change

    def evidence_gradient(self, node_weights: Array) -> tuple[Array, Array]:
        """For each free variance: K_θ α as a column, and the gradient of the ln evidence in ln θ."""
        solver, system, state = self.solver, self.solver.system, self.solver.state
        products, gradient = [], []
        of_samples = system.node_weights(state.sample_weights[:, 0])
        for scale in np.flatnonzero(self._free[:-2]):
            field = system.covariance_of_scale(scale, node_weights)
            trace = np.sum(of_samples * system.covariance_of_scale(scale, of_samples), dtype=float) / BLOCK
            products.append(system.response(field)[:, 0])
            gradient.append(system.team.total(np.sum(node_weights * field, dtype=float) - trace) / 2)
        # What is added to an inlier's noise reaches V only as far as the star is believed to be one.
        reaching = (1 - state.outlier_probability) * (system.noise / solver.noise.total) ** 2
        slope = state.weights[:, 0] ** 2 - np.mean(state.sample_weights[:, 0].astype(float) ** 2, axis=1)
        for term, free in zip((solver.noise.subgrid, solver.noise.scatter), self._free[-2:], strict=True):
            if free:
                products.append(reaching * term * state.weights[:, 0])
                gradient.append(system.stars.total(reaching * term * slope) / 2)
        return np.column_stack(products).astype(float), np.array(gradient)
