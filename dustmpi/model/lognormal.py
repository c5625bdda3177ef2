"""The log-normal prior: ρ = exp(s), where s is a Gaussian process with structure at several scales."""

import math
from dataclasses import dataclass

import numpy as np

from dustmpi.model.kernel import Kernel
from dustmpi.units import Array

SCALE_RATIO = 3  # between one default scale and the next


@dataclass(frozen=True)
class LognormalPrior:
    """s has the mean ln(median density) − |z| / (scale height). Its covariance is a sum of kernels."""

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
