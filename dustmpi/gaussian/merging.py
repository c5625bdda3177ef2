"""Stars merged into pseudo-stars, which say nearly the same about the dust in far fewer numbers.

A pseudo-star lies at the precision-weighted mean direction and distance of its members, and has the noise of
their weighted mean. The local standard deviations choose theirs from a binary tree.
"""

import numpy as np

from dustmpi.linalg.similarity import ACROSS
from dustmpi.model import Kernel
from dustmpi.runtime.compiled import compiled, inlined
from dustmpi.units import Array, distance_of

# The columns of a tree's nodes: weighted means over the members, their total weight, and their range.
X, Y, Z, DISTANCE, SQUARED_DISTANCE, WEIGHT, START, STOP = range(8)


class StarTree:
    """Of stars in `similarity_order`. Node 1 holds them all, and node k's halves are 2k and 2k + 1."""

    def __init__(self, kernel: Kernel, xyz: Array, noise: Array) -> None:
        self.kernel = kernel
        self.nodes = _grow(np.ascontiguousarray(xyz), 1 / noise, 2 << (len(xyz) - 1).bit_length())

    def pseudo_stars(self, chosen: Array) -> tuple[Array, Array]:
        """The positions and the noise variances of some nodes."""
        nodes = self.nodes[chosen]
        return positions_of(nodes), 1 / nodes[:, WEIGHT]


def positions_of(nodes: Array) -> Array:
    direction = nodes[:, :3] + [1e-100, 0, 0]  # stars in opposite directions have no mean direction
    return direction * (nodes[:, DISTANCE] / distance_of(direction))[:, None]


@inlined
def extent(nodes: Array, k: int) -> tuple[float, float]:
    """The variance of a node's members along and across the line of sight, in pc²."""
    squared = nodes[k, DISTANCE] ** 2
    alignment = nodes[k, X] ** 2 + nodes[k, Y] ** 2 + nodes[k, Z] ** 2
    return max(nodes[k, SQUARED_DISTANCE] - squared, 0.0), squared * max(1 - alignment, 0.0)


@inlined
def contrast(nodes: Array, k: int, scale_length: float) -> float:
    """Times θ, roughly the squared signal-to-noise ratio of the differences among a node's members."""
    along, across = extent(nodes, k)
    return nodes[k, WEIGHT] * (along + across * (1 + ACROSS * nodes[k, DISTANCE] / scale_length))


@compiled
def _grow(xyz: Array, weight: Array, size: int) -> Array:
    nodes = np.zeros((size, 8))
    nodes[1, STOP] = len(xyz)
    for k in range(1, size // 2):
        start, stop = nodes[k, START], nodes[k, STOP]
        if stop - start > 1:
            nodes[2 * k, START], nodes[2 * k + 1, STOP] = start, stop
            nodes[2 * k, STOP] = nodes[2 * k + 1, START] = start + (stop - start) // 2
    for k in range(size - 1, 0, -1):
        star = int(nodes[k, START])
        if nodes[k, STOP] == star + 1:
            squared = xyz[star, 0] ** 2 + xyz[star, 1] ** 2 + xyz[star, 2] ** 2
            nodes[k, DISTANCE], nodes[k, SQUARED_DISTANCE] = np.sqrt(squared), squared
            nodes[k, WEIGHT] = weight[star]
            for axis in range(3):
                nodes[k, axis] = xyz[star, axis] / nodes[k, DISTANCE]
        elif nodes[k, STOP] > star:
            nodes[k, WEIGHT] = nodes[2 * k, WEIGHT] + nodes[2 * k + 1, WEIGHT]
            share = nodes[2 * k, WEIGHT] / nodes[k, WEIGHT]
            for mean in range(WEIGHT):
                nodes[k, mean] = share * nodes[2 * k, mean] + (1 - share) * nodes[2 * k + 1, mean]
    return nodes
