"""Ways to take the integral of ρ along sightlines. Cells make it a weighted sum: attenuation = G ρ(cells)."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Self

import numpy as np
from scipy.sparse import csr_array, eye_array

from dustmpi.cells.tiles import variance_of_sums
from dustmpi.model.draws import Draw
from dustmpi.model.prior import Prior
from dustmpi.units import Array


class Sightlines(ABC):
    """The attenuations from the Sun to N `ends`, (N, 3), under the prior. `size` is that of a cell, in pc."""

    def __init__(self, prior: Prior, ends: Array, size: float) -> None:
        self.prior, self.ends, self.size = prior, np.ascontiguousarray(ends, np.float64), size

    def along(self, ends: Array) -> Self:
        """Other sightlines, integrated in the same way."""
        return type(self)(self.prior, ends, self.size)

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
        """The attenuations in one field."""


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

    def integrate(self, density: Array) -> Array:
        """G @ density."""
        return self.matrix @ density

    def spread(self, weights: Array) -> Array:
        """Gᵀ @ weights."""
        return self.matrix.T @ weights

    def with_points(self, xyz: Array, out: Array) -> None:
        self._with_sums(xyz, csr_array(eye_array(len(xyz))), out, None)

    def with_sightlines(self, other: Self, out: Array, diagonal: int | None = None) -> None:
        self._with_sums(other.xyz, other.matrix, out, diagonal)

    def variance(self) -> Array:
        return variance_of_sums(self.prior, self.xyz, self.matrix)

    def integrate_draw(self, draw: Draw) -> Array:
        return self.matrix @ draw.density(self.xyz)


def compact_csr(values: Array, columns: Array, starts: Array, width: int) -> csr_array:
    """A CSR array on these very arrays. With 64-bit row starts, SciPy would widen the columns too."""
    return csr_array(
        (values, columns, starts.astype(np.int32) if starts[-1] < 2**31 else starts), (len(starts) - 1, width)
    )
