"""The Numba kernels of nested_rays.py: an octree of the cells that some rays cross, and walks through it.

The tree grows where rays go. Each octant about the Sun is mirrored into the positive one, and lengths are in
the finest spacing. A branch is a cell that is split: it has 8 children and 3 × 3 × 3 nodes. Each of those has
a slot in a list, in which a hanging node follows those that it hangs from. A leaf is named by the place of
its first corner in `Tree.slots`.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from dustmpi.lattice.keys import STRIDES, SUN, bit_length, find
from dustmpi.runtime.compiled import compiled, inlined
from dustmpi.runtime.lanes import exactly, load, store, zeros
from dustmpi.units import Array

_UNSEEN, _LEAF = 0, -1
_EIGHT = exactly(8)
_BITS = np.array([[c >> 2, c >> 1 & 1, c & 1] for c in range(8)])  # of each corner of a cell, along x, y, z
_CORNERS = (_BITS @ [9, 3, 1]).astype(np.uint64)  # their places among a branch's nodes
# The hat function of each corner along each axis, as a + b x: (a or b, axis, corner).
_HATS = np.array([1 - _BITS.T, 2 * _BITS.T - 1], np.float32).ravel()
_GAUSS = 0.5 - 0.5 / math.sqrt(3)  # two-point quadrature is exact for the cubic that a ray sees in a cell
_LONGEST_PIECE = 0.5  # scale heights, along z
_NEGLIGIBLE = 1e-12  # of the profile


class Levels(NamedTuple):
    tables: Array  # those of keys.py, one after another
    edges: Array  # of each level's, in that
    firsts: Array  # the first serial number of each level
    slot_of: Array  # for each serial number, 1 + its slot, or 0 until it has one


class Tree(NamedTuple):
    children: Array  # (branches, 8): a branch, _LEAF or _UNSEEN. Row 0 has the octants
    slots: Array  # (branches × 27,)
    sources: (
        Array  # for each slot: a serial number; or ~(8 × its first parent's place + the axes it is between)
    )
    counts: Array  # of the branches and the slots in use
    depth: int  # the level of the octants


class Paths(NamedTuple):
    ends: Array  # (N, 3)
    smear: Array  # (N,): a ray stops at the shares 1 + smear × offsets of the way to its end
    offsets: Array  # (1, P), or (N, P) if each ray has its own; rising
    decay: float  # the integrand has the factor exp(−decay |z|)


class _Pieces(NamedTuple):
    """Of one ray."""

    leaves: Array
    weights: Array  # 8 for each: the integrals of the corners' hat functions
    stops: Array  # how many lie before each stop
    branches: Array  # those on the way to the present leaf, by level


@inlined
def _stop(paths: Paths, n: int, number: int) -> float:
    return 1 + paths.smear[n] * paths.offsets[min(n, len(paths.offsets) - 1), number]


@compiled
def _new_pieces(tree: Tree, paths: Paths) -> _Pieces:
    longest = 0.0
    for n in range(len(paths.ends)):
        longest = max(longest, np.abs(paths.ends[n]).sum() * _stop(paths, n, -1))
    most = int(min(longest + 8, 4 * tree.counts[0]) - math.log(_NEGLIGIBLE) / _LONGEST_PIECE)
    most += paths.offsets.shape[1] + 2
    stops, branches = np.empty(paths.offsets.shape[1], np.int64), np.zeros(tree.depth + 2, np.int64)
    return _Pieces(np.empty(most, np.int64), np.empty(8 * most, np.float32), stops, branches)


@inlined
def _grow(tree: Tree, levels: Levels, end: Array, level: int, i: int, j: int, k: int, place: int) -> int:
    """What the cell of this `level` that holds (i, j, k) is: a new branch or a leaf. _UNSEEN if no room."""
    branch, finer, top = tree.counts[0], level - 1, len(levels.edges) - 2
    if level == 0:
        return _LEAF
    if branch == len(tree.children) or tree.counts[1] + 27 > len(tree.sources):
        return _UNSEEN
    if finer <= top:
        table, is_split = levels.tables[levels.edges[finer] : levels.edges[finer + 1]], False
        first = 2 * (i >> level), 2 * (j >> level), 2 * (k >> level)
        for node in range(27):
            key, steps = SUN, (node // 9, node // 3 % 3, node % 3)
            for axis in range(3):
                index = min(first[axis] + steps[axis], 1) if finer == top else first[axis] + steps[axis]
                key += index * (STRIDES[axis] if end[axis] >= 0 else -STRIDES[axis])
            tree.slots[27 * branch + node] = find(table, key)
            is_split |= tree.slots[27 * branch + node] >= 0
        if not is_split:
            return _LEAF
        for node in range(27):
            tree.slots[27 * branch + node] = _slot(tree, levels, finer, node, place)
    tree.counts[0] += 1
    return branch


@inlined
def _slot(tree: Tree, levels: Levels, level: int, node: int, place: int) -> int:
    """That of a node of the new branch, whose own first corner is at this `place`."""
    number, slot = tree.slots[27 * tree.counts[0] + node], tree.counts[1]
    if number >= 0:
        source = levels.firsts[level] + number
        if levels.slot_of[source]:
            return levels.slot_of[source] - 1
        levels.slot_of[source] = slot + 1
    else:
        a, b, c = node // 9, node // 3 % 3, node % 3
        parent, between = place + 9 * (a >> 1) + 3 * (b >> 1) + (c >> 1), 4 * (a & 1) + 2 * (b & 1) + (c & 1)
        if not between:
            return tree.slots[parent]
        source = ~(8 * parent + between)
    tree.sources[slot] = source
    tree.counts[1] += 1
    return slot


@inlined
def _descend(tree: Tree, levels: Any, end: Array, at: Any, level: int, branches: Array) -> tuple[int, int]:
    """The leaf that holds a cell of level 0, and its level, from the branch of `level` that does.

    Given the `levels`, the tree grows on the way, and the leaf is −1 if it has no room.
    """
    (i, j, k), branch = at, branches[level]
    while True:
        level -= 1
        child = 4 * (i >> level & 1) + 2 * (j >> level & 1) + (k >> level & 1)
        if branch == 0:
            child = 4 * (end[0] < 0) + 2 * (end[1] < 0) + (end[2] < 0)
        place = 27 * branch + np.int64(_CORNERS[child])
        below = tree.children[np.uint64(branch), np.uint64(child)]
        if levels is not None:  # noqa: SIM102 (Numba prunes this test only if it stands alone)
            if below == _UNSEEN:
                tree.children[branch, child] = below = _grow(tree, levels, end, level, i, j, k, place)
                if below == _UNSEEN:
                    return -1, level
        if below == _LEAF:
            return place, level
        branches[np.uint64(level)] = branch = below


@inlined
def _hats(x: float, y: float, z: float) -> Any:
    """Those of the eight corners, at a point within a unit cell."""
    along_x = load(_HATS, 0, _EIGHT) + x * load(_HATS, 24, _EIGHT)
    along_y = load(_HATS, 8, _EIGHT) + y * load(_HATS, 32, _EIGHT)
    return along_x * along_y * (load(_HATS, 16, _EIGHT) + z * load(_HATS, 40, _EIGHT))


@inlined
def _falling(x: float) -> float:
    """exp(−x), to 1e-6 within a piece."""
    return 1 - x * (1 - x * (1 / 2 - x * (1 / 6 - x * (1 / 24 - x * (1 / 120 - x * (1 / 720))))))


@inlined
def _walk(tree: Tree, levels: Any, paths: Paths, n: int, pieces: _Pieces) -> bool:
    """Cut ray n into `pieces`. Given the `levels`, grow the tree instead, and say whether it had room."""
    end = paths.ends[n]
    ex, ey, ez = abs(end[0]), abs(end[1]), abs(end[2])
    per_x, per_y, per_z, rate = 1 / ex, 1 / ey, 1 / ez, paths.decay * ez
    weight, longest = math.sqrt(ex * ex + ey * ey + ez * ez) / 2, _LONGEST_PIECE / rate
    faint, last = _NEGLIGIBLE * weight, _stop(paths, n, -1)
    i = j = k = count = passed = 0
    t, level, stop = 0.0, tree.depth + 1, _stop(paths, n, 0)
    while True:
        leaf, level = _descend(tree, levels, end, (i, j, k), level, pieces.branches)
        size = 1 << level
        x, y, z = i & -size, j & -size, k & -size
        tx, ty, tz = (x + size) * per_x, (y + size) * per_y, (z + size) * per_z
        leaves_at = min(tx, ty, tz)
        if levels is not None:
            if leaf < 0 or leaves_at > last:
                return leaf >= 0
        else:
            while t < leaves_at:
                reached = min(leaves_at, stop, t + longest)
                span, shrink = reached - t, 1 / size
                near, far = t + _GAUSS * span, reached - _GAUSS * span
                to_near, to_far = _falling(rate * (near - t)), _falling(rate * (far - t))
                first = _hats((near * ex - x) * shrink, (near * ey - y) * shrink, (near * ez - z) * shrink)
                second = _hats((far * ex - x) * shrink, (far * ey - y) * shrink, (far * ez - z) * shrink)
                both = weight * span * to_near * first + weight * span * to_far * second
                store(pieces.weights, 8 * count, _EIGHT, both)
                pieces.leaves[np.uint64(count)] = leaf
                t, count, weight = reached, count + 1, weight * (to_near * to_far)
                if weight < faint:
                    weight, rate, longest = 0.0, 0.0, math.inf
                if t == stop:
                    pieces.stops[passed] = count
                    passed += 1
                    if passed == len(pieces.stops):
                        return True
                    stop = _stop(paths, n, passed)
        next_i = x + size if tx == leaves_at else min(max(int(leaves_at * ex), i), x + size - 1)
        next_j = y + size if ty == leaves_at else min(max(int(leaves_at * ey), j), y + size - 1)
        next_k = z + size if tz == leaves_at else min(max(int(leaves_at * ez), k), z + size - 1)
        level = bit_length((i ^ next_i) | (j ^ next_j) | (k ^ next_k))
        i, j, k = next_i, next_j, next_k


@compiled
def grow_along(tree: Tree, levels: Levels, paths: Paths, first: int) -> int:
    """Grow the tree along the rays from the `first` on. Return the first for which it had no room."""
    empty = np.empty(0, np.int64)
    pieces = _Pieces(empty, np.empty(0, np.float32), empty, np.zeros(tree.depth + 2, np.int64))
    for n in range(first, len(paths.ends)):
        if not _walk(tree, levels, paths, n, pieces):
            return n
    return len(paths.ends)


@compiled
def grow_at(tree: Tree, levels: Levels, ends: Array, first: int, found: tuple[Array, Array, Array]) -> int:
    """Likewise at points. It has `found` the slots and weights of each one's corners, and its level."""
    (slots, weights, leaf_levels), branches = found, np.zeros(tree.depth + 2, np.int64)
    for n in range(first, len(ends)):
        x, y, z = abs(ends[n, 0]), abs(ends[n, 1]), abs(ends[n, 2])
        leaf, level = _descend(tree, levels, ends[n], (int(x), int(y), int(z)), tree.depth + 1, branches)
        if leaf < 0:
            return n
        size, leaf_levels[n] = 1 << level, level
        store(weights, 8 * n, _EIGHT, _hats(x / size % 1, y / size % 1, z / size % 1))
        for corner in range(8):
            slots[n, corner] = tree.slots[leaf + np.int64(_CORNERS[corner])]
    return len(ends)


