"""The nodes of a lattice that are in use."""

from collections.abc import Sequence

import numpy as np

from dustmpi.gaussian.cells.tiles import spatial_order
from dustmpi.lattice import rays
from dustmpi.runtime.ranks import Team
from dustmpi.units import Array

_PARTS_EACH = 8  # for each rank, so that any number of ranks can share them about evenly
# Breaks the ties among the bricks of a plane, so that the order halves them exactly.
_SHEAR = np.array([[1, 1e-4, 1e-8], [1e-8, 1, 1e-4], [1e-4, 1e-8, 1]])

Bricks = Array  # (B, 2): the key of a brick of nodes, and a bit for each of its nodes that is in use


class Nodes:
    """The union of sets of lattice nodes, numbered so that neighbours in number are neighbours in space."""

    def __init__(self, sets: Sequence[Bricks]) -> None:
        listed = np.concatenate([np.empty((0, 2), np.int64), *sets])
        keys, which = np.unique(listed[:, 0], return_inverse=True)
        masks: Array = np.zeros(len(keys), np.int64)
        np.bitwise_or.at(masks, which, listed[:, 1])
        order = spatial_order(rays.node_indices(keys) @ _SHEAR, leaf=2)
        keys, masks = keys[order], masks[order]
        self.bricks = np.stack([keys, masks], axis=1)
        self.keys = rays.nodes_of(keys, masks)
        self.indices = rays.node_indices(self.keys)
        self.table = np.zeros((4 << len(keys).bit_length(), 3), np.int64)
        rays.tabulate(keys, masks, self.table)

    def numbers_of(self, subset: "Nodes") -> Array:
        return rays.numbers(subset.keys, self.table)

    def unite(self, team: Team, spacing: float) -> tuple[Array, Array]:
        """The positions of all the ranks' nodes, and the place of each of these among them. Collective."""
        if team.size == 1:
            return self.indices * float(spacing), np.arange(len(self.keys))
        nodes = Nodes(team.allgather(self.bricks))
        return nodes.indices * float(spacing), nodes.numbers_of(self)


def share_bricks(xyz: Array, spacing: float, team: Team) -> slice:
    """This rank's run of the nodes at `xyz`, as `unite` orders them.

    The order halves the bricks. Even shares of the nodes would overhang those halves, and one stray brick
    can double the box that a rank must convolve.
    """
    bricks = np.rint(xyz / spacing).astype(np.int32) >> 2
    changes = np.flatnonzero((bricks[1:] != bricks[:-1]) @ np.ones(3, bool))
    edges = np.concatenate([[0], changes + 1, [len(xyz)]])
    halves = np.array([0, len(edges) - 1])
    while len(halves) <= team.size * _PARTS_EACH:
        halves = np.sort(np.concatenate([halves, halves[:-1] + np.diff(halves) // 2]))
    mine = team.local_slice(len(halves) - 1)
    return slice(int(edges[halves[mine.start]]), int(edges[halves[mine.stop]]))
