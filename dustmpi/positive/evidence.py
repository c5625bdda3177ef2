"""The evidence that a positive fit climbs. Each stage solves for the map and then improves the parameters.

The evidence is that of the linearised problem. A variance θ with the part K_θ of K has the gradient
½ (αᵀ K_θ α − tr K⁻¹K_θ) in ln θ, where α = K⁻¹y, and the Fisher information ½ tr K⁻¹K_θ K⁻¹K_φ. A pattern t
in the prior's mean, as of the median density and the scale height, has the gradient tᵀw and the information
(G d t)ᵀ K⁻¹ (G d t). The samples' α have the covariance K⁻¹, so they give all of these with no further solve.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dustmpi.inference.result import rounded
from dustmpi.linalg.newton import bounded_newton_step
from dustmpi.model import LognormalPrior
from dustmpi.model.systematics import PRIOR_SPREADS
from dustmpi.positive.linearised import BLOCK
from dustmpi.positive.model import PositiveModel, PositiveOptions
from dustmpi.positive.stage import Stage
from dustmpi.units import Array

# Weak priors keep what the data cannot tell at a usual value. Each has a centre, and a spread in ln.
_LOG_VARIANCE = 1.0, 0.5  # of the longest scale
_SLOPE = 2 / 3  # of θ against λ, as in Kolmogorov's turbulence
_SUBGRID_VARIANCE = 0.05, 1.5
_MEDIAN_DENSITY = 2e-4, 2.0  # pc⁻¹; clumped dust of this median dims by about 1 mag per kpc
_SCATTER_SPREAD = 5.0  # about the first scatter
_SCALE_HEIGHT = 150.0, 0.8  # pc

# Where the stars do not resolve a scale, the linearised problem takes the variance of ρ / d, which is
# exp(θ) − 1, for θ itself. Beyond these, for one scale and for all, it runs away.
MOST_LOG_VARIANCE, MOST_TOTAL_VARIANCE = 3.0, 9.0
_FEW_STARS = 2000  # Their sum is left free: so few stop at a coarse level, and a lone cloud may need it all.
GREATEST_HEIGHT = 1e4  # pc

# A fit has settled once the ln of no variance changes by more than this and by over twice its error. A part
# of the noise may also change by up to this share of the whole noise.
_SMALL_CHANGE = 0.3
_SMALL_NOISE_CHANGE = 0.03
_LARGEST_FALL, _LARGEST_RISE = 0.6, 1.0  # of a variance in one round, as shares of it
_LARGEST_NOISE_FALL, _LARGEST_NOISE_RISE = 0.9, 20.0
_LARGEST_TREND = 1.5  # likewise of the ln of the median, in the plane and at the old scale height


def first_prior(given: PositiveOptions, scales: tuple[float, ...]) -> LognormalPrior:
    """What is given, and the centres of the weak priors for the rest."""
    variances = given.log_variances or _usual_variances(scales)
    trend = given.median_density or _MEDIAN_DENSITY[0], given.scale_height or _SCALE_HEIGHT[0]
    subgrid = _SUBGRID_VARIANCE[0] if given.subgrid_variance is None else given.subgrid_variance
    return LognormalPrior(scales, variances, *trend, given.alpha or LognormalPrior.alpha, subgrid)


def finer_variance(variance: float, ratio: float) -> float:
    """What to expect of a scale that is shorter by this `ratio`."""
    return variance * ratio**-_SLOPE


def _usual_variances(scales: tuple[float, ...]) -> tuple[float, ...]:
    return tuple(finer_variance(_LOG_VARIANCE[0], scales[-1] / scale) for scale in scales)


@dataclass
class EvidenceSearch:
    """The variances are a vector: that of each scale, then those of the noise.

    Those are the sub-grid variance, the squared scatter, and the squared inflation of each catalogue.
    """

    given: PositiveOptions
    first_scatter: float  # mag
    log_errors: list[float] = field(default_factory=list)
    last_change: list[float] = field(default_factory=list)

    def errors(self, model: PositiveModel) -> dict[str, Any]:
        """1 σ, by the name of the option."""
        values = [*model.prior.log_variances, model.prior.subgrid_variance, model.scatter / 2]
        *of_scales, subgrid, scatter = np.multiply(self.log_errors[: len(values)], values)
        errors = {"log_variances": of_scales, "subgrid_variance": subgrid, "scatter": scatter}
        return {
            name: np.array(error).tolist() for name, error in errors.items() if not self.given.given(name)
        }

    def inflation_errors(self, model: PositiveModel) -> list[float]:
        inflations = model.likelihood.systematics.error_inflations
        return (
            np.multiply(self.log_errors[len(self.log_errors) - len(inflations) :], inflations) / 2
        ).tolist()

    def improved(self, stage: Stage) -> tuple[PositiveModel, bool]:
        """After a Newton step from a stage's last solves; and whether that was small. Collective."""
        model, count = stage.model, len(stage.model.prior.scales)
        change = self._variance_step(model, len(stage.stars), *variance_derivatives(stage))
        if len(self.last_change) == len(change):  # the map lags behind, which can set the variances swinging
            change[change * self.last_change < 0] /= 2
        self.last_change = change.tolist()
        small = np.abs(change) <= np.maximum(_SMALL_CHANGE, 2 * np.array(self.log_errors))
        shares = np.array([stage.stars.mean(term / stage.noise.total) for term in _noise_terms(stage)])
        small[count:] |= shares * np.abs(np.expm1(change[count:])) < _SMALL_NOISE_CHANGE

        variances = list(map(rounded, _variances(model) * np.exp(change)))
        subgrid, squared_scatter, *squared_inflations = variances[count:]
        prior = self._with_new_trend(model.prior, *trend_derivatives(stage))
        prior = replace(prior, log_variances=tuple(variances[:count]), subgrid_variance=subgrid)
        terms = replace(
            model.likelihood.systematics, error_inflations=tuple(map(math.sqrt, squared_inflations))
        )
        model = replace(model, prior=prior).with_likelihood(
            scatter=math.sqrt(squared_scatter), systematics=terms
        )
        return model, bool(small.all())

    def _variance_step(self, model: PositiveModel, stars: int, gradient: Array, information: Array) -> Array:
        """The change in the ln of each variance."""
        given, variances, count = self.given, _variances(model), len(model.prior.scales)
        noise_is_free = [given.subgrid_variance is None, given.scatter is None, *given.open_terms[2]]
        free, catalogs = (
            np.array([given.log_variances is None] * count + noise_is_free),
            len(noise_is_free) - 2,
        )
        change, errors = np.zeros((2, len(free)))
        if free.any():
            # The weak priors are on each ln θ less that of the next longer scale, and on the others.
            centres = [*_usual_variances(model.prior.scales), _SUBGRID_VARIANCE[0], self.first_scatter**2]
            centres += [1.0] * catalogs
            of_noise = [_SUBGRID_VARIANCE[1], _SCATTER_SPREAD, *[2 * PRIOR_SPREADS[2]] * catalogs]
            spreads = np.array([_LOG_VARIANCE[1]] * count + of_noise)
            root = (np.eye(len(free)) - np.diag(np.arange(1, len(free)) < count, 1)) / spreads[:, None]
            precision = (root.T @ root)[np.ix_(free, free)]
            information = information[np.ix_(free, free)] + precision
            gradient = gradient[free] - precision @ np.log(variances[free] / np.array(centres)[free])
            # K is linear in the variances, so the step is taken in them, and not in their logarithms.
            rises = np.array([_LARGEST_RISE] * count + [_LARGEST_NOISE_RISE] * len(of_noise))[free]
            falls = np.array([_LARGEST_FALL] * count + [_LARGEST_NOISE_FALL] * len(of_noise))[free]
            # No inflation is below 1, or the map could take the stars' errors for fine dust.
            limits = [(0, MOST_LOG_VARIANCE)] * (count + 1) + [(0, np.inf)] + [(1, np.inf)] * catalogs
            least, most = np.transpose(limits)[:, free] / variances[free] - 1
            step = bounded_newton_step(
                gradient, information, np.maximum(-falls, least), np.minimum(rises, most)
            )
            change[free], errors[free] = np.log1p(step), np.sqrt(np.linalg.inv(information).diagonal())
        if given.log_variances is None and stars > _FEW_STARS:
            total = variances[:count] @ np.exp(change[:count])
            change[:count] -= max(0.0, math.log(total / MOST_TOTAL_VARIANCE))
        self.log_errors = errors.tolist()
        return change

    def _with_new_trend(self, prior: LognormalPrior, gradient: Array, information: Array) -> LognormalPrior:
        """Its parameters are the ln of the median density and the inverse of the scale height."""
        free = np.array([self.given.median_density is None, self.given.scale_height is None])
        if not free.any():
            return prior
        inverse, step = 1 / prior.scale_height, np.zeros(2)
        offsets = np.log([prior.median_density / _MEDIAN_DENSITY[0], inverse * _SCALE_HEIGHT[0]])
        log_spreads = np.array([_MEDIAN_DENSITY[1], _SCALE_HEIGHT[1]])
        spreads, most = log_spreads * [1, inverse], _LARGEST_TREND * np.array([1, inverse])
        least = np.array([-most[0], max(1 / GREATEST_HEIGHT - inverse, -_LARGEST_FALL * inverse)])
        gradient = gradient * spreads - offsets / log_spreads
        information = information * np.outer(spreads, spreads) + np.eye(2)
        bounds = (least / spreads)[free], (most / spreads)[free]
        step[free] = (
            bounded_newton_step(gradient[free], information[np.ix_(free, free)], *bounds) * spreads[free]
        )
        height = prior.scale_height / (1 + step[1] * prior.scale_height)
        return replace(
            prior,
            median_density=rounded(prior.median_density * math.exp(step[0])),
            scale_height=rounded(height),
        )


