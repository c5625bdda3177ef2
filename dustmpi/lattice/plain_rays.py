"""What nested_rays.py does, in NumPy and SciPy alone: far slower, but with nothing to compile.

All the points, or pieces of rays, go down the octree together, a level at a time. As in octree.py, each
octant is mirrored into the positive one, and lengths are in the finest spacing.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array

from dustmpi.units import Array, distance_of

_CORNERS = np.array(list(np.ndindex(2, 2, 2)))  # of a cell; likewise its children, and the octants
_NODES = np.array(list(np.ndindex(3, 3, 3)))  # of a branch, which is a cell that is split
_OF_CHILD = (_CORNERS[:, None] + _CORNERS) @ [9, 3, 1]  # each child's corners among those nodes
_GAUSS = 0.5 + np.array([-0.5, 0.5]) / math.sqrt(3)
_LONGEST_PIECE = 0.5  # scale heights, along z
_DUSTLESS = 28.0  # scale heights


class PlainCells:
    """Those of a nested lattice, from its `table` of bricks."""

    def __init__(self, spacing: float, table: Array) -> None:
        self.spacing = spacing
        self.top = int(table[-1, 0])  # the coarsest level
        exists = table[:, 4:] >> np.arange(64) & 1
        serials = np.where(exists, exists.cumsum().reshape(exists.shape) - 1, -1)
        keys = _brick_keys(table[:, 1:4])
        order = np.lexsort((keys, table[:, 0]))
        self._keys, self._serials = keys[order], serials[order]
        self._edges = np.searchsorted(table[:, 0], np.arange(self.top + 2))

    def points(self, xyz: Array) -> "PlainPoints":
        return PlainPoints(self, xyz)

    def rays(
        self, ends: Array, height: float, smear: Array | None = None, offsets: Array | None = None
    ) -> "PlainRays":
        shares = np.ones((len(ends), 1)) if smear is None or offsets is None else 1 + smear[:, None] * offsets
        return PlainRays(self, ends, height, shares)

    def serials(self, level: int, indices: Array) -> Array:
        """Those of the nodes at (..., 3) indices, or −1. Beyond the coarsest nodes, the field is level."""
        if level >= self.top:
            level, indices = self.top, indices.clip(-1, 1)
        (first, stop), keys = self._edges[level : level + 2], _brick_keys(indices)
        if first == stop:
            return np.full(keys.shape, -1)
        bricks = first + np.searchsorted(self._keys[first : stop - 1], keys)
        return np.where(self._keys[bricks] == keys, self._serials[bricks, (indices & 3) @ [16, 4, 1]], -1)


class _Tree:
    """The branches that are needed. Each has 27 slots, which take their values from the `nodes`."""

    def __init__(self, cells: PlainCells, reach: float) -> None:
        """At first, the branches are the octants, and `reach` so far along an axis."""
        self._cells = cells
        self.level = max(cells.top + 1, int(reach + 1).bit_length())  # of the newest branches
        self.origins, self._signs = np.zeros((8, 3), int), 1 - 2 * _CORNERS  # their first corners
        self._serials = [cells.serials(self.level - 1, self._signs[:, None] * _NODES)]
        self._parents: list[Array] = []  # for each later level, the slots of its branches' corners
        self._first_slot = 0

    def descend(self, branch: Array, child: Array) -> tuple[Array, Array, Array]:
        """Go down to these children of the newest branches.

        Returns each one's number as a new branch, or −1 for a leaf; and the leaves' slots and first corners.
        """
        wanted, which = np.unique(8 * branch + child, return_inverse=True)
        branch, child = np.divmod(wanted, 8)
        self.level -= 1
        origins, signs = self.origins[branch] + (_CORNERS[child] << self.level), self._signs[branch]
        slots = self._first_slot + 27 * branch[:, None] + _OF_CHILD[child]
        serials = np.full((len(wanted), 27), -1)
        if self.level:
            indices = signs[:, None] * ((origins[:, None] >> self.level - 1) + _NODES)
            serials = self._cells.serials(self.level - 1, indices)
        is_split = (serials >= 0).any(axis=1)
        self._first_slot += self._serials[-1].size
        self._serials.append(serials[is_split])
        self._parents.append(slots[is_split])
        self.origins, self._signs = origins[is_split], signs[is_split]
        leaves = which[~is_split[which]]
        return np.where(is_split, is_split.cumsum() - 1, -1)[which], slots[leaves], origins[leaves]

    def close(self) -> None:
        self._sources = np.concatenate(self._serials).ravel()
        self.nodes, self._rows = np.unique(self._sources[self._sources >= 0], return_inverse=True)

    def on_slots(self, values: Array) -> Array:
        """From a block with a row for each of the `nodes`. A hanging node gets its cell's interpolant."""
        filled = np.empty((len(self._sources), values.shape[1]), np.float32)
        filled[self._sources >= 0] = values[self._rows]
        start, hats = self._serials[0].size, _hats(_NODES / 2).astype(np.float32)
        for serials, corners in zip(self._serials[1:], self._parents, strict=True):
            block = filled[start : start + serials.size].reshape(*serials.shape, values.shape[1])
            np.copyto(block, hats @ filled[corners], where=serials[..., None] < 0)
            start += serials.size
        return filled

    def matrix(self, rows: Array, count: int, slots: Array, weights: Array) -> csr_array:
        """The sums, into `count` rows, of some leaves' weighted corners."""
        order, starts = np.argsort(rows), 8 * np.bincount(rows + 1, minlength=count + 1).cumsum()
        return csr_array((weights[order].ravel(), slots[order].ravel(), starts), (count, len(self._sources)))


