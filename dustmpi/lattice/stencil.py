"""Short convolutions on any set of lattice nodes, at a cost that follows their number.

Sorted keys fall into runs along x, on which the Numba kernels use vector registers.
"""

from typing import Any

import numpy as np

from dustmpi.lattice.keys import STRIDES
from dustmpi.lattice.lattice import Lattice
from dustmpi.linalg.halo import copy_row
from dustmpi.runtime.compiled import compiled
from dustmpi.runtime.lanes import exactly, load, store, zeros
from dustmpi.runtime.petsc import PetscScope
from dustmpi.units import Array

_NARROW, _WIDE = exactly(16), exactly(64)  # the numbers summed at a time, for short runs and for long


class Stencil:
    """Weighted sums over the neighbourhood of each target node, for blocks of columns in single precision.

    The nodes within reach of the targets are its `surroundings`. Values are laid out on those, with zeros
    where there is no source, so that the inner loop has no tests.
    """

    def __init__(self, scope: PetscScope, footprint: Array, sources: Lattice, targets: Array) -> None:
        """`targets` are the keys of this rank's. Collective, as it borrows the `sources` around them.

        `footprint` is a cube of booleans with an odd side. It and the weights have all its symmetries.
        """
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
        starts = firsts[:, None] + (z - middle) * STRIDES[2] + (y - middle) * STRIDES[1] - taps // 2
        stops = starts + self._lengths[:, None] + taps - 1
        self._starts, self._stops = _merged(starts.ravel(), stops.ravel())
        self._offsets = np.append(0, np.cumsum(self._stops - self._starts))
        stretch = np.searchsorted(self._starts, starts, side="right") - 1
        self._reads = self._offsets[stretch] + starts - self._starts[stretch]
        surroundings = self.surroundings
        self._halo = sources.borrow(scope, surroundings)
        # Along a lone sightline, most lines meet no source and can be skipped.
        sources_before = np.append(0, np.cumsum(sources.numbers(surroundings) >= 0))
        meets_source = sources_before[self._reads + stops - starts] > sources_before[self._reads]
        self._source_reads = np.where(meets_source, self._reads, -1)
        self._buffers: dict[int, Array] = {}

    @property
    def surroundings(self) -> Array:
        return np.arange(self._offsets[-1]) + np.repeat(
            self._starts - self._offsets[:-1], np.diff(self._offsets)
        )

    def of_sources(self, weights: Array, block: Array) -> Array:
        """The sums of a distributed block of values at the sources. `weights` has the footprint's shape."""
        return self.of_borrowed(weights, self.borrow(block))

    def borrow(self, block: Array) -> Array:
        """The collective half of that. What it gives holds until the next call."""
        width = block.shape[1]
        if width not in self._buffers:
            self._buffers[width] = self.empty(width)
        return self._halo.fetch(block.astype(np.float32, copy=False), self._buffers[width])

    def of_borrowed(self, weights: Array, around: Array) -> Array:
        return self._sums(weights, around, self._source_reads)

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
        _convolve(self._lengths, reads, lines, block, buffers, self._order, out, vector)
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


@compiled
def _convolve(
    lengths: Array, reads: Array, form: Any, block: Array, buffers: Any, order: Array, out: Array, vector: Any
) -> None:
    """For each run, a family's lines are added up and then weighed. The last vector of each overshoots."""
    (families, taps, weights), (of_family, of_run) = form, buffers
    width, step, first = block.shape[1], len(vector), 0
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
            copy_row(of_run, node, out, order[first + node])
        first += lengths[run]