def variance_derivatives(stage: Stage) -> tuple[Array, Array]:
    """The gradient in the ln of each variance, and their Fisher information. Collective."""
    system, groups, samples = stage.system, stage.groups, stage.sample_weights[:, 0].astype(float)
    grams = stage.covariance.grams(system.node_weights(samples))
    of_scales = (
        stage.covariance.grams(stage.nodes.node_weights)[:, 0, 0] - np.einsum("kss->k", grams) / BLOCK
    ) / 2

    # What is added to an inlier's noise reaches V only as far as the star is believed to be one.
    precision = stage.precision
    reaching = (1 - stage.probability) / (precision * stage.noise.total) ** 2
    terms = np.array([reaching * term for term in _noise_terms(stage)])
    share = precision * groups.each(system.noise)
    inverse_diagonal = precision * (1 - share) + share**2 * groups.each(np.mean(samples**2, axis=1))
    of_noise = stage.team.total(terms @ (stage.star_weights() ** 2 - inverse_diagonal)) / 2
    noise_grams = [samples.T * groups.total(share**2 * term) @ samples for term in terms]

    # Two different samples a and b give (aᵀ K_θ b)(aᵀ K_φ b) the mean tr K⁻¹K_θ K⁻¹K_φ.
    pairs = np.concatenate([grams, stage.team.total(np.array(noise_grams))])[:, *np.triu_indices(BLOCK, 1)]
    information = pairs @ pairs.T / pairs.shape[1]
    within_groups = terms * (precision**2 * (1 - share)) @ terms.T
    information[len(grams) :, len(grams) :] += stage.team.total(within_groups)
    return np.concatenate([of_scales, of_noise]), information / 2


def trend_derivatives(stage: Stage) -> tuple[Array, Array]:
    """Likewise in the ln of the median density and in the inverse of the scale height."""
    trends = np.array([np.ones(len(stage.lattice.keys)), -np.abs(stage.lattice.xyz[:, 2])])
    of_samples = stage.team.total(trends @ stage.system.node_weights(stage.sample_weights[:, 0]))
    gradient = stage.team.total(trends @ stage.nodes.node_weights[:, 0])
    return gradient, of_samples @ of_samples.T / (BLOCK - 3)  # whose inverse is then unbiased


def _noise_terms(stage: Stage) -> list[Array | float]:
    """The parts of V that the sub-grid variance, the scatter and each catalogue's errors make."""
    members = stage.model.likelihood.systematics.members(stage.stars.own)
    return [stage.prediction.subgrid, stage.noise.scatter, *members * stage.noise.errors]


def _variances(model: PositiveModel) -> Array:
    of_errors = np.square([model.scatter, *model.likelihood.systematics.error_inflations])
    return np.array([*model.prior.log_variances, model.prior.subgrid_variance, *of_errors])
