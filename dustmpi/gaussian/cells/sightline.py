"""The paper's cells: each sightline is cut into equal parts of its own."""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from dustmpi.gaussian.cells.cost import CellCost
from dustmpi.gaussian.cells.protocol import Cells, DiscreteKind, DistributedCells
from dustmpi.gaussian.cells.tiles import Tiles
from dustmpi.linalg.bisection import spatial_order
from dustmpi.linalg.matrices import DistributedCsr
from dustmpi.model import Kernel
from dustmpi.model.line_integrals import attenuation_variance
from dustmpi.model.observations import Stars
from dustmpi.runtime import rates
from dustmpi.runtime.petsc import PetscScope
from dustmpi.units import MAG_PER_ATTENUATION, Array, distance_of


class SightlineKind(DiscreteKind):
    name = "sightline"

    def sightlines(self, kernel: Kernel, ends: Array) -> "SightlineCells":
        return SightlineCells(kernel, ends, self.size)

    def cost(self, kernel: Kernel, sample: Array, stars: int) -> "SightlineCellCost":
        return SightlineCellCost(kernel, self.size, sample, stars)

    def distributed(self, scope: PetscScope, kernel: Kernel, ends: Array, layout: str) -> DistributedCells:
        cells, team = self.sightlines(kernel, ends), scope.team
        listed = team.concatenate(cells.xyz)
        order, own = spatial_order(listed), team.local_slice(len(listed))
        numbers = np.argsort(order)[team.offset(len(cells.xyz)) :][: len(cells.xyz)]
        shape = len(ends), own.stop - own.start
        return DistributedCells(
            listed[order], own, DistributedCsr(scope, "G", [cells.matrix], shape, cells.matrix.nnz, numbers)
        )


def cell_counts(distance: Array, size: float) -> Array:
    """j_n. The slack keeps a star on a cell's edge from gaining a cell through rounding."""
    return np.maximum(np.ceil(distance / size - 1e-9), 1).astype(np.int64)


class SightlineCells(Cells):
    """The paper's cells: equal parts of each sightline, no longer than `size`, with ρ at their centres."""

    def __init__(self, kernel: Kernel, ends: Array, size: float) -> None:
        super().__init__(kernel, ends, size)
        distance = distance_of(self.ends)
        self._counts = cell_counts(distance, size)
        self._lengths = distance / self._counts
        self._starts = np.concatenate([[0], np.cumsum(self._counts)])

    @cached_property
    def xyz(self) -> Array:
        star = np.repeat(np.arange(len(self.ends)), self._counts)
        fraction = (np.arange(len(star)) - self._starts[star] + 0.5) / self._counts[star]
        return self.ends[star] * fraction[:, None]

    @cached_property
    def matrix(self) -> csr_array:
        lengths = np.repeat(self._lengths, self._counts)
        return csr_array((lengths, np.arange(len(lengths)), self._starts), (len(self.ends), len(lengths)))

    def quadrature_variance(self) -> Array:
        """The midpoint rule's error is half of what it adds to the variance of the exact integral."""
        added = self.variance() - attenuation_variance(self.kernel, distance_of(self.ends))
        return np.maximum(added, 0) / 2

    @cached_property
    def _tiles(self) -> Tiles:
        return Tiles.pack(self.kernel, self.xyz, self._starts)

    def _with_sums(self, xyz: Array, weights: csr_array, out: Array, diagonal: int | None) -> None:
        self._tiles.covariance(xyz, weights, out, diagonal)
        filled = slice(None if diagonal is None else diagonal + len(out))
        out[:, filled] *= self._lengths[filled]


class SightlineCellCost(CellCost):
    @cached_property
    def entries(self) -> float:
        return self.stars * float(cell_counts(distance_of(self.sample), self.size).mean())

    def cells_per_entry(self, points: Array) -> Array:
        return np.ones(len(points))

    def matrix_free_seconds(self) -> float:
        return self.convolution_seconds() / 2  # one triangle

    def set_up_seconds(self) -> float:
        return 0.0

    def convolution_seconds(self) -> float:
        return self.cells * self.kernel_row_seconds()

    def convolution_bytes(self) -> float:
        return self.cells * rates.TILED_CELL_BYTES

    def mean_seconds(self, targets: Array, count: float) -> float:
        return self.kernel_row_seconds(targets)

    def integrals_seconds(self, rays: CellCost) -> float:
        return rays.entries * self.kernel_row_seconds()


def quick_variance(stars: Stars, cell_size: float) -> float:
    """The paper's quick estimate of θ: the weighted variance of the sightlines' mean densities."""
    distance = distance_of(stars.xyz)
    density = stars.extinction / MAG_PER_ATTENUATION / distance
    weights = distance**2 / cell_counts(distance, cell_size) / stars.extinction_error**2
    return float(np.average((density - np.average(density, weights=weights)) ** 2, weights=weights))
