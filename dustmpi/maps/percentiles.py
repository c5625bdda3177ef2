"""Percentiles of the posterior at a position, from the fields that describe it there."""

import numpy as np
from numpy.typing import ArrayLike

from dustmpi.errors import DustError
from dustmpi.units import Array


def standard_scores(pct: ArrayLike | None) -> Array:
    """How many σ from its middle a normal distribution has each of these percentiles."""
    from scipy.special import ndtri

    try:
        percent = np.asarray(pct, float)
    except (TypeError, ValueError):
        percent = np.array(np.nan)
    if percent.ndim > 1 or not ((percent > 0) & (percent < 100)).all():
        raise DustError(
            f"mode 'percentile' needs pct, a number or a list, above 0 and below 100; not {pct!r}. "
            "For 1 σ each way, give 16, 50 and 84."
        )
    return ndtri(percent / 100)


def normal(mean: Array, std: Array, scores: Array) -> Array:
    """Several `scores` add a last axis."""
    return (mean + np.multiply.outer(scores, std)).T


def lognormal(median: Array, log_std: Array, scores: Array) -> Array:
    return (median * np.exp(np.multiply.outer(scores, log_std))).T


def lognormal_with_moments(mean: Array, std: Array, scores: Array) -> Array:
    """A sum of lognormals, as an extinction is, is close to the lognormal with the same mean and std."""
    log_variance = np.log1p(np.divide(std, mean, out=np.zeros_like(std), where=mean != 0) ** 2)
    return lognormal(mean * np.exp(-log_variance / 2), np.sqrt(log_variance), scores)
