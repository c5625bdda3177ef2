"""Merge neighbouring stars that the lattice cannot tell apart, so that K has a row for each group.

A group's datum is the weighted mean of its stars' residuals, each from the star's own sightline. Only the
answer to a change of the map is taken along one ray. So merging biases nothing, and loses only what the
differences within a group could tell. Draws from the prior measure that.
"""

import numpy as np
from scipy.sparse import csr_array

from dustmpi.linalg.matrices import block_product, compact_csr
from dustmpi.model import Measurements
from dustmpi.model.distance_errors import smear_of
from dustmpi.runtime.compiled import compiled
from dustmpi.units import Array, distance_of

# A small catalogue is quick anyway, and a large one has stars to spare.
_STARS_PER_CHI2, _MOST_LOST = 400_000, 1.5


def most_lost(total: int, threshold: float) -> float:
    """The χ² that a group may lose, in a catalogue of so many stars, at a threshold of refinement.py."""
    return threshold * min(total / _STARS_PER_CHI2, _MOST_LOST)


class Groups:
    """Runs of this rank's sorted stars."""

    def __init__(self, sectors: Array, signals: Array, weights: Array) -> None:
        """Halve the runs between the `sectors`' edges until each loses little.

        That is, until the weighted squares of the `signals`, (N, draws), about their mean sum to at most 1.
        """
        self._edges = np.flatnonzero(_halved(sectors, signals, weights))
        self.sizes = np.diff(self._edges)

    def total(self, values: Array) -> Array:
        """Over each group, of a value for each star."""
        return np.add.reduceat(values, self._edges[:-1]) if len(values) else values

    def each(self, values: Array) -> Array:
        """For each star, its group's value."""
        return np.repeat(values, self.sizes, axis=0)

    def weighted_sums(self, weights: Array, block: Array) -> Array:
        return block_product(self._matrix(weights.astype(block.dtype)), block)

    def merged(self, stars: Measurements, precision: Array) -> Measurements:
        """A star for each group: at the mean direction and distance, and as spread along the ray."""
        shares, distance = precision / self.each(self.total(precision)), distance_of(stars.xyz)
        direction = self.weighted_sums(shares / distance, stars.xyz)
        middle = self.total(shares * distance)
        xyz = direction * (middle / distance_of(direction).clip(1e-30))[:, None]
        xyz[distance_of(xyz) == 0, 0] = middle[distance_of(xyz) == 0]  # as for two opposite stars
        spread = np.sqrt(self.total(shares * ((distance - self.each(middle)) ** 2 + smear_of(stars) ** 2)))
        first = stars.select(self._edges[:-1])
        return Measurements(xyz, first.extinction, first.extinction_error, spread, first.row)

    def _matrix(self, weights: Array) -> csr_array:
        return compact_csr(weights, np.arange(len(weights), dtype=np.int32), self._edges, len(weights))


@compiled
def _halved(sectors: Array, signals: Array, weights: Array) -> Array:
    """Whether a group begins at each star, and after the last."""
    begins, means = np.zeros(len(signals) + 1, np.bool_), np.empty(signals.shape[1])
    begins[-1] = True
    waiting = [(sectors[n], sectors[n + 1]) for n in range(len(sectors) - 1)]
    while waiting:
        start, stop = waiting.pop()
        begins[start] = True
        total = squares = 0.0
        means[:] = 0
        for star in range(start, stop):
            total += weights[star]
            for draw in range(len(means)):
                gap = signals[star, draw] - signals[start, draw]
                means[draw] += weights[star] * gap
                squares += weights[star] * gap * gap
        for draw in range(len(means)):
            squares -= means[draw] ** 2 / total
        if stop - start > 1 and squares > len(means):
            middle = start + (stop - start) // 2
            waiting.append((start, middle))
            waiting.append((middle, stop))
    return begins