@compiled
def grow_everywhere(tree: Tree, levels: Levels, first: int) -> int:
    """Likewise in the octants from the `first` on, to the last leaf."""
    branches = np.zeros(tree.depth + 2, np.int64)
    for octant in range(first, 8):
        signs = 1.0 - 2 * _BITS[octant]
        cells = [(0, 0, 0, tree.depth)]  # each by its first corner and its level
        while cells:
            i, j, k, level = cells.pop()
            leaf, finest = _descend(tree, levels, signs, (i, j, k), tree.depth + 1, branches)
            if leaf < 0:
                return octant
            for finer in range(finest, level):  # the branches on the way have seven more children each
                for a, b, c in _BITS[1:]:
                    cells.append((i + (a << finer), j + (b << finer), k + (c << finer), finer))
    return 8


@inlined
def _parents(source: int) -> tuple[int, int, float]:
    """For a hanging node: the place of its first parent, the axes along which it has more, their share."""
    between = ~source & 7
    return ~source >> 3, between, 1 / (1 << ((between >> 2) + (between >> 1 & 1) + (between & 1)))


@compiled
def fill_hanging(tree: Tree, values: Array) -> None:
    """In a block with a row for each slot, whose hanging ones are 0."""
    for slot in range(len(values)):
        if tree.sources[slot] < 0:
            place, between, share = _parents(tree.sources[slot])
            for corner in range(8):
                if corner & between == corner:
                    parent = tree.slots[place + np.int64(_CORNERS[corner])]
                    for column in range(values.shape[1]):
                        values[slot, column] += share * values[parent, column]


