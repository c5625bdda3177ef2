"""Finding the stars that a catalogue lists more than once, however they are shared among ranks."""

import numpy as np

from dustmpi.catalog.sheet import BLOCK_ROWS
from dustmpi.runtime import Team
from dustmpi.units import Array

_IGNORED_BITS = 4  # of a float32, which leaves a millionth: 0.2″, and more than a change of frame rounds off
_MIXERS = np.array([0x9E3779B97F4A7C15, 0xC2B2AE3D27D4EB4F, 0x165667B19E3779F9], np.uint64)


def find_repeats(xyz: Array, team: Team) -> Array:
    """The places in this rank's share of the stars whose position an earlier star has. Collective."""
    keys = _keys(xyz)
    keys.sort()
    if team.size > 1:  # each rank looks for equals in its own range of keys
        width = np.uint64((2**64 - 1) // team.size)
        edges = np.searchsorted(keys, np.arange(team.size, dtype=np.uint64) * width)
        keys = team.exchange(keys, edges, np.append(edges[1:], len(keys)))
        keys.sort(kind="stable")  # which merges sorted runs
    repeated = team.concatenate(np.unique(keys[1:][keys[1:] == keys[:-1]]))
    if not len(repeated):
        return np.empty(0, int)
    keys = _keys(xyz)
    suspects = np.flatnonzero(np.isin(keys, repeated))
    _, firsts = np.unique(team.concatenate(keys[suspects]), return_index=True)
    before = team.offset(len(suspects))
    return suspects[~np.isin(before + np.arange(len(suspects)), firsts)]


def _keys(xyz: Array) -> Array:
    """A hash of each position. Among 10⁸ stars, the chance that any two share one by accident is 0.03 %."""
    keys = np.empty(len(xyz), np.uint64)
    for start in range(0, len(xyz), BLOCK_ROWS):
        bits = xyz[start : start + BLOCK_ROWS].astype(np.float32).view(np.uint32)
        keys[start : start + BLOCK_ROWS] = (bits >> _IGNORED_BITS) @ _MIXERS
    return keys
