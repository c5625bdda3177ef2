"""The whole catalogue as seen from a few nearby positions: single stars close by, merged ones further out.

The measure of closeness is how alike two extinctions are. Stars before and behind a position share its
foreground, so they count as much closer than stars the same way off to the side.
"""

import heapq

import numpy as np

from dustmpi.model import line_integrals
from dustmpi.runtime.compiled import compiled, inlined
from dustmpi.solvers.merging import DISTANCE, START, STOP, StarTree, contrast, extent
from dustmpi.units import Array

_VIEWPOINTS = 12  # the most positions from which distances are taken
_ACROSS = 3.0  # at distance r, a squared step across the sightline counts 1 + _ACROSS × r / λ times


def neighbourhood(tree: StarTree, xyz: Array, budget: int) -> Array:
    """Up to `budget` nodes of the tree that hold every star once, and are smallest near (M, 3) positions."""
    kernel = tree.kernel
    viewpoints = line_integrals.as_rays(kernel, _spread_out(np.ascontiguousarray(xyz), _VIEWPOINTS))
    return _split_nearest(tree.nodes, viewpoints, kernel.scale_length, kernel.variance, budget)


@compiled
def _spread_out(xyz: Array, count: int) -> Array:
    """Some of the positions, each the farthest from those before it."""
    chosen, gaps, farthest = np.empty((min(count, len(xyz)), 3)), np.full(len(xyz), np.inf), 0
    for number in range(len(chosen)):
        x, y, z = xyz[farthest, 0], xyz[farthest, 1], xyz[farthest, 2]
        chosen[number, 0], chosen[number, 1], chosen[number, 2] = x, y, z
        for m in range(len(xyz)):
            gaps[m] = min(gaps[m], (xyz[m, 0] - x) ** 2 + (xyz[m, 1] - y) ** 2 + (xyz[m, 2] - z) ** 2)
        farthest = np.argmax(gaps)
    return chosen


@inlined
def squared_gap(x: float, y: float, z: float, distance: float, viewpoints: Array) -> float:
    """From the end of a ray, given by its unit vector and length, to the nearest viewpoint. In units of λ."""
    least = np.inf
    for m in range(viewpoints.shape[1]):
        chord = (x - viewpoints[0, m]) ** 2 + (y - viewpoints[1, m]) ** 2 + (z - viewpoints[2, m]) ** 2
        shared = min(distance, viewpoints[3, m])
        least = min(least, (distance - viewpoints[3, m]) ** 2 + chord * shared**2 * (1 + _ACROSS * shared))
    return least


@inlined
def _urgency(nodes: Array, k: int, viewpoints: Array, scale_length: float, variance: float) -> float:
    """How much splitting a node would tell about the viewpoints."""
    along, across = extent(nodes, k)
    distance = nodes[k, DISTANCE] / scale_length
    size = (along + across * (1 + _ACROSS * distance)) / scale_length**2
    norm = max(np.sqrt(nodes[k, 0] ** 2 + nodes[k, 1] ** 2 + nodes[k, 2] ** 2), 1e-100)
    centre = squared_gap(nodes[k, 0] / norm, nodes[k, 1] / norm, nodes[k, 2] / norm, distance, viewpoints)
    # A large node's centre can be far from a viewpoint that lies among its members.
    gap = max(np.sqrt(centre) - np.sqrt(size), 0.0) ** 2
    # Splitting a node whose members differ by less than their noise would add nothing.
    signal = variance * contrast(nodes, k, scale_length)
    return size / (gap + size / 10 + 1e-20) ** 2 * signal / (signal + 1)


@compiled
def _split_nearest(
    nodes: Array, viewpoints: Array, scale_length: float, variance: float, budget: int
) -> Array:
    heap = [(0.0, 1)]
    while len(heap) < budget and nodes[heap[0][1], STOP] - nodes[heap[0][1], START] > 1:
        parent = heapq.heappop(heap)[1]
        for k in (2 * parent, 2 * parent + 1):
            single = nodes[k, STOP] - nodes[k, START] == 1
            heapq.heappush(
                heap, (1.0 if single else -_urgency(nodes, k, viewpoints, scale_length, variance), k)
            )
    return np.sort(np.array([k for _, k in heap]))