@compiled
def integrate(tree: Tree, paths: Paths, values: Array, out: Array, lanes: Any) -> None:
    """The integrals, (N, P, columns), of a block on the slots. Its width is a multiple of the `lanes`."""
    pieces, width = _new_pieces(tree, paths), values.shape[1]
    for n in range(len(paths.ends)):
        _walk(tree, None, paths, n, pieces)
        for column in range(0, width, len(lanes)):
            total, first = zeros(values, lanes), 0
            for stop in range(len(pieces.stops)):
                for piece in range(np.uint64(first), np.uint64(pieces.stops[stop])):
                    leaf, within = np.uint64(pieces.leaves[piece]), zeros(values, lanes)
                    for corner in range(8):
                        row = load(values, tree.slots[leaf + _CORNERS[corner]] * width + column, lanes)
                        within += pieces.weights[np.uint64(8) * piece + np.uint64(corner)] * row
                    total += within
                first = pieces.stops[stop]
                store(out, (n * len(pieces.stops) + stop) * width + column, lanes, total)


@compiled
def store_rows(tree: Tree, paths: Paths, beyond: Array, sums: Array, csr: tuple[Array, Array, Array]) -> int:
    """Write rows of G on the slots, for as long as they have room. Return how many.

    A piece counts by the chance that its ray goes `beyond` the last stop. `sums` is zeros, for each slot.
    """
    pieces, (starts, columns, values) = _new_pieces(tree, paths), csr
    listed = np.empty(27 * tree.depth * (len(pieces.leaves) + tree.depth), np.int32)
    for n in range(len(paths.ends)):
        _walk(tree, None, paths, n, pieces)
        count = first = 0
        for stop in range(len(pieces.stops)):
            for piece in range(first, pieces.stops[stop]):
                for corner in range(8):
                    slot = tree.slots[np.uint64(pieces.leaves[piece]) + _CORNERS[corner]]
                    count = _add(sums, listed, count, slot, beyond[stop] * pieces.weights[8 * piece + corner])
            first = pieces.stops[stop]
        count = _pass_to_parents(tree, sums, listed, count)
        entry = starts[n]
        has_room = entry + count <= len(values)
        for slot in listed[:count]:
            if has_room and sums[slot] > 0:
                columns[entry], values[entry] = slot, sums[slot]
                entry += 1
            sums[slot] = 0
        if not has_room:
            return n
        starts[n + 1] = entry
    return len(paths.ends)


@inlined
def _add(sums: Array, listed: Array, count: int, slot: int, weight: float) -> int:
    """List the slot if this is its first weight. Rounding can make one a little negative."""
    before = sums[np.uint64(slot)]
    sums[np.uint64(slot)] = after = before + np.float32(max(weight, 0.0))
    listed[np.uint64(count)] = slot
    return count + ((before == 0) & (after > 0))


@inlined
def _pass_to_parents(tree: Tree, sums: Array, listed: Array, count: int) -> int:
    done = 0
    while done < count:
        slot = listed[done]
        done += 1
        if tree.sources[slot] < 0:
            place, between, share = _parents(tree.sources[slot])
            weight, sums[slot] = share * sums[slot], 0
            for corner in range(8):
                if corner & between == corner:
                    count = _add(sums, listed, count, tree.slots[place + np.int64(_CORNERS[corner])], weight)
    return count
