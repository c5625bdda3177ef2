"""The whole catalogue as seen from a few nearby positions: single stars close by, merged ones further out.

The measure of closeness is how alike two extinctions are. Stars before and behind a position share its
foreground, so they count as much closer than stars the same way off to the side.
"""

import heapq

import numpy as np

from dustmpi.gaussian.merging import DISTANCE, START, STOP, StarTree, contrast, extent
from dustmpi.linalg.similarity import ACROSS
from dustmpi.model import line_integrals
from dustmpi.runtime.compiled import compiled, inlined
from dustmpi.units import Array

_VIEWPOINTS = 8  # the most positions from which gaps are taken; a radius around them holds the rest
_SOFTENING = 0.05  # λ: nodes this near a position are all as near as can be
_MOST_AMONG = 0.4  # of the nodes, may lie among the positions; the rest must describe the surroundings
_MOST_HIDDEN = 5.0  # the squared signal-to-noise ratio of the differences within a node that lies there
# How far a node reaches from its centre, in the rms spread of its members. A large one counts to its very
# edge: left whole, it would hide all the stars around a position there.
_SMALL_SPAN = 0.5
_LARGE_SPAN = 1.5
_LARGE = 0.6  # λ: the spread at which the span is half way between those


def neighbourhood(tree: StarTree, xyz: Array, budget: int, focus: float) -> tuple[Array, bool]:
    """Up to `budget` nodes of the tree that hold every star once, and are smallest near (M, 3) positions.

    A node's claim to be split falls as its squared gap to the power `focus`.
    Also says whether they serve all the positions well. If not, the positions should be taken in halves.
    """
    kernel, rays = tree.kernel, line_integrals.as_rays(tree.kernel, xyz)
    return _split_nearest(tree.nodes, rays, kernel.scale_length, kernel.variance, budget, focus)


@inlined
def squared_gap(x: float, y: float, z: float, distance: float, viewpoints: Array) -> float:
    """From the end of a ray, given by its unit vector and length, to the nearest viewpoint. In units of λ."""
    least = np.inf
    for m in range(viewpoints.shape[1]):
        chord = (x - viewpoints[0, m]) ** 2 + (y - viewpoints[1, m]) ** 2 + (z - viewpoints[2, m]) ** 2
        shared = min(distance, viewpoints[3, m])
        least = min(least, (distance - viewpoints[3, m]) ** 2 + chord * shared**2 * (1 + ACROSS * shared))
    return least


@compiled
def _viewpoints(rays: Array) -> tuple[Array, float]:
    """Some of the rays, each the farthest from those before it; and the largest gap that they leave."""
    chosen = np.empty((4, min(_VIEWPOINTS, rays.shape[1])))
    gaps, farthest = np.full(rays.shape[1], np.inf), 0
    for number in range(chosen.shape[1]):
        for row in range(4):
            chosen[row, number] = rays[row, farthest]
        newest = chosen[:, number : number + 1]
        for m in range(len(gaps)):
            gaps[m] = min(gaps[m], squared_gap(rays[0, m], rays[1, m], rays[2, m], rays[3, m], newest))
        farthest = int(np.argmax(gaps))
    return chosen, np.sqrt(gaps[farthest])


@inlined
def _gap(nodes: Array, k: int, viewpoints: Array, scale_length: float) -> float:
    """From a node's centre to the nearest viewpoint, in λ."""
    norm = max(np.sqrt(nodes[k, 0] ** 2 + nodes[k, 1] ** 2 + nodes[k, 2] ** 2), 1e-100)
    x, y, z = nodes[k, 0] / norm, nodes[k, 1] / norm, nodes[k, 2] / norm
    return np.sqrt(squared_gap(x, y, z, nodes[k, DISTANCE] / scale_length, viewpoints))


@inlined
def _size(nodes: Array, k: int, scale_length: float) -> float:
    """The mean squared gap of a node's members from its centre, in λ²."""
    along, across = extent(nodes, k)
    return (along + across * (1 + ACROSS * nodes[k, DISTANCE] / scale_length)) / scale_length**2


@compiled
def _split_nearest(
    nodes: Array, rays: Array, scale_length: float, variance: float, budget: int, focus: float
) -> tuple[Array, bool]:
    """Split the node that looks largest from the ends of the rays, until there are `budget`."""
    viewpoints, radius = _viewpoints(rays)
    heap = [(0.0, 1)]
    while len(heap) < budget and nodes[heap[0][1], STOP] - nodes[heap[0][1], START] > 1:
        parent = heapq.heappop(heap)[1]
        for k in (2 * parent, 2 * parent + 1):
            size = _size(nodes, k, scale_length)
            span = _SMALL_SPAN + (_LARGE_SPAN - _SMALL_SPAN) * size / (size + _LARGE**2)
            gap = max(_gap(nodes, k, viewpoints, scale_length) - radius - span * np.sqrt(size), 0.0)
            # Splitting a node whose members differ by less than their noise would add nothing.
            signal = variance * contrast(nodes, k, scale_length)
            urgency = size / (gap**2 + _SOFTENING**2) ** focus * signal / (signal + 1)
            heapq.heappush(heap, (-urgency if nodes[k, STOP] - nodes[k, START] > 1 else 1.0, k))
    chosen = np.sort(np.array([k for _, k in heap]))
    among, hidden = 0, 0.0
    for k in chosen:
        if _gap(nodes, k, viewpoints, scale_length) <= radius + np.sqrt(_size(nodes, k, scale_length)):
            among += 1
            hidden = max(hidden, variance * contrast(nodes, k, scale_length))
    return chosen, among <= _MOST_AMONG * budget and hidden <= _MOST_HIDDEN
