"""The log-normal prior as lattices hold it: the level of each scale, and the variance that a level misses."""

import math
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from dustmpi.model import Kernel, LognormalPrior
from dustmpi.model.likelihood import SUBGRID_SHARE
from dustmpi.units import Array

SPACINGS_IN_SCALE = 4  # on nested lattices, whose levels each carry a scale
_LEAST_SPACINGS_IF_UNIFORM = 4.5  # on any level but the finest
# Two corners of a cell, each drawn with its weight at a random point in it, differ along 0, 1, 2 or 3 axes:
_CORNER_CHANCES = np.array([8, 12, 6, 1]) / 27


class LatticeScale:
    """One of the prior's scales on its own level, with a variance of 1."""

    def __init__(self, spacings: float, alpha: float, least: float) -> None:
        """Its λ is so many `spacings` of the finest level, and at `least` so many of its own."""
        self.level = max(0, math.floor(math.log2(spacings / least) + 1e-9))
        kernel = Kernel(spacings / 2**self.level, 1.0, alpha)
        self.weights, self.root = _stencils(kernel)
        self.footprint = self.weights > 0
        # Interpolation smooths: this much of the variance is left, on average over a cell.
        self.kept = float(_CORNER_CHANCES @ kernel.covariance(np.sqrt(np.arange(4))))


@cache
def _stencils(kernel: Kernel) -> tuple[Array, Array]:
    """The kernel, and the stencil that turns white noise into a field with that covariance, to 1e-3."""
    reach = math.ceil(kernel.support - 1e-9) - 1
    margin = reach + 2  # keeps the periodic images of the transform apart
    x, y, z = np.ix_(*[np.arange(-reach - margin, reach + margin + 1)] * 3)
    weights = kernel.covariance(np.sqrt(x**2 + y**2 + z**2))
    spectrum = np.fft.fftn(np.fft.ifftshift(weights)).real.clip(0)
    root = np.fft.fftshift(np.fft.ifftn(np.sqrt(spectrum)).real) * (weights > 0)
    inner = (slice(margin, -margin),) * 3
    return weights[inner], root[inner] / np.linalg.norm(root)


@dataclass(frozen=True)
class LatticePrior:
    """Variances are of ln ρ, at a typical point near a node of each given `level`."""

    continuous: LognormalPrior
    cell_size: float | None  # of a uniform lattice; None for nested ones

    @property
    def spacing(self) -> float:
        """Of the finest level, in pc."""
        return self.cell_size or self.continuous.scales[0] / SPACINGS_IN_SCALE

    @cached_property
    def scales(self) -> list[LatticeScale]:
        least = _LEAST_SPACINGS_IF_UNIFORM if self.cell_size else SPACINGS_IN_SCALE
        alpha = self.continuous.alpha
        return [LatticeScale(scale / self.spacing, alpha, least) for scale in self.continuous.scales]

    @property
    def top(self) -> int:
        """The level of the longest scale."""
        return self.scales[-1].level

    @property
    def height(self) -> float:
        """That of the vertical profile, by which the nodes' interpolant is multiplied.

        Nested lattices can be far coarser than the scale height, so their nodes leave that out.
        """
        return math.inf if self.cell_size else self.continuous.scale_height

    @property
    def is_nested(self) -> bool:
        return self.cell_size is None

    def log_median(self, xyz: Array) -> Array:
        """Of the nodes at (J, 3) positions."""
        return self.continuous.log_median(xyz) + np.abs(xyz[:, 2]) / self.height

    def held(self, level: Array | int) -> Array:
        """The variance of the scales that the level holds."""
        return np.sum(self._kept) - self.finer(level)

    def finer(self, level: Array | int) -> Array:
        """That of the scales on finer levels."""
        return self._below(self._kept, level)

    @property
    def variance(self) -> float:
        """That of them all, with the sub-grid variance."""
        return float(np.sum(self._kept)) + self.continuous.subgrid_variance

    def missed(self, level: Array | int) -> Array:
        """Times ∫ d², the variance of an attenuation from the scales on finer levels. In pc.

        Along a line, the correlation of a scale integrates to about λ / 2.
        """
        return self._below(self._kept * self.continuous.scales / 2, level)

    @property
    def missed_by_all(self) -> float:
        """Likewise from the sub-grid variance. A uniform lattice is taken to adapt to most of that."""
        return self.continuous.subgrid_variance * self.spacing * (SUBGRID_SHARE if self.cell_size else 1)

    def next_finer(self, level: Array) -> Array:
        """θ of the longest scale on a finer level; 0 for none."""
        return np.append(0, self.continuous.log_variances)[self._count_below(level)]

    @property
    def _kept(self) -> Array:
        return np.multiply([scale.kept for scale in self.scales], self.continuous.log_variances)

    def _below(self, terms: Array, level: Array | int) -> Array:
        return np.append(0, np.cumsum(terms))[self._count_below(level)]

    def _count_below(self, level: Array | int) -> Array:
        return np.searchsorted([scale.level for scale in self.scales], level)
