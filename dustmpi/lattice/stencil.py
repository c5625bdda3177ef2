"""Short convolutions and interpolation on any set of lattice nodes, at a cost that follows their number.

A node is a key that packs its three indices. Keys that differ by 1 are neighbours along x, so a sorted set
falls into runs, along which the loops use vector registers.
"""

import numpy as np
from scipy.sparse import csr_array

from dustmpi.runtime.compiled import compiled, inlined
from dustmpi.runtime.lanes import LANES, exactly, load, store, zeros
from dustmpi.units import Array

_BITS = 21  # of a key, for each index
_STRIDES = np.array([1, 1 << _BITS, 1 << 2 * _BITS])
_SUN = 1 << (_BITS - 1)  # added to an index, so that it is never negative
_WHOLE = exactly(LANES)
_NARROW, _WIDE = exactly(16), exactly(64)  # the numbers summed at a time, for short runs and for long


def keys_of(indices: Array) -> Array:
    """The keys of (J, 3) lattice indices."""
    return (indices + _SUN) @ _STRIDES


def indices_of(keys: Array) -> Array:
    return (keys[:, None] // _STRIDES) % (1 << _BITS) - _SUN


def nodes_at(xyz: Array, spacing: float) -> Array:
    """The keys of the nodes nearest to (J, 3) positions in pc."""
    return keys_of(np.rint(xyz / spacing).astype(np.int64))


class NodeFinder:
    """Looks keys up in a set of nodes."""

    def __init__(self, keys: Array) -> None:
        self._order = np.argsort(keys)
        self._sorted = keys[self._order]

    def __call__(self, keys: Array) -> Array:
        """Their places in the set, and −1 for those that it lacks."""
        places = np.searchsorted(self._sorted, keys).clip(max=len(self._sorted) - 1)
        return np.where(self._sorted[places] == keys, self._order[places], -1)


def corners_of(points: Array) -> tuple[Array, Array, Array]:
    """For (M, 3) points in spacings: the point, the node and the value of each trilinear weight above 0."""
    points = points.round(9)  # a point that is on a node but for rounding needs no other
    below = np.floor(points)
    rows: Array = np.arange(len(points))
    keys: Array = keys_of(below.astype(np.int64))
    weights: Array = np.ones(len(points))
    for axis, stride in enumerate(_STRIDES):
        share = (points[:, axis] - below[:, axis])[rows]
        between = np.flatnonzero(share)
        rows = np.append(rows, rows[between])
        keys = np.append(keys, keys[between] + stride)
        weights = np.append(weights * (1 - share), (weights * share)[between])
    return rows, keys, weights


def interpolation(points: Array, nodes: Array) -> csr_array:
    """The (M, J) matrix that interpolates values at `nodes` to points, which are in spacings."""
    rows, keys, weights = corners_of(points)
    columns = NodeFinder(nodes)(keys)
    found = columns >= 0  # a corner can be missing only where its weight is a rounding error
    return _matrix(rows[found], columns[found], weights[found], (len(points), len(nodes)))


def coarsened(nodes: Array) -> tuple[Array, csr_array]:
    """The nodes around these at twice the spacing, and the matrix that interpolates from them."""
    rows, keys, weights = corners_of(indices_of(nodes) / 2)
    coarse, columns = np.unique(keys, return_inverse=True)
    return coarse, _matrix(rows, columns, weights, (len(nodes), len(coarse)))


def _matrix(rows: Array, columns: Array, values: Array, shape: tuple[int, int]) -> csr_array:
    return csr_array((values.astype(np.float32), (rows.astype(np.int32), columns.astype(np.int32))), shape)


class Stencil:
    """Weighted sums over the neighbourhood of each target node, for blocks of columns in single precision.

    The nodes within reach of the targets are its `surroundings`. Values are laid out on those, with zeros
    where there is no source, so that the inner loop has no tests.
    """

    def __init__(self, footprint: Array, sources: Array, targets: Array) -> None:
        """`footprint` is a cube of booleans with an odd side. It and the weights have all its symmetries."""
        self._order = np.argsort(targets)
        firsts, self._lengths = _runs(targets[self._order])

        # The footprint is a bundle of lines along x. For each run, each line reads one stretch of nodes.
        middle = len(footprint) // 2
        z, y = np.nonzero(footprint.any(axis=2))
        # Lines that are mirror images have the same weights, and form a family.
        family = np.sort(abs(np.array([z, y]) - middle), axis=0).T @ [len(footprint), 1]
        z, y = z[order := np.argsort(family, kind="stable")], y[order]
        self._families = np.append(np.unique(family[order], return_index=True)[1], len(order))
        taps = footprint[z, y].sum(axis=1)
        self._taps = taps[self._families[:-1]]
        self._leading_lines = z[self._families[:-1]], y[self._families[:-1]]
        starts = firsts[:, None] + (z - middle) * _STRIDES[2] + (y - middle) * _STRIDES[1] - taps // 2
        stops = starts + self._lengths[:, None] + taps - 1
        self._starts, self._stops = _merged(starts.ravel(), stops.ravel())
        self._offsets = np.append(0, np.cumsum(self._stops - self._starts))
        self._reads = self._places(starts)[0]
        self._places_of_sources, self._within_reach = self._places(sources)
        # Along a lone sightline, most lines meet no source and can be skipped.
        sources_before = np.zeros(self._offsets[-1] + 1, np.int32)
        sources_before[self._places_of_sources[self._within_reach] + 1] = 1
        np.cumsum(sources_before, out=sources_before)
        meets_source = sources_before[self._reads + stops - starts] > sources_before[self._reads]
        self._source_reads = np.where(meets_source, self._reads, -1)
        self._buffers: dict[int, Array] = {}

    def _places(self, keys: Array) -> tuple[Array, Array]:
        """Where nodes are among the surroundings, and whether they are there at all."""
        stretch = np.searchsorted(self._starts, keys, side="right") - 1
        inside = (stretch >= 0) & (keys < np.append(self._stops, 0)[stretch])
        return self._offsets[stretch] + keys - np.append(self._starts, 0)[stretch], inside

    @property
    def surroundings(self) -> Array:
        return np.arange(self._offsets[-1]) + np.repeat(
            self._starts - self._offsets[:-1], np.diff(self._offsets)
        )

    def of_sources(self, weights: Array, block: Array) -> Array:
        """The sums of a block of values at the sources. `weights` has the footprint's shape."""
        width = block.shape[1]
        if width not in self._buffers:
            self._buffers[width] = self.empty(width)
        _lay_out(
            np.ascontiguousarray(block, np.float32),
            self._places_of_sources,
            self._within_reach,
            self._buffers[width],
        )
        return self._sums(weights, self._buffers[width], self._source_reads)

    def empty(self, width: int) -> Array:
        """Zeros for each of the surroundings, and a few rows more, into which the last vector may reach."""
        return _aligned_zeros(self._offsets[-1] + len(_WIDE), width)

    def of_surroundings(self, weights: Array, block: Array) -> Array:
        """The sums of a block that came from `empty`."""
        return self._sums(weights, block, self._reads)

    def _sums(self, weights: Array, block: Array, reads: Array) -> Array:
        width = block.shape[1]
        out = np.empty((len(self._order), width), np.float32)
        longest = self._lengths.max(initial=0) + len(weights) + len(_WIDE)
        buffers = _aligned_zeros(longest, width), _aligned_zeros(longest, width)
        lines = self._families, self._taps, weights[self._leading_lines].astype(np.float32)
        vector = _WIDE if width * len(out) > len(_WIDE) * len(self._lengths) and width > 1 else _NARROW
        _convolve(self._lengths, reads, *lines, block, *buffers, self._order, out, vector)
        return out


def _runs(keys: Array) -> tuple[Array, Array]:
    """The first key and the length of each run of consecutive keys."""
    firsts = np.flatnonzero(np.diff(keys, prepend=-2) != 1)
    return keys[firsts], np.diff(firsts, append=len(keys))


def _merged(starts: Array, stops: Array) -> tuple[Array, Array]:
    """The union of half-open intervals, as disjoint ones in order."""
    starts, stops = np.sort(starts), np.sort(stops)
    gaps = np.flatnonzero(starts[1:] > stops[:-1])
    return np.append(starts[:1], starts[gaps + 1]), np.append(stops[gaps], stops[-1:])


def _aligned_zeros(rows: int, width: int) -> Array:
    """A vector that straddles two cache lines takes twice as long to load."""
    line = 16
    flat = np.zeros(rows * width + line, np.float32)
    skipped = -(flat.ctypes.data // flat.itemsize) % line
    return flat[skipped : skipped + rows * width].reshape(rows, width)


@inlined
def _copy_row(source: Array, row: int, target: Array, target_row: int) -> None:
    if source.shape[1] == LANES:
        store(target, target_row * LANES, _WHOLE, load(source, row * LANES, _WHOLE))
    else:
        for column in range(source.shape[1]):
            target[np.uint64(target_row), column] = source[np.uint64(row), column]


@compiled
def _lay_out(block: Array, places: Array, wanted: Array, out: Array) -> None:
    for node in range(len(block)):
        if wanted[node]:
            _copy_row(block, node, out, places[node])


@compiled
def _convolve(
    lengths: Array,
    reads: Array,
    families: Array,
    taps: Array,
    weights: Array,
    block: Array,
    of_family: Array,
    of_run: Array,
    order: Array,
    out: Array,
    vector: tuple[int, ...],
) -> None:
    """For each run, a family's lines are added up and then weighed. The last vector of each overshoots."""
    width, step = block.shape[1], len(vector)
    first = 0
    for run in range(len(lengths)):
        for along in range(0, lengths[run] * width, step):
            store(of_run, along, vector, zeros(block, vector))
        for family in range(len(taps)):
            lines = range(np.uint64(families[family]), np.uint64(families[family + 1]))
            last_read = -1
            for line in lines:
                last_read = max(last_read, reads[run, line])
            if last_read < 0:
                continue
            for along in range(0, (lengths[run] + taps[family] - 1) * width, step):
                total = zeros(block, vector)
                for line in lines:
                    if reads[run, line] >= 0:
                        total += load(block, reads[run, line] * width + along, vector)
                store(of_family, along, vector, total)
            skipped = (weights.shape[1] - taps[family]) // 2
            for along in range(0, lengths[run] * width, step):
                total = load(of_run, along, vector)
                for tap in range(taps[family]):
                    weight = weights[family, np.uint64(skipped + tap)]
                    total += weight * load(of_family, along + tap * width, vector)
                store(of_run, along, vector, total)
        for node in range(lengths[run]):
            _copy_row(of_run, node, out, order[first + node])
        first += lengths[run]
