"""The prior covariance applied to weights on lattice nodes, by FFT.

The kernel ends at λ, so the result in a box needs only the nodes within λ of it. The targets are cut into
boxes that hug them, and a thin or oblique field does not pay for the empty space in its bounding box.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.fft

from dustmpi.cells.tiles import Tiles, within_reach
from dustmpi.model.kernel import Kernel
from dustmpi.runtime.compiled import thread_count
from dustmpi.units import Array

_LARGEST_BOX = 2**25  # nodes; bounds the memory of one transform
_BOX_OVERHEAD = 4000  # the fixed cost of a transform, in nodes
_FEWEST_FOR_FFT = 1000  # points
_PAIRS_PER_NODE = 10  # kernel values that cost as much as one node of a transform

Shape = tuple[int, ...]


@dataclass(frozen=True)
class _Box:
    shape: Shape  # of the periodic transform
    sources: Array
    targets: Array

    @property
    def volume(self) -> int:
        return math.prod(self.shape)


class Convolution:
    """Σ_j c(target, source j) w_j, for sources at lattice `indices` and targets at `indices + offset`."""

    def __init__(
        self, kernel: Kernel, spacing: float, sources: Array, targets: Array, offset: Array | None = None
    ) -> None:
        self._kernel, self._spacing = kernel, spacing
        self._offset = np.zeros(3) if offset is None else offset
        # Index differences of `reach` or more along an axis are beyond λ.
        self._reach = math.ceil(kernel.scale_length / spacing + np.abs(self._offset).max())
        self._sources, self._targets = sources.T.copy(), targets.T.copy()
        self._boxes = list(self._cover(np.arange(len(sources)), np.arange(len(targets))))
        self._places = [
            (
                _places(self._sources.take(box.sources, axis=1), box.shape),
                _places(self._targets.take(box.targets, axis=1), box.shape),
            )
            for box in self._boxes
        ]
        self._spectra: dict[Shape, Array] = {}

    @property
    def volume(self) -> int:
        """The number of nodes transformed in one application, which its time follows."""
        return sum(box.volume for box in self._boxes)

    def __call__(self, weights: Array) -> Array:
        """(targets, S) from weights of shape (sources, S)."""
        return np.column_stack([self._convolve(column) for column in weights.T])

    def _convolve(self, weights: Array) -> Array:
        out = np.zeros(self._targets.shape[1])
        for box, (sources, targets) in zip(self._boxes, self._places, strict=True):
            field = np.zeros(box.shape)
            field.reshape(-1)[sources] = weights[box.sources]
            spectrum = scipy.fft.rfftn(field, workers=thread_count())
            spectrum *= self._spectrum(box.shape)
            field = scipy.fft.irfftn(spectrum, box.shape, overwrite_x=True, workers=thread_count())
            out[box.targets] = field.reshape(-1)[targets]
        return out

    def _spectrum(self, shape: Shape) -> Array:
        if shape not in self._spectra:
            steps = [np.arange(-min(self._reach, (n - 1) // 2), min(self._reach, n // 2) + 1) for n in shape]
            x, y, z = np.ix_(*(step + shift for step, shift in zip(steps, self._offset, strict=True)))
            stencil = np.zeros(shape)
            stencil[np.ix_(*steps)] = self._kernel.covariance(self._spacing * np.sqrt(x**2 + y**2 + z**2))
            spectrum = scipy.fft.rfftn(stencil, workers=thread_count())
            self._spectra[shape] = spectrum if self._offset.any() else spectrum.real.copy()
        return self._spectra[shape]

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
        return _Box(tuple(scipy.fft.next_fast_len(int(n), real=True) for n in period), sources[near], targets)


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
    labels = offsets @ np.array([1, 2**31 - 1, 2**32 + 15])
    _, group, counts = np.unique(labels, return_inverse=True, return_counts=True)
    return [np.flatnonzero(group == number) for number in np.flatnonzero(counts >= _FEWEST_FOR_FFT)]


def _places(indices: Array, shape: Shape) -> Array:
    return np.asarray(np.ravel_multi_index(tuple(indices), shape, mode="wrap"))
