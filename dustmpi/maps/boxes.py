"""The box within which a map's voxels, or its levels, answer."""

from abc import ABC, abstractmethod

import numpy as np

from dustmpi.units import Array

_ROUNDING = 1e-12  # of the box's longest side


class Box(ABC):
    @property
    @abstractmethod
    def lower(self) -> Array:
        """Its lowest corner, in pc."""

    @property
    @abstractmethod
    def upper(self) -> Array:
        """Its highest."""

    @property
    def holds_sun(self) -> bool:
        return bool(self.contains(np.zeros((1, 3)))[0])

    def contains(self, xyz: Array) -> Array:
        """Whether each position is within it, give or take rounding."""
        lower, upper = self.lower, self.upper
        slack = _ROUNDING * np.abs([lower, upper]).max()
        within = (xyz >= lower - slack) & (xyz <= upper + slack)
        return within[..., 0] & within[..., 1] & within[..., 2]

    def reach(self, directions: Array) -> Array:
        """The distance at which each (..., 3) unit vector from the Sun leaves it for good."""
        return self._exit(directions).clip(0)

    def _exit(self, directions: Array) -> Array:
        """Likewise, but negative where that is behind the Sun."""
        walls = np.where(directions > 0, self.upper, self.lower)
        moving = np.abs(directions) > 1e-12
        exits = np.divide(walls, directions, out=np.full(walls.shape, np.inf), where=moving)
        return exits.min(axis=-1)
