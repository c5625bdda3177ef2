"""What the stars say, as the solvers need it: y = a − μr, and the diagonal of V."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Protocol, Self

import numpy as np

from dustmpi.errors import DustError
from dustmpi.model.prior import Prior
from dustmpi.units import MAG_PER_ATTENUATION, Array, distance_of

_WIDTHS = np.geomspace(1e-6, 1e5, 500)  # of distance errors, in λ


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


@dataclass(frozen=True)
class Model:
    """The prior, and what is added to the catalogue's errors. The defaults give the paper's model."""

    prior: Prior
    scatter: float = 0.0  # mag, added in quadrature to every error
    distance_errors: bool = False

    def observe(self, stars: Stars) -> "Observations":
        noise = (stars.extinction_error**2 + self.scatter**2) / MAG_PER_ATTENUATION**2
        if self.distance_errors:
            if stars.distance_error is None:
                raise DustError(
                    "--distance-errors needs errors on the distances, and the catalogue has none. "
                    "Name them with --column distance_error=NAME, or leave the flag out."
                )
            noise = noise + distance_noise(self.prior, stars.distance_error)
        excess = stars.extinction / MAG_PER_ATTENUATION - self.prior.mean * distance_of(stars.xyz)
        return Observations(stars.xyz, excess, noise, stars.row)


@dataclass(frozen=True)
class Observations:
    xyz: Array  # (N, 3), pc
    excess: Array  # y: the attenuation less that of the prior mean
    noise: Array  # the variance of y about the true integral
    row: Array  # in the catalogue; seeds each star's noise in a posterior sample

    def __len__(self) -> int:
        return len(self.xyz)

    def select(self, index: Array | slice) -> Self:
        return type(self)(self.xyz[index], self.excess[index], self.noise[index], self.row[index])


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
    return (weight * Prior(1, 1, alpha).covariance(separation)).sum(axis=1)
