"""The kernel: the prior covariance of the dust at two places, as a function of their separation."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from dustmpi.units import Array


@dataclass(frozen=True)
class Kernel:
    """The compactly supported covariance of Gneiting (2002)."""

    scale_length: float  # λ, pc
    variance: float  # θ: the covariance at no separation
    alpha: float = 1.0  # α: the smaller, the rougher

    @property
    def support(self) -> float:
        """The separation in pc beyond which the covariance is zero. Paddings and halos must span it."""
        return self.scale_length

    @property
    def finest_scale(self) -> float:
        """The shortest scale length in pc. Cells and voxels must resolve it."""
        return self.scale_length

    @property
    def std(self) -> float:
        return math.sqrt(self.variance)

    def covariance(self, separation: ArrayLike) -> Array:
        """c for points `separation` pc apart. The solvers use its compiled twin in correlation.py."""
        t = np.minimum(np.asarray(separation) / self.scale_length, 1.0)
        bracket = (1 - t) * np.cos(np.pi * t) + np.sin(np.pi * t) / np.pi
        return np.where(t < 1, self.variance * (1 + t**self.alpha) ** -3 * bracket, 0.0)
