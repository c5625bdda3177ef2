"""The prior mean of the dust, as a function of position."""

from dataclasses import dataclass

import numpy as np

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
