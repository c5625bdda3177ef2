"""What the stars say, as the solvers need it: y = a − μr, and the diagonal of V."""

from dataclasses import dataclass, field, replace
from typing import Any, Generic, Protocol, Self, TypeVar

import numpy as np

from dustmpi.errors import DustError
from dustmpi.model.noise import distance_noise
from dustmpi.model.outliers import NO_OUTLIERS, Outliers
from dustmpi.model.prior import Prior
from dustmpi.runtime.shared import Shared, rows_of
from dustmpi.units import MAG_PER_ATTENUATION, Array

AnyPrior = TypeVar("AnyPrior")


class Stars(Protocol):
    """The part of a `Catalog` that the model reads."""

    @property
    def xyz(self) -> Array: ...
    @property
    def extinction(self) -> Array: ...
    @property
    def extinction_error(self) -> Array: ...
    @property
    def distance_error(self) -> Array | None: ...
    @property
    def row(self) -> Array: ...


def require_distance_errors(stars: Stars) -> Array:
    if stars.distance_error is None:
        raise DustError(
            "--distance-errors needs errors on the distances, and the catalogue has none. "
            "Name them with --column distance_error=NAME, or leave the flag out."
        )
    return stars.distance_error


@dataclass(frozen=True)
class NoisyModel(Generic[AnyPrior]):
    """A prior, and what is added to the catalogue's errors."""

    prior: AnyPrior
    scatter: float = 0.0  # mag, added in quadrature to every error
    distance_errors: bool = False
    outliers: Outliers = NO_OUTLIERS

    def measurement_noise(self, stars: Stars) -> Array:
        """The variance of each attenuation, from its stated error and the scatter."""
        return (stars.extinction_error**2 + self.scatter**2) / MAG_PER_ATTENUATION**2

    @property
    def noise_record(self) -> dict[str, Any]:
        """The noise's root attributes in the map."""
        return {"scatter": self.scatter, "distance_errors": self.distance_errors, **self.outliers.record}


@dataclass(frozen=True)
class Model(NoisyModel[Prior]):
    """The Gaussian model. The defaults give the paper's."""

    name = "Gaussian"

    def observe(self, stars: Stars) -> "Observations":
        noise = self.measurement_noise(stars)
        if self.distance_errors:
            noise = noise + distance_noise(self.prior, require_distance_errors(stars))
        excess = stars.extinction / MAG_PER_ATTENUATION - self.prior.mean_function.attenuation(stars.xyz)
        return Observations(stars.xyz, excess, noise, stars.row)

    @property
    def record(self) -> dict[str, Any]:
        """The root attributes of the map."""
        record = {
            "density_model": "gaussian",
            "scale_length": self.prior.scale_length,
            "variance": self.prior.variance,
            "alpha": self.prior.alpha,
            "prior_mean": self.prior.mean,
            **self.noise_record,
        }
        if self.outliers.fraction:
            record["total_error_note"] = "not estimated, as robust noise has no exact solve to compare with"
        return record

    def __str__(self) -> str:
        prior = self.prior
        return (
            f"λ = {prior.scale_length:.4g} pc, θ = {prior.variance:.3g}, α = {prior.alpha:.3g}, "
            f"μ = {prior.mean:.3g}, scatter {self.scatter:.3g} mag"
            f"{', with distance errors' * self.distance_errors}{self.outliers}"
        )


@dataclass(frozen=True)
class Observations:
    xyz: Array  # (N, 3), pc
    excess: Array  # y: the attenuation less that of the prior mean
    noise: Array  # the variance of y about the true integral
    row: Array  # in the catalogue; seeds each star's noise in a posterior sample
    number: Array | None = field(default=None, kw_only=True)  # its place in a job, once `numbered`

    def __len__(self) -> int:
        return len(self.xyz)

    def possible_positions(self) -> tuple[Array, Array]:
        """(P, N, 3) places where the model takes each star to be, and the chance of each of the P."""
        return self.xyz[None], np.ones(1)

    def select(self, index: Array | slice) -> Self:
        columns = {name: values for name, values in vars(self).items() if values is not None}
        return replace(self, **{name: rows_of(values, index) for name, values in columns.items()})


AnyObservations = TypeVar("AnyObservations", bound=Observations)


def numbered(stars: Shared[AnyObservations]) -> Shared[AnyObservations]:
    """Stars that remember their present places, however they are dealt or sorted. Collective."""
    return stars.map(lambda own: replace(own, number=stars.numbers))
