"""Rays from the Sun through a cubic lattice, which has a node at the Sun. Lengths are in lattice spacings.

Only the nodes that rays touch exist. They are kept in bricks of 4 × 4 × 4, in a hash table whose rows are
(the brick's key, a bit for each touched node, the number of the brick's first touched node).
"""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from dustmpi.runtime.compiled import compiled, inlined
from dustmpi.units import Array

# A node's key packs its three indices, of 21 bits each.
_ORIGIN = (1 << 62) | (1 << 41) | (1 << 20)
_STRIDE = np.array([1 << 42, 1 << 21, 1])
_BRICK = ~((3 << 42) | (3 << 21) | 3)
_HASH = np.uint64(0x9E3779B97F4A7C15)
# Corner c of a voxel is at (c >> 2, c >> 1 & 1, c & 1). These are the corners of the faces across each axis.
_FACES = np.array(
    [[[0, 1, 2, 3], [4, 5, 6, 7]], [[0, 1, 4, 5], [2, 3, 6, 7]], [[0, 2, 4, 6], [1, 3, 5, 7]]], np.uint64
)
_GAUSS = 0.5 / math.sqrt(3)  # two-point quadrature is exact for the cubic that a ray sees in a voxel


def node_indices(keys: Array) -> Array:
    """The lattice indices, (J, 3), that keys stand for."""
    return np.stack([(keys >> shift & (2**21 - 1)) - 2**20 for shift in (42, 21, 0)], axis=1)


def node_keys(i: Array, j: Array, k: Array) -> Array:
    """The keys of lattice indices, which are broadcast together."""
    return (_ORIGIN + i * _STRIDE[0] + j * _STRIDE[1]) + k


def bricks_of(keys: Array) -> Array:
    """(B, 2): the bricks that hold some nodes, and their masks."""
    table = np.zeros((2**14, 3), np.int64)
    while not _mark_nodes(keys, table):
        table = np.zeros((8 * len(table), 3), np.int64)
    return table[table[:, 0] != 0, :2]


def nodes_of(bricks: Array, masks: Array) -> Array:
    """The keys of the touched nodes, brick by brick."""
    touched = np.unpackbits(masks.astype("<i8").view(np.uint8), bitorder="little").reshape(-1, 64)
    brick, bit = np.nonzero(touched)
    return bricks[brick] + (bit >> 4 << 42) + ((bit >> 2 & 3) << 21) + (bit & 3)


@intrinsic
def _count_bits(typing_context: Any, word: Any) -> Any:
    return types.int64(types.int64), lambda context, builder, signature, args: builder.ctpop(args[0])


@inlined
def _bit(key: int) -> int:
    return 1 << ((key >> 38 & 48) | (key >> 19 & 12) | (key & 3))


@inlined
def _slot(table: Array, key: int) -> np.uint64:
    """The row of the table that holds this node's brick, or the empty row where it belongs."""
    brick, last = key & _BRICK, np.uint64(len(table) - 1)  # unsigned indices need no test for a sign
    slot = (np.uint64(brick ^ (brick >> 31)) * _HASH >> np.uint64(36)) & last
    while table[slot, 0] != brick and table[slot, 0] != 0:
        slot = (slot + np.uint64(1)) & last
    return slot


@inlined
def _number(table: Array, key: int) -> int:
    slot = _slot(table, key)
    return table[slot, 2] + _count_bits(table[slot, 1] & (_bit(key) - 1))


@compiled
def _buffers(ends: Array) -> tuple[Array, Array]:
    longest = 0.0
    for n in range(len(ends)):
        longest = max(longest, abs(ends[n, 0]) + abs(ends[n, 1]) + abs(ends[n, 2]))
    return np.empty(4 * int(longest) + 24, np.int64), np.empty(4 * int(longest) + 24)


