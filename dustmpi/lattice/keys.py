"""A node's key, and the hash table that finds its number.

A key packs the node's three indices, of 21 bits each, with the Sun at index 0. Keys that differ by 1 are
neighbours along x. Nodes are kept in bricks of 4 × 4 × 4. A row of the table holds a brick's key, a bit for
each of its nodes that exists, and the number of the first of those.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from dustmpi.runtime.compiled import compiled, inlined
from dustmpi.units import Array

Bricks = Array  # (B, 2): the first two columns of the table

STRIDES = np.array([1, 1 << 21, 1 << 42])
SUN = (1 << 62) | (1 << 41) | (1 << 20)  # its key
MOST_SPACINGS = 2**20 - 8  # from the Sun, along an axis
_BRICK = ~((3 << 42) | (3 << 21) | 3)
_HASH = np.uint64(0x9E3779B97F4A7C15)


def keys_of(i: Array, j: Array, k: Array) -> Array:
    """Those of lattice indices, which are broadcast together."""
    return (SUN + k * STRIDES[2] + j * STRIDES[1]) + i


def indices_of(keys: Array) -> Array:
    """(J, 3)."""
    return np.stack([(keys >> shift & (2**21 - 1)) - 2**20 for shift in (0, 21, 42)], axis=1)


def bricks_entered(enter_all: Callable[[Array], bool]) -> Bricks:
    """Those that a function enters in an empty table. It says whether it had room, and gets more if not."""
    table = np.zeros((2**14, 3), np.int64)
    while not enter_all(table):
        table = np.zeros((8 * len(table), 3), np.int64)
    return table[table[:, 0] != 0, :2]


def bricks_of(keys: Array) -> Bricks:
    """Those that hold some nodes."""
    return bricks_entered(lambda table: _mark_nodes(keys, table))


def nodes_of(bricks: Bricks) -> Array:
    """The keys of the nodes, brick by brick."""
    exists = np.unpackbits(bricks[:, 1].astype("<i8").view(np.uint8), bitorder="little").reshape(-1, 64)
    brick, bit = np.nonzero(exists)
    return bricks[brick, 0] + (bit >> 4) + ((bit >> 2 & 3) << 21) + ((bit & 3) << 42)


@inlined
def _bit(key: int) -> int:
    return 1 << ((key << 4 & 48) | (key >> 19 & 12) | (key >> 42 & 3))


@inlined
def number(table: Array, key: int) -> int:
    """That of a node which exists."""
    slot = _slot(table, key)
    return table[slot, 2] + _count_bits(table[slot, 1] & (_bit(key) - 1))


@inlined
def find(table: Array, key: int) -> int:
    """That of any node, or −1 if it does not exist."""
    return number(table, key) if table[_slot(table, key), 1] & _bit(key) else -1


@compiled
def numbers(keys: Array, table: Array) -> Array:
    found = np.empty(len(keys), np.int64)
    for j in range(len(keys)):
        found[j] = find(table, keys[j])
    return found


@intrinsic
def _count_bits(typing_context: Any, word: Any) -> Any:
    return types.int64(types.int64), lambda context, builder, signature, args: builder.ctpop(args[0])


@intrinsic
def bit_length(typing_context: Any, word: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.sub(args[0].type(64), builder.ctlz(args[0], cgutils.false_bit))

    return types.int64(types.int64), generate


@inlined
def _slot(table: Array, key: int) -> np.uint64:
    """The row of the table that holds this node's brick, or the empty row where it belongs."""
    brick, last = key & _BRICK, np.uint64(len(table) - 1)  # unsigned indices need no test for a sign
    slot = (np.uint64(brick ^ (brick >> 31)) * _HASH >> np.uint64(36)) & last
    while table[slot, 0] != brick and table[slot, 0] != 0:
        slot = (slot + np.uint64(1)) & last
    return slot


@compiled
def tabulate(bricks: Array, masks: Array, table: Array) -> Array:
    """Fill an empty table, numbering the nodes as `nodes_of` lists them. Return each brick's first number."""
    firsts = np.zeros(len(bricks) + 1, np.int64)
    for n in range(len(bricks)):
        slot = _slot(table, bricks[n])
        table[slot, 0], table[slot, 1], table[slot, 2] = bricks[n], masks[n], firsts[n]
        firsts[n + 1] = firsts[n] + _count_bits(masks[n])
    return firsts


@inlined
def enter(keys: Array, table: Array, room: int) -> int:
    """Enter nodes in a table for as long as it has `room` for more bricks. Returns the room left."""
    for key in keys:
        slot = _slot(table, key)
        if table[slot, 0] == 0:
            table[slot, 0] = key & _BRICK
            room -= 1
            if room == 0:
                break
        table[slot, 1] |= _bit(key)
    return room


@compiled
def _mark_nodes(keys: Array, table: Array) -> bool:
    return enter(keys, table, len(table) // 2) > 0
