"""What an uncertain distance adds to the noise of a star's attenuation."""

from functools import lru_cache

import numpy as np

from dustmpi.model.kernel import Kernel
from dustmpi.model.prior import Prior
from dustmpi.units import Array

_WIDTHS = np.geomspace(1e-6, 1e5, 500)  # of distance errors, in λ


def distance_noise(prior: Prior, distance_error: Array) -> Array:
    """The variance of the attenuation over a star's uncertain distance: (slope × error)², under the prior.

    The slope is the density averaged along the Gaussian error. Finer structure is left out, since the stars
    cannot resolve it and so it stays in the posterior's own variance.
    """
    width = np.log(np.maximum(distance_error / prior.scale_length, 1e-300))
    share = np.exp(np.interp(width, np.log(_WIDTHS), np.log(_averaged_variance(prior.alpha))))
    return (prior.mean**2 + prior.variance * share) * distance_error**2


@lru_cache(maxsize=8)
def _averaged_variance(alpha: float) -> Array:
    """The variance of ρ / √θ, averaged along a line with a Gaussian of each of the `_WIDTHS`."""
    apart = np.sqrt(2) * _WIDTHS[:, None]  # the spread of the separation of two points under it
    step = np.minimum(7 * apart, 1) / 200
    separation = step * (np.arange(200) + 0.5)
    weight = np.sqrt(2 / np.pi) * np.exp(-((separation / apart) ** 2) / 2) * step / apart
    return (weight * Kernel(1, 1, alpha).covariance(separation)).sum(axis=1)
