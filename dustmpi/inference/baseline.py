"""The yardstick of a validation: a model in which extinction depends on distance alone.

A fitted scatter can make any model's error bars honest. What a map knows shows in how far it beats this one.
"""

import math

import numpy as np
from scipy.optimize import minimize

from dustmpi.catalog import Catalog
from dustmpi.inference.residuals import Residuals
from dustmpi.model.outliers import MOST_OUTLIERS, NO_OUTLIERS, USUAL_OUTLIERS, Outliers
from dustmpi.units import Array

_MOST_KNOTS = 12
_MOST_FITTED = 20_000  # stars, to which the scatter is fitted
_LOG_RANGE = 8.0  # how far the ln of a scatter or a width may move from where it starts


def distance_alone(catalog: Catalog, *, robust: bool) -> Residuals:
    """Each star against a broken line in distance through the others, with a scatter that varies likewise.

    With `robust`, its noise has outliers too, so that a robust model gains nothing from that alone.
    """
    knots = np.clip(round(len(catalog) ** (1 / 3) / 2), 1, _MOST_KNOTS)
    basis = _hat_functions(catalog.distance, int(knots))
    projection = basis @ np.linalg.pinv(basis.T @ basis, hermitian=True)
    leverage = np.einsum("nk,nk->n", projection, basis)
    fitted = projection @ (basis.T @ catalog.extinction)
    residual = (catalog.extinction - fitted) / np.maximum(1 - leverage, 1e-6)  # as if each were left out

    def variance(point: Array, stars: slice) -> Array:
        return catalog.extinction_error[stars] ** 2 + np.exp(2 * basis[stars] @ point[2:])

    def outliers(point: Array) -> Outliers:
        return Outliers(*np.exp(point[:2])) if robust else NO_OUTLIERS

    some = slice(None, None, 1 + len(catalog) // _MOST_FITTED)
    typical = math.log(np.std(residual) + np.median(catalog.extinction_error))
    start = np.array([math.log(USUAL_OUTLIERS.fraction), typical + 1, *[typical] * basis.shape[1]])
    bounds = [(value - _LOG_RANGE, value + _LOG_RANGE) for value in start]
    bounds[0] = bounds[0][0], math.log(MOST_OUTLIERS)
    best = minimize(
        lambda point: -outliers(point).log_density(residual[some], variance(point, some)).mean(),
        start,
        bounds=bounds,
    ).x
    return Residuals("leave-one-out", residual, np.sqrt(variance(best, slice(None))), outliers=outliers(best))


def _hat_functions(distance: Array, count: int) -> Array:
    """(N, K): each is 1 at its own knot and 0 at the others. Equally many stars lie between knots."""
    knots = np.unique(np.quantile(distance, (np.arange(count) + 0.1) / (count - 0.8)))
    return np.column_stack([np.interp(distance, knots, unit) for unit in np.eye(len(knots))])
