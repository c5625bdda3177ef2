"""The paper's cells: each sightline is cut into equal parts of its own."""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from dustmpi.cells.protocol import Cells
from dustmpi.cells.tiles import Tiles
from dustmpi.model.observations import Stars
from dustmpi.model.prior import Prior
from dustmpi.units import MAG_PER_ATTENUATION, Array, distance_of


def cell_counts(distance: Array, size: float) -> Array:
    """j_n. The slack keeps a star on a cell's edge from gaining a cell through rounding."""
    return np.maximum(np.ceil(distance / size - 1e-9), 1).astype(np.int64)


class SightlineCells(Cells):
    """The paper's cells: equal parts of each sightline, no longer than `size`, with ρ at their centres."""

    def __init__(self, prior: Prior, ends: Array, size: float) -> None:
        super().__init__(prior, ends, size)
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

    @cached_property
    def _tiles(self) -> Tiles:
        return Tiles.pack(self.prior, self.xyz, self._starts)

    def _with_sums(self, xyz: Array, weights: csr_array, out: Array, diagonal: int | None) -> None:
        self._tiles.covariance(xyz, weights, out, diagonal)
        filled = slice(None if diagonal is None else diagonal + len(out))
        out[:, filled] *= self._lengths[filled]


def quick_variance(stars: Stars, cell_size: float) -> float:
    """The paper's quick estimate of θ: the weighted variance of the sightlines' mean densities."""
    distance = distance_of(stars.xyz)
    density = stars.extinction / MAG_PER_ATTENUATION / distance
    weights = distance**2 / cell_counts(distance, cell_size) / stars.extinction_error**2
    return float(np.average((density - np.average(density, weights=weights)) ** 2, weights=weights))
