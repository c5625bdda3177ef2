"""Blocks of stars whose evidences, each given some neighbours, add up to nearly that of the whole catalogue.

This is Vecchia's approximation. The stars are shuffled and taken in levels that double their number.
A level is cut into compact blocks, and a block is conditioned on its nearest stars from the levels before.
Early blocks are sparse and wide, and tell about λ; late ones are dense, and tell about θ/λ and the scatter.
Conditioning removes what blocks have in common, so their information adds.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from dustmpi.linalg.bisection import spatial_order
from dustmpi.linalg.similarity import similarity_order, similarity_space, typical_kernel
from dustmpi.units import Array

MOST_EXACT = 4000  # stars
SCOUTING = 12  # blocks, on which a fit looks for its start
_OWN, _GIVEN = 128, 192  # stars in a block
_NEIGHBOURS = 24  # of each star, the candidates to be given


@dataclass(frozen=True)
class Block:
    stars: Array  # indices in the catalogue
    given: int = 0  # so many of the first stars are only conditioned on


def choose(xyz: Array, most: int) -> list[Block]:
    """One block, whose evidence is exact, where that is affordable; else up to `most` local ones."""
    return local(xyz, most) if len(xyz) > MOST_EXACT else [Block(similarity_order(typical_kernel(xyz), xyz))]


def describe(blocks: Sequence[Block], stars: int) -> str:
    if len(blocks) == 1:
        return f"exact evidence of {stars:,} stars"
    counted = sum(len(block.stars) - block.given for block in blocks)
    return f"evidence of {counted:,} of {stars:,} stars, in {len(blocks)} blocks"


def local(xyz: Array, most: int) -> list[Block]:
    """About `most` blocks, or fewer if they hold every star. The same every time."""
    random = np.random.default_rng(0)
    order = random.permutation(len(xyz))
    space = similarity_space(typical_kernel(xyz), xyz[order])
    edges = [len(xyz)]
    while edges[0] > _OWN + _GIVEN:
        edges.insert(0, edges[0] // 2)
    blocks = [Block(order[: edges[0]])]
    for level in range(1, len(edges)):
        start, stop = edges[level - 1 : level + 1]
        count = 1 << round(np.log2((stop - start) / _OWN))  # halves of halves are compact
        groups = np.array_split(start + spatial_order(space[start:stop], _OWN // 2), count)
        room = max(1, (most - len(blocks)) // (len(edges) - level))
        earlier = cKDTree(space[:start], balanced_tree=False)
        for number in np.unique(((np.arange(room) + random.random()) * count / room).astype(int)):
            # Every star's nearest neighbour comes first, then every star's second nearest, and so on.
            near = earlier.query(space[groups[number]], _NEIGHBOURS)[1].T.ravel()
            given = near[np.sort(np.unique(near, return_index=True)[1])[:_GIVEN]]
            blocks.append(Block(order[np.concatenate([given, groups[number]])], len(given)))
    return blocks
