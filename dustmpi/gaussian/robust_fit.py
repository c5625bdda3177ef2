"""Find the outliers for a fit of the Gaussian model, by small exact solves among neighbouring stars."""

from dataclasses import replace

import numpy as np

from dustmpi.catalog import Catalog
from dustmpi.gaussian.model import GaussianModel, GaussianOptions
from dustmpi.linalg.exact import ExactPosterior
from dustmpi.linalg.similarity import similarity_order
from dustmpi.model import LeftOut, Observations, Verdicts
from dustmpi.model.outliers import Outliers
from dustmpi.runtime import Team
from dustmpi.units import Array

_GROUP = 200  # stars that predict each other
_REWEIGHTINGS = 3  # an outlier spoils its neighbours' predictions until it is weighted down


def weigh_outliers(
    catalog: Catalog, model: GaussianModel, given: GaussianOptions, team: Team
) -> tuple[Outliers, Catalog]:
    """The outliers that suit the stars, and the catalogue with their errors widened. Collective."""
    stars = model.observe(catalog)
    order = similarity_order(model.prior.kernel, stars.xyz)
    groups = np.array_split(order, -(-len(order) // _GROUP))
    found = np.zeros((2, len(stars)))
    for group in groups[team.rank :: team.size]:
        found[:, group] = _left_out(model, stars.select(group)).in_mag
    residual, variance = team.sum(found)
    outliers = given.outliers(model.outliers.refitted(residual, variance))
    # Errors that shrink with the residual would flatter the fit, so a star is an outlier or is not.
    extra = outliers.width * (outliers.probability(residual, variance) > 0.5)
    return outliers, replace(catalog, extinction_error=np.hypot(catalog.extinction_error, extra))


def _left_out(model: GaussianModel, stars: Observations) -> LeftOut:
    def solve(probability: Array) -> LeftOut:
        noise = model.likelihood.effective_variance(stars.noise, probability)
        residual, variance = ExactPosterior(model.prior.kernel, stars.xyz, noise, stars.residual).left_out()
        return LeftOut(residual, np.maximum(variance - noise, 0) + stars.noise)

    return model.likelihood.reweigh(solve, Verdicts.all_inliers(len(stars)), _REWEIGHTINGS)[1]
