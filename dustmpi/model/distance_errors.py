"""The variance of a star's attenuation over its possible distances: under a prior, or in a given map."""

import math
from functools import lru_cache

import numpy as np

from dustmpi.model.kernel import Kernel
from dustmpi.model.observations import Measurements
from dustmpi.model.prior import Prior
from dustmpi.units import Array, distance_of

# A star's true distance follows a parabola. These even steps, in standard deviations, stand for it.
_STEPS = np.linspace(-5, 5, 6) / 6
DISTANCE_CHANCES = (1 - _STEPS**2) / np.sum(1 - _STEPS**2)
DISTANCE_OFFSETS = _STEPS / math.sqrt(DISTANCE_CHANCES @ _STEPS**2)
_LARGEST_SMEAR = 0.4  # of the distance, so that the parabola ends short of the Sun
_WIDTHS = np.geomspace(1e-6, 1e5, 500)  # of distance errors, in λ


def smear_of(stars: Measurements) -> Array:
    """The standard deviation of each star's parabola, in pc."""
    if stars.distance_error is None:
        return np.zeros(len(stars))
    return np.minimum(stars.distance_error, _LARGEST_SMEAR * distance_of(stars.xyz))


def possible_positions(stars: Measurements) -> tuple[Array, Array]:
    """(P, N, 3) places along each star's parabola, and the chance of each of the P."""
    if stars.distance_error is None:
        return stars.xyz[None], np.ones(1)
    stretch = 1 + np.outer(DISTANCE_OFFSETS, smear_of(stars) / distance_of(stars.xyz))
    return stars.xyz * stretch[..., None], DISTANCE_CHANCES


def variance_under_prior(prior: Prior, distance_error: Array) -> Array:
    """(slope × error)², in the mean over a Gaussian prior.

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
