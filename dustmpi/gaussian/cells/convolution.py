"""The prior covariance applied to weights on lattice nodes, by Fourier transform.

The kernel ends at λ, so the result in a box needs only the nodes within λ of it. The targets are cut into
boxes that hug them, and a thin or oblique field does not pay for the empty space in its bounding box.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.fft

from dustmpi.gaussian.cells.tiles import Tiles, within_reach
from dustmpi.gaussian.cells.transforms import FastTransform, FoldedTransform, SampledKernel, Shape
from dustmpi.model import Kernel
from dustmpi.runtime.compiled import compiled
from dustmpi.units import Array

_LARGEST_BOX = 2**25  # nodes; bounds the memory of one transform
_BOX_OVERHEAD = 4000  # the fixed cost of a transform, in nodes
_LONGEST_FOLDED = 700  # nodes, summed over the three periods; beyond it the FFT is quicker than matrices
_VALUES_AT_ONCE = 2**22  # in the fields of a block's columns
_RUN = 256  # rows
_FEWEST_FOR_FFT = 1000  # points
_PAIRS_PER_NODE = 10  # kernel values that cost as much as one node of a transform


@dataclass(frozen=True)
class _Box:
    periods: Shape  # the shortest that the transform may have
    sources: Array
    targets: Array

    @property
    def shape(self) -> Shape:
        """Of an FFT."""
        return tuple(scipy.fft.next_fast_len(period, real=True) for period in self.periods)

    @property
    def volume(self) -> int:
        return math.prod(self.shape)


class Convolution:
    """Σ_j c(target, source j) w_j, for sources at lattice `indices` and targets at `indices + offset`."""

    def __init__(
        self, kernel: Kernel, spacing: float, sources: Array, targets: Array, offset: Array | None = None
    ) -> None:
        self._sampled = SampledKernel(kernel, spacing, (0.0,) * 3 if offset is None else tuple(offset))
        self._reach = self._sampled.reach
        self._sources = np.ascontiguousarray(sources.T, np.int32)
        self._targets = np.ascontiguousarray(targets.T, np.int32)
        self._boxes = list(self._cover(np.arange(len(sources)), np.arange(len(targets))))

    @property
    def volume(self) -> int:
        """The number of nodes transformed in one application, which its time follows."""
        return sum(box.volume for box in self._boxes)

    def __call__(self, weights: Array) -> Array:
        """(targets, S) from weights of shape (sources, S), in their precision."""
        weights = np.ascontiguousarray(weights)
        out = np.zeros((self._targets.shape[1], weights.shape[1]), weights.dtype)
        for box, transform in zip(self._boxes, self._transforms, strict=True):
            at_once = max(_VALUES_AT_ONCE // transform.source_size, 1)
            for first in range(0, weights.shape[1], at_once):
                columns = min(at_once, weights.shape[1] - first)
                fields = np.zeros((columns, transform.source_size), weights.dtype)
                results = np.empty((columns, transform.target_size), weights.dtype)
                _scatter(weights, box.sources, first, transform.source_places, fields)
                for field, result in zip(fields, results, strict=True):
                    transform.apply(field, result)
                _gather(results, transform.target_places, box.targets, first, out)
        return out

    @cached_property
    def _transforms(self) -> list[FastTransform | FoldedTransform]:
        transforms: list[FastTransform | FoldedTransform] = []
        spectra: dict[Any, Array] = {}
        for box in self._boxes:
            nodes = self._sources.take(box.sources, axis=1), self._targets.take(box.targets, axis=1)
            if any(self._sampled.offset) or sum(box.periods) > _LONGEST_FOLDED:
                transforms.append(FastTransform(self._sampled, box.shape, *nodes, spectra))
            else:
                transforms.append(FoldedTransform(self._sampled, box.periods, *nodes))
        return transforms

    def _cover(self, sources: Array, targets: Array, box: _Box | None = None) -> Iterator[_Box]:
        """Halve the targets for as long as that shrinks the transforms."""
        box = box or self._box(sources, targets)
        if box is None:
            return
        position = self._targets.take(box.targets, axis=1)
        along = position[np.argmax(np.ptp(position, axis=1))]
        below = along <= (along.min() + along.max()) // 2
        halves = [self._box(box.sources, box.targets[side]) for side in (below, ~below)]
        gain = sum(half.volume for half in halves if half) + _BOX_OVERHEAD < box.volume
        if gain or (box.volume > _LARGEST_BOX and np.ptp(along) > self._reach):
            for half in filter(None, halves):
                yield from self._cover(half.sources, half.targets, half)
        else:
            yield box

    def _box(self, sources: Array, targets: Array) -> _Box | None:
        if not len(targets):
            return None
        position = self._targets.take(targets, axis=1)
        low, high = position.min(axis=1), position.max(axis=1)
        position = self._sources.take(sources, axis=1)
        near = np.all(
            (position > (low - self._reach)[:, None]) & (position < (high + self._reach)[:, None]), 0
        )
        if not near.any():
            return None
        position = position.compress(near, axis=1)
        widest = np.maximum(high - position.min(axis=1), position.max(axis=1) - low)
        # The period leaves no source's image within reach of a target.
        period = widest + np.minimum(widest, self._reach) + 1
        return _Box(tuple(map(int, period)), sources[near], targets)


def lattice_sums(kernel: Kernel, spacing: float, nodes: Array, weights: Array, xyz: Array) -> Array:
    """Σ_j c(x, node j) weights[j, s] at each x of `xyz`, as (M, S), for `nodes` of a lattice, in pc.

    Many points that lie alike between the nodes, as voxels do, take an FFT. The rest are summed pair by pair,
    which gives the same values.
    """
    near = within_reach(nodes, xyz, kernel.support)
    nodes, weights = nodes[near], weights[near]
    out = np.zeros((len(xyz), weights.shape[1]))
    if not len(nodes):
        return out
    left = np.ones(len(xyz), bool)
    sources = np.rint(nodes / spacing).astype(np.int64)
    indices = np.floor(xyz / spacing + 1e-9).astype(np.int64)
    offsets = xyz / spacing - indices
    for alike in _large_groups(np.rint(offsets * 1e9).astype(np.int64)):
        convolve = Convolution(kernel, spacing, sources, indices[alike], offsets[alike[0]].round(12))
        # Coarse voxels over a mostly empty field meet few nodes each.
        nodes_in_reach = len(nodes) * (2 * kernel.support / spacing) ** 3 / max(convolve.volume, 1)
        if len(alike) * nodes_in_reach > _PAIRS_PER_NODE * convolve.volume:
            out[alike] = convolve(weights)
            left[alike] = False
    if left.any():
        out[left] = Tiles.sums(kernel, nodes, weights, xyz[left])
    return out


def _large_groups(offsets: Array) -> list[Array]:
    """The indices of each set of equal rows that is large enough for an FFT."""
    order = np.lexsort(offsets.T) if (offsets != offsets[:1]).any() else np.arange(len(offsets))
    edges = np.concatenate(
        [[0], 1 + np.flatnonzero(np.diff(offsets[order], axis=0).any(axis=1)), [len(order)]]
    )
    return [order[edges[n] : edges[n + 1]] for n in np.flatnonzero(np.diff(edges) >= _FEWEST_FOR_FFT)]


@compiled
def _scatter(block: Array, rows: Array, first: int, places: Array, fields: Array) -> None:
    """fields[s, places] = block[rows, first + s], in runs of rows that stay in the cache."""
    for start in range(0, len(rows), _RUN):
        for column in range(len(fields)):
            for n in range(np.uint64(start), np.uint64(min(start + _RUN, len(rows)))):
                fields[column, np.uint64(places[n])] = block[np.uint64(rows[n]), first + column]


@compiled
def _gather(fields: Array, places: Array, rows: Array, first: int, block: Array) -> None:
    """The reverse of `_scatter`."""
    for start in range(0, len(rows), _RUN):
        for column in range(len(fields)):
            for n in range(np.uint64(start), np.uint64(min(start + _RUN, len(rows)))):
                block[np.uint64(rows[n]), first + column] = fields[column, np.uint64(places[n])]