@compiled
def _trace(end: Array, keys: Array, weights: Array, weigh: bool) -> int:
    """List the nodes around one ray, and if `weigh` the integral of each one's hat function. Count them.

    A fourth number in `end` is the share of the way beyond which the integrand fades smoothly to 0.
    """
    fades_from = end[3] if len(end) > 3 else 1.0
    # The ray is mirrored into the positive octant. A ray within a lattice plane has no nodes beside it.
    ex, ey, ez = abs(end[0]), abs(end[1]), abs(end[2])
    stride, offset, corner = np.empty(3, np.int64), np.empty(8, np.int64), np.zeros(8)
    for axis in range(3):
        stride[axis] = _STRIDE[axis] if end[axis] >= 0 else -_STRIDE[axis]
    for c in range(8):
        offset[c] = (c >> 2) * stride[0] + (c >> 1 & 1) * stride[1] + (c & 1) * stride[2]
    flat, half = 4 * (ex == 0) + 2 * (ey == 0) + (ez == 0), math.sqrt(ex * ex + ey * ey + ez * ez) / 2

    key, count, entered = _ORIGIN, np.uint64(0), 0.0
    i = j = k = 0.0  # the voxel
    while True:
        tx, ty, tz = (i + 1) * (1 / ex), (j + 1) * (1 / ey), (k + 1) * (1 / ez)
        left = min(tx, ty, tz, 1.0)
        while weigh and entered < left:  # in two pieces, if the fading begins in this voxel
            reached = min(left, fades_from) if entered < fades_from else left
            middle, span = (entered + reached) / 2, reached - entered
            for t in (middle - _GAUSS * span, middle + _GAUSS * span):
                length = half * span
                if t > fades_from:
                    faded = (t - fades_from) / (1 - fades_from)
                    length *= 1 - faded * faded * (3 - 2 * faded)
                x, y, z = length * (t * ex - i), t * ey - j, t * ez - k
                for c in range(8):
                    corner[c] += (
                        (x if c & 4 else length - x) * (y if c & 2 else 1 - y) * (z if c & 1 else 1 - z)
                    )
            entered = reached
        if left == 1:
            break
        across = np.uint64((tx != left) * (1 + (ty != left)))
        for face in range(4):  # the ray is done with four nodes, and carries the other four along
            behind, ahead = _FACES[across, 0, face], _FACES[across, 1, face]
            keys[count], weights[count] = key + offset[behind], corner[behind]
            count += np.uint64(np.int64(behind) & flat == 0)
            corner[behind], corner[ahead] = corner[ahead], 0.0
        key, entered = key + stride[across], left
        i, j, k = i + (across == 0), j + (across == 1), k + (across == 2)
    for c in range(8):
        keys[count], weights[count] = key + offset[c], corner[c]
        count += np.uint64(c & flat == 0)
    return int(np.int64(count))


@compiled
def mark(ends: Array, table: Array, counts: Array) -> bool:
    """Enter the touched nodes in an empty table, and count each ray's. False if the table is too small."""
    keys, weights = _buffers(ends)
    room = len(table) // 2
    for n in range(len(ends)):
        counts[n] = _trace(ends[n], keys, weights, False)
        room = _enter(keys[: counts[n]], table, room)
        if room == 0:
            return False
    return True


@compiled
def _mark_nodes(keys: Array, table: Array) -> bool:
    return _enter(keys, table, len(table) // 2) > 0


@inlined
def _enter(keys: Array, table: Array, room: int) -> int:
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
def tabulate(bricks: Array, masks: Array, table: Array) -> None:
    """Fill an empty table, numbering the nodes in the order of `nodes_of`."""
    first = 0
    for n in range(len(bricks)):
        slot = _slot(table, bricks[n])
        table[slot, 0], table[slot, 1], table[slot, 2] = bricks[n], masks[n], first
        first += _count_bits(masks[n])


@compiled
def numbers(keys: Array, table: Array) -> Array:
    found = np.empty(len(keys), np.int64)
    for j in range(len(keys)):
        found[j] = _number(table, keys[j])
    return found


@compiled
def store(ends: Array, table: Array, spacing: float, starts: Array, columns: Array, values: Array) -> None:
    """Write the rows of G in CSR form."""
    keys, weights = _buffers(ends)
    for n in range(len(ends)):
        row, row_values = columns[starts[n] :], values[starts[n] :]
        for j in range(_trace(ends[n], keys, weights, True)):
            row[j], row_values[j] = _number(table, keys[j]), spacing * weights[j]


@compiled
def multiply(ends: Array, table: Array, at_nodes: Array, at_ends: Array, transposed: bool) -> None:
    """at_ends += G at_nodes, or at_nodes += Gᵀ at_ends, tracing each ray afresh."""
    keys, weights = _buffers(ends)
    for n in range(len(ends)):
        for j in range(_trace(ends[n], keys, weights, True)):
            if transposed:
                at_nodes[_number(table, keys[j])] += weights[j] * at_ends[n]
            else:
                at_ends[n] += weights[j] * at_nodes[_number(table, keys[j])]
