"""Find the outliers for a fit of the Gaussian model, by small exact solves among neighbouring stars."""

from dataclasses import replace

import numpy as np

from dustmpi.catalog import Catalog
from dustmpi.gaussian.merging import similarity_order
from dustmpi.model.line_integrals import JITTER, attenuation_covariance
from dustmpi.model.observations import Model, Observations
from dustmpi.model.options import ModelOptions
from dustmpi.model.outliers import Outliers
from dustmpi.runtime.ranks import Team
from dustmpi.units import MAG_PER_ATTENUATION, Array

_GROUP = 200  # stars that predict each other
_REWEIGHTINGS = 3  # an outlier spoils its neighbours' predictions until it is weighted down


def weigh_outliers(
    catalog: Catalog, model: Model, given: ModelOptions, team: Team
) -> tuple[Outliers, Catalog]:
    """The outliers that suit the stars, and the catalogue with their errors widened. Collective."""
    stars = model.observe(catalog)
    order = similarity_order(model.prior.kernel, stars.xyz)
    groups = np.array_split(order, -(-len(order) // _GROUP))
    found = np.zeros((2, len(stars)))
    for group in groups[team.rank :: team.size]:
        found[:, group] = _left_out(model, stars.select(group))
    residual, variance = team.sum(found)
    outliers = given.outliers(model.outliers.refitted(residual, variance))
    # Errors that shrink with the residual would flatter the fit, so a star is an outlier or is not.
    extra = outliers.width * (outliers.probability(residual, variance) > 0.5)
    return outliers, replace(catalog, extinction_error=np.hypot(catalog.extinction_error, extra))


def _left_out(model: Model, stars: Observations) -> tuple[Array, Array]:
    """Each star's residual from the others' prediction, and its variance if the star is sound, in mag."""
    covariance = attenuation_covariance(model.prior.kernel, stars.xyz)
    signal = MAG_PER_ATTENUATION**2 * (np.tril(covariance) + np.tril(covariance, -1).T)
    sound = np.maximum(MAG_PER_ATTENUATION**2 * stars.noise, JITTER * signal.diagonal())
    probability: Array = np.zeros(len(stars))
    for _ in range(_REWEIGHTINGS):
        noise = model.outliers.effective_variance(sound, probability)
        inverse = np.linalg.inv(signal + np.diag(noise))
        residual = MAG_PER_ATTENUATION * (inverse @ stars.excess) / inverse.diagonal()
        variance = np.maximum(1 / inverse.diagonal() - noise, 0) + sound
        probability = model.outliers.probability(residual, variance)
    return residual, variance
