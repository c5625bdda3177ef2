"""Blend the predictions of overlapping subdomains, and measure how far they disagree.

Standard deviations are blended like means: neighbours share their stars, so averaging them gains nothing.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dustmpi.units import Array

_COMPARED_ABOVE = 0.05  # a prediction with less weight than this has next to no effect on the map


@dataclass
class Disagreement:
    """The difference between the highest and the lowest mean where subdomains overlap, in σ."""

    count: int = 0
    sum_of_squares: float = 0.0
    worst: float = 0.0

    def add(self, differences: Array) -> None:
        self.count += differences.size
        self.sum_of_squares += float(np.sum(differences**2))
        self.worst = max(self.worst, float(differences.max(initial=0)))

    def __add__(self, other: "Disagreement") -> "Disagreement":
        squares = self.sum_of_squares + other.sum_of_squares
        return Disagreement(self.count + other.count, squares, max(self.worst, other.worst))

    @property
    def rms(self) -> float:
        return math.sqrt(self.sum_of_squares / max(self.count, 1))


class Blend:
    """Weighted sums over one block of the output.

    Standard deviations are blended like means. Neighbours share their data, so they are not independent
    estimates, and combining them does not shrink the error.
    """

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.fields: dict[str, Array] = {}
        self._compared = np.zeros(shape, int)  # how many subdomains count at each position
        self._lowest: dict[str, Array] = {}
        self._highest: dict[str, Array] = {}

    def add(self, where: tuple[Any, ...], weight: Array, fields: Mapping[str, Array]) -> None:
        """One subdomain's fields in a region of the block. Any sample axis comes first."""
        shape = self._compared.shape
        for name, values in fields.items():
            if name not in self.fields:
                self.fields[name] = np.zeros(values.shape[: values.ndim - weight.ndim] + shape)
            self.fields[name][(..., *where)] += weight * values
        compared = weight > _COMPARED_ABOVE
        self._compared[where] += compared
        for name in fields.keys() & {"mean", "extinction"}:
            lowest = self._lowest.setdefault(name, np.full(shape, np.inf))
            highest = self._highest.setdefault(name, np.full(shape, -np.inf))
            lowest[where] = np.minimum(lowest[where], np.where(compared, fields[name], np.inf))
            highest[where] = np.maximum(highest[where], np.where(compared, fields[name], -np.inf))

    def differences(self, name: str, sigma: Array | float) -> Array:
        """In the overlaps, the spread of the subdomains' values of "mean" or "extinction", over `sigma`."""
        overlap = (self._compared > 1) & (sigma > 0)
        return (self._highest[name] - self._lowest[name])[overlap] / np.broadcast_to(sigma, overlap.shape)[
            overlap
        ]
