"""Outliers and upper limits in a fit of the Gaussian model, by small exact solves among neighbours."""

from dataclasses import replace

import numpy as np

from dustmpi.catalog import Catalog
from dustmpi.gaussian.model import GaussianModel, GaussianOptions
from dustmpi.linalg.exact import ExactPosterior
from dustmpi.linalg.similarity import similarity_order
from dustmpi.model import LeftOut, Observations, Verdicts
from dustmpi.model.floors import drawn_residual
from dustmpi.model.outliers import NO_OUTLIERS, Outliers
from dustmpi.runtime import Team
from dustmpi.units import Array

_GROUP = 200  # stars that predict each other
_REWEIGHTINGS = 3  # an outlier spoils its neighbours' predictions until it is weighted down


def as_if_gaussian(
    catalog: Catalog, model: GaussianModel, given: GaussianOptions, team: Team
) -> tuple[Outliers, Catalog]:
    """The outliers that suit the stars; and the catalogue with their errors widened. Collective.

    Its upper limits are given values at random, as the other stars predict them.
    """
    stars, is_limit = model.observe(catalog), model.likelihood.is_limit(catalog)
    order = similarity_order(model.prior.kernel, stars.xyz)
    groups = np.array_split(order, -(-len(order) // _GROUP))
    found = np.zeros((2, len(stars)))
    for group in groups[team.rank :: team.size]:
        found[:, group] = _left_out(model, stars.select(group)).in_mag
    measured, variance = team.sum(found)
    residual = np.where(is_limit, drawn_residual(measured, variance, stars.row), measured)
    _, scale, inflation, floor = model.likelihood.systematics.of(catalog.origin)
    catalog = replace(
        catalog, extinction=np.maximum(catalog.extinction, floor) + scale * (residual - measured)
    )
    if not given.robust:
        return NO_OUTLIERS, catalog
    outliers = given.outliers(model.outliers.refitted(residual, variance))
    # Errors that shrink with the residual would flatter the fit, so a star is an outlier or is not.
    extra = outliers.width * scale / inflation * (outliers.probability(residual, variance) > 0.5)
    return outliers, replace(catalog, extinction_error=np.hypot(catalog.extinction_error, extra))


def _left_out(model: GaussianModel, stars: Observations) -> LeftOut:
    def solve(probability: Array) -> LeftOut:
        noise = model.likelihood.effective_variance(stars.noise, probability)
        residual, variance = ExactPosterior(model.prior.kernel, stars.xyz, noise, stars.residual).left_out()
        return LeftOut(residual, np.maximum(variance - noise, 0) + stars.noise)

    return model.likelihood.reweigh(solve, Verdicts.all_inliers(len(stars)), _REWEIGHTINGS)[1]
