"""The prior on the dust density ρ, as users state it. The numerics take its two parts."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from dustmpi.errors import DustError
from dustmpi.model.kernel import Kernel
from dustmpi.units import Array, distance_of


@dataclass(frozen=True)
class ConstantMean:
    """The same density everywhere. Positions are (M, 3), in pc."""

    level: float  # μ, pc⁻¹

    def density(self, xyz: Array) -> Array:
        return np.full(len(xyz), self.level)

    def attenuation(self, xyz: Array) -> Array:
        """The integral of the density from the Sun."""
        return self.level * distance_of(xyz)


@dataclass(frozen=True)
class Prior:
    """ρ, in attenuation per pc, has a constant mean and the covariance of Gneiting (2002)."""

    scale_length: float  #: λ, pc: points further apart are independent
    variance: float  #: θ, pc⁻²
    alpha: float = 1.0  #: α: the smaller, the rougher
    mean: float = 0.0  #: μ, pc⁻¹

    def __post_init__(self) -> None:
        for name, unit, low, high, allowed in (
            ("scale_length", "pc", 0, math.inf, "above 0"),
            ("variance", "pc-2", 0, math.inf, "above 0"),
            ("alpha", "", 0, 2, "above 0 and at most 2"),
            ("mean", "pc-1", -math.inf, math.inf, "finite"),
        ):
            given = getattr(self, name)
            try:
                value = float(given.to_value(unit) if hasattr(given, "to_value") else given)
            except (TypeError, ValueError):
                value = math.nan
            if not (math.isfinite(value) and low < value <= high):
                raise DustError(f"the prior's {name} must be a number, {allowed}; not {given!r}.")
            object.__setattr__(self, name, value)

    @property
    def kernel(self) -> Kernel:
        return Kernel(self.scale_length, self.variance, self.alpha)

    @property
    def mean_function(self) -> ConstantMean:
        return ConstantMean(self.mean)

    @property
    def std(self) -> float:
        return self.kernel.std

    def covariance(self, separation: ArrayLike) -> Array:
        """c for points `separation` pc apart."""
        return self.kernel.covariance(separation)
