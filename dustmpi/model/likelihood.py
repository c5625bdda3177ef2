"""The likelihood of the stars' attenuations a, for any model of the dust.

A star's a is what its catalogue reports, with that catalogue's offset and scale taken out (systematics.py).
An inlier's a is its prediction plus Gaussian noise, whose variance is

    V = (inflation × error / scale)² + scatter² + (the variance of a over its distances) + the sub-grid term.

An outlier's has a further variance. A star that is one with the probability p counts with the precision
(1 − p) / V + p / (V + width²), and `reweigh` finds p.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np

from dustmpi.errors import DustError
from dustmpi.model.observations import Measurements, Stars
from dustmpi.model.outliers import NO_OUTLIERS, Outliers
from dustmpi.model.systematics import Systematics
from dustmpi.units import MAG_PER_ATTENUATION, Array

# Of the variance of a that cells or nodes miss. The solve adapts their values to take up the rest.
SUBGRID_SHARE = 0.1
_SWING = 0.02  # a smaller change of an outlier probability has no direction to turn back from
_LEAST_WEIGHT = 0.01  # of a star that turns back, or a wrong first verdict would linger


class Noise(NamedTuple):
    """The V of inliers, and the parts of it that a fit can scale. All are variances of attenuations."""

    total: Array
    errors: Array
    scatter: float
    subgrid: Array | float


class LeftOut(NamedTuple):
    """Each star's residual from a prediction made without it, and its variance if the star is an inlier."""

    residual: Array
    variance: Array
    converged: bool = False  # whether the solve that gave them has no more to do
    outliers: Outliers | None = None  # their fraction and width, if that solve fitted them anew

    @property
    def in_mag(self) -> tuple[Array, Array]:
        return MAG_PER_ATTENUATION * self.residual, MAG_PER_ATTENUATION**2 * self.variance


class Verdicts(NamedTuple):
    """The probability that each star is an outlier, and its last change."""

    probability: Array
    change: Array

    @classmethod
    def all_inliers(cls, count: int) -> Self:
        return cls(np.zeros(count), np.zeros(count))

    def moved_to(self, wanted: Array) -> "Verdicts":
        """A probability that turns back goes only half way, in the ln of the star's weight 1 − p.

        A star behind a cloud can look like an outlier while the map trusts it, and like an inlier while it
        does not. With whole steps it would swing between the two for ever.
        """
        last = self.probability
        halfway = 1 - np.sqrt(np.maximum(1 - last, _LEAST_WEIGHT) * (1 - wanted))
        turning = (np.abs(self.change) > _SWING) & ((wanted - last) * self.change < 0)
        now = np.where(turning, halfway.clip(np.minimum(last, wanted), np.maximum(last, wanted)), wanted)
        return Verdicts(now, now - last)


@dataclass(frozen=True)
class Likelihood:
    """The defaults give the paper's: the catalogue's errors, and nothing else."""

    scatter: float = 0.0  # mag
    distance_errors: bool = False
    outliers: Outliers = NO_OUTLIERS
    systematics: Systematics = field(default_factory=Systematics)

    @property
    def is_gaussian(self) -> bool:
        """If not, the stars' weights depend on the map, and a solve must iterate on them."""
        return not (self.outliers.fraction or self.systematics.has_floor)

    def measurements(self, stars: Stars) -> Measurements:
        """What it reads of a catalogue."""
        if self.distance_errors and stars.distance_error is None:
            raise DustError(
                "--distance-errors needs errors on the distances, and the catalogue has none. "
                "Name them with --column distance_error=NAME, or leave the flag out."
            )
        distance_error = stars.distance_error if self.distance_errors else None
        return Measurements(
            stars.xyz,
            stars.extinction,
            stars.extinction_error,
            distance_error,
            stars.row,
            origin=stars.origin,
        )

    def is_limit(self, stars: Stars) -> Array:
        """Which stars are on their catalogue's floor, and so only upper limits."""
        return stars.extinction <= self.systematics.of(stars.origin).floor

    def residual(self, stars: Measurements, predicted: Array | float) -> Array:
        """a less its prediction. That of an upper limit is the floor's."""
        offset, scale, _, floor = self.systematics.of(stars.origin)
        return (np.maximum(stars.extinction, floor) - offset) / (MAG_PER_ATTENUATION * scale) - predicted

    def noise(
        self, stars: Measurements, over_distances: Array | float = 0.0, missed: Array | float = 0.0
    ) -> Noise:
        """Given two variances of the prediction: over the possible distances, and what the cells miss."""
        _, scale, inflation, _ = self.systematics.of(stars.origin)
        errors = (stars.extinction_error * (inflation / (MAG_PER_ATTENUATION * scale))) ** 2
        scatter, subgrid = (self.scatter / MAG_PER_ATTENUATION) ** 2, SUBGRID_SHARE * missed
        return Noise(errors + scatter + over_distances + subgrid, errors, scatter, subgrid)

    def effective_variance(self, variance: Array, probability: Array) -> Array:
        """The inverse of the precision with which a star counts, given the variance of an inlier."""
        outlying = variance + (self.outliers.width / MAG_PER_ATTENUATION) ** 2
        return 1 / ((1 - probability) / variance + probability / outlying)

    def reweigh(
        self, solve: Callable[[Array], LeftOut], verdicts: Verdicts, rounds: int
    ) -> tuple[Verdicts, LeftOut]:
        """Iteratively reweighted least squares, for at most so many `rounds`.

        `solve(probability)` improves the map with the stars so weighted. The residuals that it leaves give
        the next probabilities. The last residuals are returned too.
        """
        for _ in range(rounds):
            left_out = solve(verdicts.probability)
            outliers = left_out.outliers or self.outliers
            verdicts = verdicts.moved_to(outliers.probability(*left_out.in_mag))
            if left_out.converged:
                break
        return verdicts, left_out

    @property
    def record(self) -> dict[str, Any]:
        """The root attributes of the map."""
        record = {"scatter": self.scatter, "distance_errors": self.distance_errors}
        return record | self.outliers.record | self.systematics.record

    def __str__(self) -> str:
        return (
            f"scatter {self.scatter:.3g} mag{', with distance errors' * self.distance_errors}{self.outliers}"
        )
