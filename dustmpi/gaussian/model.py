"""The paper's model: ρ is a Gaussian process, so the stars' attenuations are jointly Gaussian."""

from collections.abc import Callable
from dataclasses import astuple, dataclass, replace
from typing import Any, TypeVar

from dustmpi.model import Model, Prior
from dustmpi.model.distance_errors import variance_under_prior
from dustmpi.model.observations import Measurements, Observations, Stars
from dustmpi.model.options import MOST_DENSITY, MOST_LENGTH, CommonOptions
from dustmpi.options import length_option, option
from dustmpi.units import Array

SYMBOLS = {"scale_length": "λ", "variance": "θ", "alpha": "α", "prior_mean": "μ", "scatter": "scatter"}
PRIOR_OPTIONS = "scale_length", "variance", "prior_mean"


@dataclass(frozen=True, kw_only=True)
class GaussianOptions(CommonOptions):
    scale_length: float | None = length_option(
        "λ: the distance beyond which dust is uncorrelated (default: fitted)", at_most=MOST_LENGTH
    )
    variance: float | None = option(
        None,
        "θ: the prior variance of the density, in (attenuation per pc)² (default: fitted)",
        metavar="THETA",
        above=0,
        unit="pc-2",
    )
    prior_mean: float | None = option(
        None,
        "μ: the prior mean density, in attenuation per pc (default: 0 given λ and θ, else fitted)",
        metavar="RHO",
        at_least=-MOST_DENSITY,
        at_most=MOST_DENSITY,
        unit="pc-1",
    )


Given = TypeVar("Given", bound=GaussianOptions)


@dataclass(frozen=True)
class GaussianModel(Model[Prior]):
    name = "Gaussian"
    choice = "the Gaussian model"

    def observe(self, catalog: Stars, missed: Array | float = 0.0) -> Observations:
        """y = a − μr, and V. `missed` is the variance of a that any cells miss."""
        stars = self.likelihood.measurements(catalog)
        prior, errors = self.prior, stars.distance_error
        noise = self.likelihood.noise(
            stars, 0.0 if errors is None else variance_under_prior(prior, errors), missed
        )
        residual = self.likelihood.residual(stars, prior.mean_function.attenuation(stars.xyz))
        return Observations(stars.xyz, residual, noise.total, stars.row)

    def noise_at_positions(self, stars: Measurements) -> Array:
        return self.observe(stars).noise

    @property
    def values(self) -> dict[str, float]:
        """By the names of their options."""
        return dict(zip(SYMBOLS, (*astuple(self.prior), self.scatter), strict=True))

    @property
    def record(self) -> dict[str, Any]:
        record = {"density_model": "gaussian", **self.values, **self.likelihood.record}
        if not self.likelihood.is_gaussian:
            cause = "robust noise" if self.outliers.fraction else "a floor"
            record["total_error_note"] = f"not estimated, as {cause} has no exact solve to compare with"
        return record

    def with_errors(self, margin: Callable[[str], str]) -> str:
        values = (f"{SYMBOLS[name]} = {value:.4g}{margin(name)}" for name, value in self.values.items())
        return ", ".join(values) + str(self.outliers)

    def __str__(self) -> str:
        prior = self.prior
        return (
            f"λ = {prior.scale_length:.4g} pc, θ = {prior.variance:.3g}, α = {prior.alpha:.3g}, "
            f"μ = {prior.mean:.3g}, {self.likelihood}"
        )


def settled(given: Given) -> Given | None:
    """Given both λ and θ, the rest is the paper's where it is open: off. Otherwise None, for a fit."""
    if given.scale_length is None or given.variance is None:
        return None
    mean, scatter = given.prior_mean or 0.0, given.scatter or 0.0
    return replace(given, prior_mean=mean, scatter=scatter, distance_errors=bool(given.distance_errors))


def model_of(given: GaussianOptions) -> GaussianModel:
    assert given.scale_length is not None and given.variance is not None
    prior = Prior(given.scale_length, given.variance, given.alpha or 1.0, given.prior_mean or 0.0)
    return GaussianModel(prior, given.likelihood())
