"""The nodes of a lattice that are in use."""

from collections.abc import Sequence

import numpy as np

from dustmpi.cells import rays
from dustmpi.cells.tiles import spatial_order
from dustmpi.runtime.ranks import Team
from dustmpi.units import Array

Bricks = Array  # (B, 2): the key of a brick of nodes, and a bit for each of its nodes that is in use


class Nodes:
    """The union of sets of lattice nodes, numbered so that neighbours in number are neighbours in space."""

    def __init__(self, sets: Sequence[Bricks]) -> None:
        listed = np.concatenate([np.empty((0, 2), np.int64), *sets])
        keys, which = np.unique(listed[:, 0], return_inverse=True)
        masks: Array = np.zeros(len(keys), np.int64)
        np.bitwise_or.at(masks, which, listed[:, 1])
        order = spatial_order(rays.node_indices(keys), leaf=2)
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
