"""What a kind of cell must provide.

Cells turn the integral of ρ along a sightline into a weighted sum: attenuation = G ρ(cells). A `CellKind` is
the choice that a plan makes, and it gives the `Sightlines` to any set of stars.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array, eye_array

from dustmpi.gaussian.cells.cost import CellCost, SightlineCost
from dustmpi.gaussian.cells.tiles import Tiles, variance_of_sums
from dustmpi.lattice.lattice import require_reach
from dustmpi.linalg.system import Matrix
from dustmpi.model import Kernel, line_integrals
from dustmpi.model.draws import Draw
from dustmpi.runtime.petsc import PetscScope
from dustmpi.units import Array, distance_of

_TRIAL_CELLS = 12  # along each ray on which the cells' error is measured
_FINEST_TRIAL = 1 / 40  # of λ: the smallest cells for which it is


@dataclass(frozen=True)
class CellKind(ABC):
    """A way to take the integrals, with the size of its cells in pc."""

    size: float

    name: ClassVar[str]  # after --cells
    cells_per_scale: ClassVar[float] = 10  # the default size is the kernel's finest scale over this

    @abstractmethod
    def sightlines(self, kernel: Kernel, ends: Array) -> "Sightlines":
        """The integrals from the Sun to (N, 3) positions."""

    @abstractmethod
    def cost(self, kernel: Kernel, sample: Array, stars: int) -> SightlineCost:
        """What they cost for so many `stars`, given the positions of a fair `sample` of them."""

    @abstractmethod
    def describe(self, covariance: str) -> str:
        """In a few words, for the plan."""

    def record(self, covariance: str) -> dict[str, Any]:
        """The root attributes of the map."""
        return {"cells": self.name, "cell_size": self.size, "covariance": covariance}

    def missed_variance(self, kernel: Kernel, distance: Array) -> Array:
        """The prior variance of what the cells miss of the attenuation out to each `distance`, in pc."""
        return np.zeros(len(distance))

    def noise_floor(self, kernel: Kernel, distance: Array) -> Array:
        """The least noise variance that outweighs the error of K's entries, for stars at each `distance`."""
        return np.zeros(len(distance))

    def check_reach(self, farthest: float) -> None:  # noqa: B027 (by default there is no limit)
        """Refuse sightlines that reach `farthest` pc along an axis, if that is too far."""


@dataclass(frozen=True)
class DiscreteKind(CellKind):
    """A kind that has a G and a C_J, as the iterative solver and an assembled covariance need."""

    @abstractmethod
    def sightlines(self, kernel: Kernel, ends: Array) -> "Cells": ...

    @abstractmethod
    def cost(self, kernel: Kernel, sample: Array, stars: int) -> CellCost: ...

    @abstractmethod
    def distributed(self, scope: PetscScope, kernel: Kernel, ends: Array, layout: str) -> "DistributedCells":
        """The cells of all the ranks' sightlines, given the `ends` of this rank's. Collective."""

    def check_reach(self, farthest: float) -> None:
        require_reach(farthest, self.size)

    @property
    def blur(self) -> float:
        """The width in pc of the Gaussian that smooths the kernel as much as these cells do."""
        return 0.0

    def describe(self, covariance: str) -> str:
        return f"{self.name} cells of {self.size:.3g} pc, {covariance} covariance"

    def missed_variance(self, kernel: Kernel, distance: Array) -> Array:
        """The cells' errors along a ray are all but independent, so their variance grows as its length."""
        return _missed_per_pc(self, kernel) * distance

    def covariance_sums(self, kernel: Kernel, cells: Array, weights: Array, xyz: Array) -> Array:
        """Σ_j c(x, cell j) weights[j, s] at each x of `xyz`, as (M, S)."""
        return Tiles.sums(kernel, cells, weights, xyz)

    def convolution(self, kernel: Kernel, sources: Array, targets: Array) -> Callable[[Array], Array]:
        """`covariance_sums` between two fixed sets of cells, as a function of the weights."""
        tiles = Tiles.pack(kernel, sources)
        return lambda weights: tiles.convolve(weights, targets)


