"""The residuals by which the likelihood judges a star: from the others' map, and from its neighbours."""

import numpy as np

from dustmpi.linalg.nearest import nearest
from dustmpi.linalg.similarity import similarity_space
from dustmpi.model import Kernel, LeftOut, Measurements
from dustmpi.runtime import Shared
from dustmpi.units import Array

_NEIGHBOURS = 3  # the fewest whose median one outlier cannot move
_TAIL_ODDS = 0.009


def with_lognormal_tail(
    residual: Array, predicted: Array, variance: Array, noise: Array, fraction: float
) -> LeftOut:
    """Residuals from predictions that have this `variance`, with the variance that makes each as likely.

    A prediction is log-normal, and its long upper tail lets a lone star behind a cloud count as an inlier.
    For a relative residual x, the variance grows by (x / ln(1 + x))². Where outliers are common that would
    turn them into clouds, so x is capped at 0.009 / the outlier `fraction`.
    """
    relative = (residual / np.maximum(predicted, np.sqrt(noise))).clip(1e-6, _TAIL_ODDS / max(fraction, 1e-6))
    return LeftOut(residual, noise + variance * (relative / np.log1p(relative)) ** 2)


def gaps_from_neighbours(kernel: Kernel, stars: Shared[Measurements], attenuation: Array) -> Array:
    """How far each of this rank's attenuations is from the median of its neighbours'. Collective."""
    if len(stars) <= _NEIGHBOURS:
        return np.full(len(attenuation), np.inf)
    space = similarity_space(kernel, stars.own.xyz)
    near = nearest(space, space, 1 + _NEIGHBOURS, stars.team)[:, 1:]
    return np.abs(attenuation - np.median(stars.values_at(near, attenuation), axis=1))
