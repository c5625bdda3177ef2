"""What a kind of cell tells the cost model, from a sample of the stars. Times are seconds on one core."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from dustmpi.gaussian.cells.tiles import WIDTH
from dustmpi.model import Kernel
from dustmpi.runtime import rates
from dustmpi.units import Array, distance_of

_POINTS_ON_RAYS = 512
_COMPARED = 256  # positions in a table of the distances between two samples
_OVERHANG = 1.25  # tiles that straddle λ are evaluated whole, as if λ were this much longer


@dataclass(frozen=True)
class SightlineCost(ABC):
    """What the direct solver needs to know."""

    kernel: Kernel
    size: float  # of a cell, pc
    sample: Array  # positions of some of the stars
    stars: int

    @cached_property
    @abstractmethod
    def cells(self) -> float:
        """J."""

    @cached_property
    @abstractmethod
    def pairs(self) -> float:
        """The entries of an assembled C_J."""

    @abstractmethod
    def build_seconds(self, *, assembled: bool) -> float:
        """For G C_J Gᵀ."""

    @abstractmethod
    def build_bytes(self, *, assembled: bool) -> float:
        """For G and C_J."""

    @abstractmethod
    def density_seconds(self, targets: Array) -> float:
        """For the q of the density at one position, of which `targets` is a sample."""

    @abstractmethod
    def extinction_seconds(self, targets: Array, samples: int) -> float:
        """Likewise for the extinction to one position, and for that extinction in each prior draw."""

    @abstractmethod
    def draw_seconds(self) -> float:
        """For the stars' attenuations in one prior draw."""


@dataclass(frozen=True)
class CellCost(SightlineCost):
    """For kinds that have cells. This is also what the iterative solver needs to know."""

    @cached_property
    @abstractmethod
    def entries(self) -> float:
        """Of G."""

    @abstractmethod
    def cells_per_entry(self, points: Array) -> Array:
        """At some points on the sightlines, one over the number of stars that share a cell."""

    @abstractmethod
    def matrix_free_seconds(self) -> float:
        """For G C_J Gᵀ, without storing C_J."""

    @abstractmethod
    def set_up_seconds(self) -> float:
        """For building G."""

    @abstractmethod
    def convolution_seconds(self) -> float:
        """For one product with a C_J that is not stored."""

    @abstractmethod
    def convolution_bytes(self) -> float:
        """For that product, in all."""

    @abstractmethod
    def mean_seconds(self, targets: Array, count: float) -> float:
        """For the mean density at one of `count` positions, given the cells' weights."""

    @abstractmethod
    def integrals_seconds(self, rays: "CellCost") -> float:
        """For the sums of such means along other sightlines, whose own cost is `rays`."""

    @cached_property
    def fan_points(self) -> float | None:
        """The size of the fan of rays through which G is factored; None where that would not pay."""
        return None

    def tracing_seconds(self) -> float | None:
        """For one product with a G that is not stored; None if it must be."""
        return None

    def row_sum_seconds(self) -> float:
        """For turning a covariance with every cell into one with every star."""
        return 0.0

    @cached_property
    def cells(self) -> float:
        return self.entries * float(self._cell_shares[1].sum())

    @cached_property
    def pairs(self) -> float:
        return self.cells * self.neighbours(reach=1)

    def build_seconds(self, *, assembled: bool) -> float:
        if not assembled:
            return self.matrix_free_seconds()
        first_product = self.entries * self.neighbours(reach=1) * rates.SPARSE_PRODUCT_TERM
        second_product = self.stars * self.entries * rates.STORED_ENTRY
        return self.pairs * rates.ASSEMBLED_ENTRY + first_product + second_product

    def build_bytes(self, *, assembled: bool) -> float:
        stored = self.pairs * rates.SPARSE_ENTRY_BYTES if assembled else 0.0
        return stored + self.cells * rates.DIRECT_CELL_BYTES + self.entries * rates.DIRECT_ENTRY_BYTES

    def density_seconds(self, targets: Array) -> float:
        return self.kernel_row_seconds(targets) + self.row_sum_seconds()

    def extinction_seconds(self, targets: Array, samples: int) -> float:
        each_cell = self.kernel_row_seconds() + samples * rates.DRAW_AT_POINT
        longer = distance_of(targets).mean() / distance_of(self.sample).mean()
        return float(longer) * self.entries / self.stars * each_cell + self.row_sum_seconds()

    def draw_seconds(self) -> float:
        return self.cells * rates.DRAW_AT_POINT

    def neighbours(self, xyz: Array | None = None, reach: float = _OVERHANG) -> float:
        """The mean number of cells within `reach` × λ of some positions, by default the cells themselves."""
        xyz = self._cell_sample if xyz is None else thinned(xyz)
        near = cdist(xyz, self._cell_sample) < reach * self.kernel.support
        return self.cells * float(near.mean()) if near.size else 0.0

    def kernel_row_seconds(self, xyz: Array | None = None) -> float:
        """For the kernel between one such position and all the cells."""
        value = rates.KERNEL_VALUE if self.kernel.alpha == 1 else rates.GENERAL_KERNEL_VALUE
        return self.neighbours(xyz) * value + self.cells / WIDTH * rates.TILE_TEST

    @cached_property
    def _cell_shares(self) -> tuple[Array, Array]:
        """Points along the sightlines, and the cells that each stands for, as a share of G's entries.

        The points crowd toward the far ends of long sightlines. Few stars share a cell there, so that is
        where most of the cells are. Their weights undo the crowding.
        """
        length = distance_of(self.sample)
        rays = np.random.default_rng(0).choice(len(length), _POINTS_ON_RAYS, p=length**2 / np.sum(length**2))
        even = (np.arange(_POINTS_ON_RAYS) + 0.5) / _POINTS_ON_RAYS
        points = self.sample[rays] * (1 - even**2)[:, None]
        weights = even / length[rays]
        return points, weights / weights.sum() * self.cells_per_entry(points)

    @cached_property
    def _cell_sample(self) -> Array:
        points, shares = self._cell_shares
        return points[np.random.default_rng(0).choice(len(shares), _COMPARED, p=shares / shares.sum())]


def sightline_pair_seconds(kernel: Kernel, ends: Array, others: Array) -> float:
    """For the tabulated covariance of two sightlines, of which `ends` and `others` are samples."""
    if not len(ends) or not len(others):
        return 2 * rates.TABLE_LOOK_UP
    ends, others = thinned(ends), thinned(others)
    lengths, other_lengths = (np.maximum(distance_of(xyz), 1e-9) for xyz in (ends, others))
    cosine = (ends / lengths[:, None]) @ (others / other_lengths[:, None]).T
    sine = np.sqrt(np.maximum(1 - cosine**2, 0))
    parted = sum(np.mean(each * sine > kernel.scale_length) for each in (lengths[:, None], other_lengths))
    return 2 * rates.TABLE_LOOK_UP + float(parted) * rates.ARC_TANGENT


def thinned(xyz: Array) -> Array:
    """Few enough of the positions to compare each with each."""
    return xyz if len(xyz) <= _COMPARED else xyz[np.random.default_rng(0).choice(len(xyz), _COMPARED)]
