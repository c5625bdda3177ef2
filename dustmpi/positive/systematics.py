"""Fit the catalogues' offsets and scales together with the map, in each Gauss–Newton step of a stage.

They are a few dense columns B beside G. With X = K⁻¹B, the map is eliminated, and the terms β have

    the gradient Bᵀ K⁻¹y − Σ⁻¹β,   and the information Bᵀ X + Σ⁻¹

for a weak prior Σ. A step δβ then takes X δβ from K⁻¹y.

The terms of the stages' last step are kept. Further steps would take an offset 0.01 to 0.02 mag too low,
probably because the Local Bubble is emptier than the prior expects.
"""

import math

import numpy as np
from scipy.special import expit

from dustmpi.linalg.newton import bounded_newton_step
from dustmpi.linalg.repeatable import steady
from dustmpi.model.systematics import PRIOR_SPREADS, Systematics
from dustmpi.positive.stage import Stage
from dustmpi.units import MAG_PER_ATTENUATION, Array

_MISFIT = 1e-4  # of the χ² of a column of B, that its solve may leave
_SAMPLED = 500  # stars, for their median extinction
_LARGEST_STEP = np.array([np.inf, 1.5])  # of an offset and of a ln scale, in the spreads of their priors


class SystematicsSearch:
    """It works in the spreads of the priors, so that Σ = I. Collective."""

    def __init__(self, stage: Stage, is_open: Array) -> None:
        """`is_open` is (2, catalogues): which offsets and which scales to fit."""
        self._stage, self._is_open = stage, is_open.ravel()
        self._spreads, self._bounds = (
            np.repeat(values, is_open.shape[1])[self._is_open]
            for values in (PRIOR_SPREADS[:2], _LARGEST_STEP)
        )
        self._solved = np.zeros((len(self._spreads), len(stage.weights)), np.float32)  # Xᵀ
        self._information = np.eye(len(self._spreads))

    def outcome(self) -> tuple[list[list[float]], float]:
        """By the last step: the covariance of the offsets and ln scales, and the median extinction."""
        covariance = np.zeros((len(self._is_open),) * 2)
        inverse = np.linalg.inv(self._information) * np.outer(self._spreads, self._spreads)
        covariance[np.ix_(self._is_open, self._is_open)] = inverse
        stage = self._stage
        asked = stage.prediction.mean + stage.residual - stage.star_weights() / stage.precision
        predicted = stage.team.concatenate(asked[stage.stars.fair_mask(_SAMPLED)])
        return covariance.tolist(), MAG_PER_ATTENUATION * float(np.median(predicted))

    def step(self) -> Array:
        """Move the stage's terms and residuals, given its K⁻¹y. Return what that adds to K⁻¹y."""
        stage, total = self._stage, self._stage.team.total
        likelihood = stage.model.likelihood
        # A group answers a scale along its one ray, as it does the map, or merging would tell the two apart.
        predicted = stage.groups.each(stage.system.integrate(stage.system.density)[:, 0])
        response = likelihood.systematics.response(stage.stars.own, predicted)
        columns = self._spreads[:, None] * response[self._is_open]
        in_groups = np.array([stage.mean_in_groups(column) for column in columns])
        for solved, column in zip(self._solved, in_groups, strict=True):
            misfit = _MISFIT * steady(stage.system.stars.mean(column**2 / stage.system.noise))
            if misfit:  # a subsample may lack a catalogue
                solved[:] = stage.system.solve(column[:, None], solved[:, None], misfit)[:, 0]
        within_groups = columns - stage.groups.each(in_groups.T).T
        information = total(in_groups @ self._solved.T + within_groups * stage.precision @ within_groups.T)
        values, axes = np.linalg.eigh(steady(information + information.T) / 2)
        self._information = axes * (1 + values.clip(0)) @ axes.T

        point = likelihood.systematics.point
        terms = point[:2].reshape(-1)  # a view
        pull = total(columns @ stage.star_weights() - self._spreads * self._leverage()[self._is_open])
        gradient = steady(pull) - terms[self._is_open] / self._spreads
        step = bounded_newton_step(gradient, self._information, -self._bounds, self._bounds)
        terms[self._is_open] += step * self._spreads
        stage.model = stage.model.with_likelihood(systematics=likelihood.systematics.at(point))
        stage.residual = stage.residual - np.einsum("t,tn->n", step, columns)
        return -np.einsum("t,tn->n", step, self._solved)[:, None]

    def _leverage(self) -> Array:
        """∂(½ ln det K) / ∂β on this rank: for a scale, its catalogue's share of the nodes' leverage ℓ.

        K depends on the product of a scale and the density. If ℓ held back the density alone, the scale
        would grow in its place.
        """
        stage, system = self._stage, self._stage.system
        members, weights = (
            stage.model.likelihood.systematics.members(stage.stars.own),
            stage.sample_weights[:, 0],
        )
        leverage = np.zeros((2, len(members)))
        if self._is_open[len(members) :].any() and stage.team.any(bool(weights.any())):
            fitted = system.response(stage.covariance.finest_times(system.node_weights(weights)))
            of_rows = np.mean(weights * fitted, axis=1)
            leverage[1] = [stage.mean_in_groups(each) @ of_rows for each in members]
        return leverage.ravel()


def allowing_for_no_offset(terms: Systematics, typical_extinction: float) -> Systematics:
    """The fitted terms, in the mean over two cases of even odds: the first catalogue has an offset, or none.

    Dust in front of the nearest stars looks like an offset, and only the prior tells the two apart. Its
    guess, which is too much dust for the Local Bubble, should not move a well calibrated catalogue. The
    Bayes factor for no offset is the posterior's density at 0 over the prior's (Dickey 1971). The errors
    gain the spread between the two cases, and never narrow.

    That factor is of the linearised problem, where dust can be negative. There is no second case if it would
    take away more than the stars' `typical_extinction`.
    """
    point, covariance = terms.point, terms.covariance
    offset, variance = point[0, 0], covariance[0, 0]
    if offset < -typical_extinction:
        return terms
    chance = expit(math.log(PRIOR_SPREADS[0] ** 2 / variance) / 2 - offset**2 / variance / 2)
    shift = covariance[0] * offset / variance  # of all the terms, were it held at 0
    point[:2] -= chance * shift.reshape(2, -1)
    return terms.at(point).with_covariance(covariance + chance * (1 - chance) * np.outer(shift, shift))
