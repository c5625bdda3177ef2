"""The positive model: ρ = exp(s), where s is a Gaussian process with structure at several scales."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from dustmpi.model.kernel import Kernel
from dustmpi.model.observations import NoisyModel, Observations, Stars, require_distance_errors
from dustmpi.units import MAG_PER_ATTENUATION, Array, distance_of

SCALE_RATIO = 3  # between one default scale and the next

# A star's true distance follows a parabola. These even steps, in standard deviations, stand for it.
_STEPS = np.linspace(-5, 5, 6) / 6
DISTANCE_CHANCES = (1 - _STEPS**2) / np.sum(1 - _STEPS**2)
DISTANCE_OFFSETS = _STEPS / math.sqrt(DISTANCE_CHANCES @ _STEPS**2)
_LARGEST_SMEAR = 0.4  # of the distance, so that the parabola ends short of the Sun


@dataclass(frozen=True)
class LognormalPrior:
    """s has a mean that falls with the height above the plane, and a sum of the paper's kernels."""

    scales: tuple[float, ...]  # the λ of each kernel, pc, rising
    log_variances: tuple[float, ...]  # and its θ
    median_density: float  # in the plane, pc⁻¹
    scale_height: float  # pc
    alpha: float = 1.5
    subgrid_variance: float = 0.0  # of s, on scales that the lattice of a solve cannot hold

    @property
    def kernels(self) -> list[Kernel]:
        pairs = zip(self.scales, self.log_variances, strict=True)
        return [Kernel(scale, variance, self.alpha) for scale, variance in pairs]

    @property
    def kernel(self) -> Kernel:
        """One kernel that stands for them all in judging what is near: the finest but one."""
        return Kernel(SCALE_RATIO * self.scales[0], sum(self.log_variances), self.alpha)

    def log_median(self, xyz: Array) -> Array:
        """The mean of s at (M, 3) positions."""
        return math.log(self.median_density) - np.abs(xyz[:, 2]) / self.scale_height


@dataclass(frozen=True)
class UncertainStars(Observations):
    """`excess` is the whole attenuation. `noise` lacks the parts that depend on the dust."""

    distance_error: Array  # pc; 0 if it is ignored

    @property
    def smear(self) -> Array:
        """The standard deviation of the distances over which each star's integral is averaged."""
        return np.minimum(self.distance_error, _LARGEST_SMEAR * distance_of(self.xyz))

    def possible_positions(self) -> tuple[Array, Array]:
        stretch = 1 + np.outer(DISTANCE_OFFSETS, self.smear / distance_of(self.xyz))
        return self.xyz * stretch[..., None], DISTANCE_CHANCES


@dataclass(frozen=True)
class PositiveModel(NoisyModel[LognormalPrior]):
    name = "positive"
    cell_size: float | None = None  # the spacing of the lattice, if the variances were fitted on one

    def observe(self, stars: Stars) -> UncertainStars:
        distance_error = require_distance_errors(stars) if self.distance_errors else np.zeros(len(stars.xyz))
        attenuation = stars.extinction / MAG_PER_ATTENUATION
        return UncertainStars(
            stars.xyz, attenuation, self.measurement_noise(stars), stars.row, distance_error
        )

    @property
    def record(self) -> dict[str, Any]:
        """The root attributes of the map."""
        prior = self.prior
        return {
            "density_model": "lognormal",
            "scales": np.array(prior.scales),
            "log_variances": np.array(prior.log_variances),
            "scale_length": prior.scales[-1],
            "median_density": prior.median_density,
            "scale_height": prior.scale_height,
            "alpha": prior.alpha,
            "subgrid_variance": prior.subgrid_variance,
            **self.noise_record,
            "total_error_note": "not estimated, as the positive model has no exact solve to compare with",
        }

    def __str__(self) -> str:
        prior = self.prior
        scales = ", ".join(f"{scale:g}" for scale in prior.scales)
        variances = ", ".join(f"{variance:.2g}" for variance in prior.log_variances)
        return (
            f"positive; ln ρ has the variances {variances} at {scales} pc, and {prior.subgrid_variance:.2g} "
            "finer\n"
            f"        median {prior.median_density:.2g} pc⁻¹, scale height {prior.scale_height:.0f} pc, "
            f"scatter {self.scatter:.2g} mag{', with distance errors' * self.distance_errors}{self.outliers}"
        )