class PlainPoints:
    """As `NestedPoints`."""

    def __init__(self, cells: PlainCells, xyz: Array) -> None:
        at = np.abs(xyz) / cells.spacing
        self._tree = tree = _Tree(cells, at.max(initial=0))
        self.spacings = np.empty(len(xyz))
        slots, weights = np.empty((len(xyz), 8), int), np.empty((len(xyz), 8))
        point, branch = np.arange(len(xyz)), (xyz < 0) @ [4, 2, 1]
        while len(point):
            child = (at[point] >= tree.origins[branch] + 2 ** (tree.level - 1)) @ [4, 2, 1]
            branch, corners, origins = tree.descend(branch, child)
            done, point, branch = point[branch < 0], point[branch >= 0], branch[branch >= 0]
            slots[done], weights[done] = corners, _hats((at[done] - origins) / 2**tree.level)
            self.spacings[done] = cells.spacing * 2**tree.level
        tree.close()
        self.nodes, self._matrix = tree.nodes, tree.matrix(np.arange(len(xyz)), len(xyz), slots, weights)

    def interpolate(self, values: Array) -> Array:
        return self._matrix @ self._tree.on_slots(values)


class PlainRays:
    """As `NestedRays`. The rays stop at (N, P) rising `shares` of the way to their ends."""

    def __init__(self, cells: PlainCells, ends: Array, height: float, shares: Array) -> None:
        self._shape = shares.shape
        scaled, rates = np.abs(ends) / cells.spacing, np.abs(ends[:, 2]) / height
        shares = np.minimum(shares, _DUSTLESS / rates.clip(1e-30)[:, None])
        self._tree = tree = _Tree(cells, (scaled * shares[:, -1:]).max(initial=0))
        # A leg runs from one stop to the next, and is cut into pieces from `near` to `far`.
        leg, far = np.arange(shares.size), shares.ravel()
        near = np.column_stack([np.zeros(len(ends)), shares[:, :-1]]).ravel()
        branch = np.repeat((ends < 0) @ [4, 2, 1], shares.shape[1])
        found: list[tuple[Array, Array, Array]] = []
        while len(leg) or not found:
            middles = (tree.origins[branch] + 2 ** (tree.level - 1)) / scaled[leg // shares.shape[1]].clip(
                1e-300
            )
            cuts = np.column_stack([near, np.sort(middles).clip(near[:, None], far[:, None]), far])
            whole, part = np.nonzero(np.diff(cuts) > 0)
            leg, near, far = leg[whole], cuts[whole, part], cuts[whole, part + 1]
            branch, slots, origins = tree.descend(
                branch[whole], (middles[whole] <= near[:, None]) @ [4, 2, 1]
            )
            is_leaf = branch < 0
            ray = leg[is_leaf] // shares.shape[1]
            piece, t, spans = _gauss_points(near[is_leaf], far[is_leaf], rates[ray])
            ray = ray[piece]
            weights = spans * distance_of(ends)[ray] * np.exp(-rates[ray] * t)
            hats = _hats((t[..., None] * scaled[ray] - origins[piece]) / 2**tree.level)
            found.append((leg[is_leaf][piece], slots[piece], np.einsum("gn,gnc->nc", weights, hats)))
            leg, near, far, branch = (each[~is_leaf] for each in (leg, near, far, branch))
        tree.close()
        legs, slots, weights = map(np.concatenate, zip(*found, strict=True))
        self.nodes, self._matrix = tree.nodes, tree.matrix(legs, shares.size, slots, weights)

    def integrate(self, values: Array, reduce: Callable[[Array], Array] = lambda sums: sums[:, -1]) -> Array:
        legs = self._matrix @ self._tree.on_slots(values)
        return reduce(legs.reshape(*self._shape, values.shape[1]).cumsum(axis=1))


def _gauss_points(near: Array, far: Array, rates: Array) -> tuple[Array, Array, Array]:
    """Cut pieces until exp(−rate t) is smooth in each part. Returns its piece, (2, parts) t, and a weight."""
    counts = 1 + (rates * (far - near) / _LONGEST_PIECE).astype(int)
    piece = np.repeat(np.arange(len(counts)), counts)
    number, spans = np.arange(len(piece)) - (counts.cumsum() - counts)[piece], ((far - near) / counts)[piece]
    return piece, near[piece] + spans * (number + _GAUSS[:, None]), spans / 2


def _hats(at: Array) -> Array:
    """The hat functions of the eight corners, at (..., 3) points within a unit cell."""
    x, y, z = (np.stack([1 - along, along], axis=-1) for along in np.moveaxis(at, -1, 0))
    return (x[..., :, None, None] * y[..., None, :, None] * z[..., None, None, :]).reshape(*at.shape[:-1], 8)


def _brick_keys(indices: Array) -> Array:
    return (indices >> 2) @ [1, 1 << 21, 1 << 42]