class DistributedCells(NamedTuple):
    """Neighbours in their order are neighbours in space, and it is the same for any number of ranks."""

    xyz: Array  # of them all
    own: slice  # this rank's
    integrals: Matrix  # G


class Sightlines(ABC):
    """The attenuations from the Sun to N `ends`, (N, 3), under the prior. `size` is that of a cell, in pc."""

    def __init__(self, kernel: Kernel, ends: Array, size: float) -> None:
        self.kernel = kernel
        self.ends = np.ascontiguousarray(ends, np.float64)
        self.size = size

    def along(self, ends: Array) -> Self:
        """Other sightlines, integrated in the same way."""
        return type(self)(self.kernel, ends, self.size)

    @abstractmethod
    def with_points(self, xyz: Array, out: Array) -> None:
        """Fill `out`, (M, N), with the covariance of ρ at `xyz` and the attenuations: the rows q(x)."""

    @abstractmethod
    def with_sightlines(self, other: Self, out: Array, diagonal: int | None = None) -> None:
        """Likewise for M other attenuations. With `diagonal`, row m is needed only up to m + diagonal."""

    @abstractmethod
    def variance(self) -> Array:
        """The variance of each attenuation."""

    @abstractmethod
    def integrate_draw(self, draw: Draw) -> Array:
        """The attenuations in one field drawn from the prior."""


class Cells(Sightlines):
    """Sightlines as G ρ(cells). The covariances come from a fused kernel, and C_J is never stored."""

    @cached_property
    @abstractmethod
    def xyz(self) -> Array:
        """The J positions at which ρ is taken, (J, 3)."""

    @cached_property
    @abstractmethod
    def matrix(self) -> csr_array:
        """G, (N, J), in pc."""

    @abstractmethod
    def _with_sums(self, xyz: Array, weights: csr_array, out: Array, diagonal: int | None) -> None:
        """The covariance of weights @ ρ(xyz) and the attenuations."""

    def quadrature_variance(self) -> Array:
        """The variance that summing over cells adds to each attenuation, beyond the smoothing by `blur`."""
        return np.zeros(len(self.ends))

    def with_points(self, xyz: Array, out: Array) -> None:
        self._with_sums(xyz, csr_array(eye_array(len(xyz))), out, None)

    def with_sightlines(self, other: Self, out: Array, diagonal: int | None = None) -> None:
        self._with_sums(other.xyz, other.matrix, out, diagonal)

    def variance(self) -> Array:
        return variance_of_sums(self.kernel, self.xyz, self.matrix)

    def integrate_draw(self, draw: Draw) -> Array:
        return self.matrix @ draw.density(self.xyz)


@lru_cache(maxsize=64)
def _missed_per_pc(kind: DiscreteKind, kernel: Kernel) -> float:
    """The variance of the sum over cells less the exact integral, on a few trial rays."""
    if kind.size < _FINEST_TRIAL * kernel.scale_length:  # the table's own error would hide it; scale it down
        coarser = type(kind)(_FINEST_TRIAL * kernel.scale_length)
        return _missed_per_pc(coarser, kernel) * (kind.size / coarser.size) ** (1 + kernel.alpha)
    directions = np.random.default_rng(0).normal(size=(16, 3))
    length = _TRIAL_CELLS * kind.size
    cells = kind.sightlines(kernel, directions * (length / distance_of(directions))[:, None])
    with_exact = line_integrals.covariances(kernel, cells.xyz, cells.ends, integrated=False)
    shared = (cells.matrix @ with_exact).diagonal()
    exact = line_integrals.attenuation_variance(kernel, distance_of(cells.ends))
    return max(float(np.mean(cells.variance() - 2 * shared + exact)), 0.0) / length
