"""The positive model: ρ = exp(s), with the prior of model/lognormal.py, and by default with outliers."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from dustmpi.errors import DustError
from dustmpi.model import Kernel, LognormalPrior, Measurements, Model
from dustmpi.model.distance_errors import possible_positions
from dustmpi.model.options import MOST_DENSITY, MOST_LENGTH, ROBUST_ONLY, CommonOptions
from dustmpi.options import length_option, option
from dustmpi.positive.prior import SPACINGS_IN_SCALE, LatticePrior
from dustmpi.runtime import Shared
from dustmpi.units import Array, distance_of

PRIOR_OPTIONS = "scales", "log_variances", "median_density", "scale_height", "subgrid_variance"


@dataclass(frozen=True, kw_only=True)
class PositiveOptions(CommonOptions):
    positive: bool = option(
        False, "use the log-normal model, whose dust is positive and clumped at many scales"
    )
    scales: tuple[float, ...] | None = length_option(
        "with --positive: the λ of each scale of ln ρ, rising (default: from where the stars are)",
        at_most=MOST_LENGTH,
    )
    log_variances: tuple[float, ...] | None = option(
        None,
        "the variance of ln ρ at each of the --scales (default: fitted)",
        metavar="V",
        above=0,
        at_most=30,
    )
    median_density: float | None = option(
        None,
        "with --positive: the prior's median in the plane, in attenuation per pc (default: fitted)",
        metavar="RHO",
        above=0,
        at_most=MOST_DENSITY,
        unit="pc-1",
    )
    scale_height: float | None = length_option(
        "the height over which that median falls by e (default: fitted)"
    )
    subgrid_variance: float | None = option(
        None,
        "with --positive: the variance of ln ρ that is finer than the grid (default: fitted, or what the "
        "grid misses of the --log-variances)",
        metavar="V",
        at_least=0,
        at_most=30,
    )
    nested: bool | None = option(
        None,
        "with --positive: use nested lattices, refined where the stars can tell (default: unless "
        "--cell-size or --scales is given)",
    )
    fitted_cell_size: float | None = length_option(
        "in a positive fit saved with --cell-size: that spacing, which is then the default of --cell-size"
    )

    def check_scales(self) -> None:
        if self.scales is not None and (not self.scales or list(self.scales) != sorted(set(self.scales))):
            raise DustError("--scales takes one or more lengths, each longer than the last.")
        if self.log_variances is not None and len(self.log_variances) != len(self.scales or ()):
            raise DustError("--log-variances needs --scales, and takes one value for each of them.")

    def uniform_spacing(self, cell_size: float | None) -> float | None:
        """That of the lattice, given --cell-size; None for nested ones."""
        if cell_size or self.fitted_cell_size:
            return cell_size or self.fitted_cell_size
        if self.nested is False and not self.scales:
            raise DustError("--no-nested needs a spacing. Give --cell-size.")
        return self.scales[0] / SPACINGS_IN_SCALE if self.scales and not self.nested else None

    @property
    def robust(self) -> bool:
        return self.positive if self.noise is None else super().robust


Given = TypeVar("Given", bound=PositiveOptions)


@dataclass(frozen=True)
class PositiveModel(Model[LognormalPrior]):
    cell_size: float | None = None  # the spacing of a uniform lattice; None for nested ones

    name = "positive"
    choice = "--positive"
    merit = "--positive keeps the dust above zero."

    @cached_property
    def lattice_prior(self) -> LatticePrior:
        return LatticePrior(self.prior, self.cell_size)

    def sorting_kernel(self, stars: Shared[Measurements]) -> Kernel:
        """It is short, as much of the stars' dust is thin and far in front of them."""
        return Kernel(2.0 ** round(stars.mean(np.log2(distance_of(stars.own.xyz))) - 4.5), 1.0)

    def possible_positions(self, stars: Measurements) -> tuple[Array, Array]:
        return possible_positions(stars)

    @property
    def record(self) -> dict[str, Any]:
        return {
            "density_model": "lognormal",
            **vars(self.prior),
            "scales": np.array(self.prior.scales),
            "log_variances": np.array(self.prior.log_variances),
            "scale_length": self.prior.scales[-1],  # for readers that know one alone
            **self.likelihood.record,
        }

    def __str__(self) -> str:
        prior = self.prior
        scales = ", ".join(f"{scale:g}" for scale in prior.scales)
        variances = ", ".join(f"{variance:.2g}" for variance in prior.log_variances)
        return (
            f"positive; ln ρ has the variances {variances} at {scales} pc, and {prior.subgrid_variance:.2g} "
            "finer\n"
            f"        median {prior.median_density:.2g} pc⁻¹, scale height {prior.scale_height:.0f} pc, "
            f"{self.likelihood}"
        )


def settled(given: Given) -> Given | None:
    """The options, if they leave nothing to fit."""
    needed = *PRIOR_OPTIONS, "scatter", *ROBUST_ONLY * given.robust
    return given if len(given.given(*needed)) == len(needed) else None


def model_of(given: PositiveOptions) -> PositiveModel:
    values = {name: getattr(given, name) for name in PRIOR_OPTIONS}
    prior = LognormalPrior(**values, alpha=given.alpha or LognormalPrior.alpha)
    return PositiveModel(prior, given.likelihood(), given.uniform_spacing(None))
