"""Robust noise: each star has a small chance of being an outlier, with a much wider error."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.special import ndtr

from dustmpi.units import Array

MOST_OUTLIERS = 0.5  # of the stars. With more, they would be the rule and not the exception
_LEAST_WIDTH = 3.0  # in typical errors. With less, the two kinds of star could swap roles
_IMAGINED_OUTLIERS = 1.0  # of the usual kind, which keep a fit sane where there are no real ones
_EM_STEPS = 10


@dataclass(frozen=True)
class Outliers:
    """A `fraction` of the stars have a further Gaussian error, `width`. Residuals are in mag, as that is."""

    fraction: float = 0.0
    width: float = 1.0

    @property
    def record(self) -> dict[str, Any]:
        """The root attributes of the map."""
        if not self.fraction:
            return {"noise": "gaussian"}
        return {"noise": "robust", "outlier_fraction": self.fraction, "outlier_width": self.width}

    def __str__(self) -> str:
        """To follow the rest of a model's description."""
        return f"; {100 * self.fraction:.2g} % outliers of {self.width:.2g} mag" if self.fraction else ""

    def log_density(self, residual: Array, variance: Array) -> Array:
        """The ln density of residuals whose `variance` is that of inliers."""
        return np.logaddexp(*self._log_parts(residual, variance))

    def tail(self, residual: Array, variance: Array) -> Array:
        """The chance of a residual at least as far out, on the same side."""
        inlying, outlying = (
            ndtr(-np.abs(residual) / np.sqrt(variance + extra)) for extra in (0, self.width**2)
        )
        return (1 - self.fraction) * inlying + self.fraction * outlying

    def probability(self, residual: Array, variance: Array) -> Array:
        """That each star is an outlier, given its residual from a prediction made without it."""
        inlying, outlying = self._log_parts(residual, variance)
        return np.exp(outlying - np.logaddexp(inlying, outlying))

    def refitted(self, residual: Array, variance: Array) -> Self:
        """With the values that suit these residuals best, by expectation maximisation."""
        fitted = self
        least_width = _LEAST_WIDTH * math.sqrt(np.median(variance))
        for _ in range(_EM_STEPS):
            probability = fitted.probability(residual, variance)
            count = probability.sum() + _IMAGINED_OUTLIERS
            # This share of an outlier's residual is its own.
            share = fitted.width**2 / (fitted.width**2 + variance)
            squares = float(probability @ ((share * residual) ** 2 + share * variance))
            squares += _IMAGINED_OUTLIERS * USUAL_OUTLIERS.width**2
            stars = len(residual) + _IMAGINED_OUTLIERS / USUAL_OUTLIERS.fraction
            fitted = type(self)(
                min(float(count / stars), MOST_OUTLIERS), max(math.sqrt(squares / count), least_width)
            )
        return fitted

    def _log_parts(self, residual: Array, variance: Array) -> tuple[Array, Array]:
        inlying = math.log1p(-self.fraction) + _log_gaussian(residual, variance)
        log_fraction = math.log(self.fraction) if self.fraction else -math.inf
        return inlying, log_fraction + _log_gaussian(residual, variance + self.width**2)


NO_OUTLIERS = Outliers()
USUAL_OUTLIERS = Outliers(fraction=0.03, width=1.0)  # where a fit starts


def _log_gaussian(residual: Array, variance: Array) -> Array:
    return -(residual**2 / variance + np.log(2 * np.pi * variance)) / 2
