"""Two ways to convolve one box of lattice nodes with the kernel, by a periodic Fourier transform.

Each takes the values on a flat `field`, in which `source_places` and `target_places` locate the nodes. The
result has the precision of the field.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from itertools import product
from typing import Any

import numpy as np
import scipy.fft
from scipy.linalg import hadamard

from dustmpi.model import Kernel
from dustmpi.runtime.compiled import compiled, in_threads, thread_count
from dustmpi.runtime.lanes import exactly, load, store, zeros
from dustmpi.units import Array

Shape = tuple[int, ...]

_PARITIES = list(product((0, 1), repeat=3))  # even or odd along each axis
# A tile of a product is summed in registers: six rows of 64 bytes take twelve of AVX2's sixteen.
_TILE_ROWS = 6
_TILE_BYTES = 64


@dataclass(frozen=True)
class SampledKernel:
    """The kernel between lattice nodes, and points at `offset` spacings from the nodes."""

    kernel: Kernel
    spacing: float  # pc
    offset: tuple[float, ...]

    @property
    def reach(self) -> int:
        """Index differences of this or more along an axis are beyond λ."""
        return math.ceil(self.kernel.support / self.spacing + max(map(abs, self.offset)))

    def steps(self, period: int) -> Array:
        """The index differences along an axis that matter, and that a period tells apart."""
        return np.arange(-min(self.reach, (period - 1) // 2), min(self.reach, period // 2) + 1)

    def values(self, steps: list[Array]) -> Array:
        x, y, z = np.ix_(*(step + shift for step, shift in zip(steps, self.offset, strict=True)))
        return self.kernel.covariance(self.spacing * np.sqrt(x**2 + y**2 + z**2))


class FastTransform:
    """By FFT. `sources` and `targets` are lattice indices, (3, n). `spectra` is shared among boxes."""

    def __init__(
        self, sampled: SampledKernel, shape: Shape, sources: Array, targets: Array, spectra: dict[Any, Array]
    ) -> None:
        self._sampled = sampled
        self._shape = shape
        self._spectra = spectra
        self.source_places = np.ravel_multi_index(tuple(sources), shape, mode="wrap")
        self.target_places = np.ravel_multi_index(tuple(targets), shape, mode="wrap")
        self.source_size = self.target_size = math.prod(shape)

    def apply(self, field: Array, out: Array) -> None:
        spectrum = scipy.fft.rfftn(field.reshape(self._shape), workers=thread_count())
        spectrum *= self._spectrum(field.dtype)
        out[:] = scipy.fft.irfftn(spectrum, self._shape, overwrite_x=True, workers=thread_count()).ravel()

    def _spectrum(self, dtype: np.dtype) -> Array:
        key = self._shape, dtype
        if key not in self._spectra:
            steps = [self._sampled.steps(period) for period in self._shape]
            periodic = np.zeros(self._shape, dtype)
            periodic[np.ix_(*steps)] = self._sampled.values(steps)
            spectrum = scipy.fft.rfftn(periodic, workers=thread_count())
            self._spectra[key] = spectrum if any(self._sampled.offset) else spectrum.real.copy()
        return self._spectra[key]


class FoldedTransform:
    """By matrix products, for a kernel with no offset. Along short axes, they beat the FFT.

    The kernel is even along each axis. So the box is folded about its centre into eight parts that are even
    or odd along each, and these need only cosines or sines, of half the nodes and with no padding.
    """

    def __init__(self, sampled: SampledKernel, periods: Shape, sources: Array, targets: Array) -> None:
        self._sampled = sampled
        self._periods = tuple(period | 1 for period in periods)  # an odd period has no Nyquist term
        centre = (sources.min(axis=1) + sources.max(axis=1) + 1) // 2  # the fold lies just below this index
        self._source_shape, self.source_places = _folded(sources - centre[:, None])
        self._target_shape, self.target_places = _folded(targets - centre[:, None])
        self.source_size = 8 * math.prod(self._source_shape)
        self.target_size = 8 * math.prod(self._target_shape)
        self._spectra: dict[np.dtype, Array] = {}

    def apply(self, field: Array, out: Array) -> None:
        signs = hadamard(8, field.dtype)
        parts = signs @ field.reshape(8, -1)
        results = np.empty((8, self.target_size // 8), field.dtype)
        spectrum = self._spectrum(field.dtype)

        def convolve(number: int, stop: int) -> None:
            part, parities = parts[number], _PARITIES[number]
            for period, nodes, parity in zip(self._periods, self._source_shape, parities, strict=True):
                part = _transform_first_axis(part, _waves(period, nodes, parity, field.dtype)[0])
            part *= spectrum
            for period, nodes, parity in zip(self._periods, self._target_shape, parities, strict=True):
                part = _transform_first_axis(part, _waves(period, nodes, parity, field.dtype)[1])
            results[number] = part

        in_threads(convolve, 8, 1)
        np.matmul(signs, results, out=out.reshape(8, -1))

    def _spectrum(self, dtype: np.dtype) -> Array:
        if dtype not in self._spectra:
            steps = [self._sampled.steps(period) for period in self._periods]
            spectrum = self._sampled.values(steps)
            for period, step in zip(self._periods, steps, strict=True):
                frequency = np.arange(period // 2 + 1)
                share = np.where(frequency, 2, 1) / period  # all but the first stand for their negatives too
                cosines = share * np.cos(2 * np.pi * np.outer(step, frequency) / period)
                spectrum = np.tensordot(spectrum, cosines, (0, 0))
            self._spectra[dtype] = spectrum.ravel().astype(dtype)
        return self._spectra[dtype]


def _folded(indices: Array) -> tuple[Shape, Array]:
    """The shape of an octant about index −½, and each node's place among the eight mirrored octants."""
    below = indices < 0
    mirrored = np.where(below, -1 - indices, indices)
    shape = tuple(int(n) + 1 for n in mirrored.max(axis=1))
    return shape, np.asarray(np.ravel_multi_index((*below, *mirrored), (2, 2, 2, *shape)))


@lru_cache(maxsize=512)
def _waves(period: int, nodes: int, parity: int, dtype: np.dtype) -> tuple[Array, Array]:
    """Cosines or sines at the nodes on one side of a fold: (nodes, frequencies), and its transpose."""
    phase = 2 * np.pi * np.outer(np.arange(nodes) + 0.5, np.arange(period // 2 + 1)) / period
    waves = (np.sin(phase) if parity else np.cos(phase)).astype(dtype)
    return waves, waves.T.copy()


def _transform_first_axis(values: Array, waves: Array) -> Array:
    """Of a flattened array. That axis becomes the last, so three calls restore the order."""
    rows, width = values.reshape(len(waves), -1), _TILE_BYTES // values.itemsize
    if rows.shape[1] < _TILE_ROWS or waves.shape[1] < width:
        return (rows.T @ waves).ravel()
    out = np.empty(rows.shape[1] * waves.shape[1], values.dtype)
    _transposed_product(rows, waves, exactly(width), out)
    return out


@compiled
def _transposed_product(left: Array, right: Array, lanes: Any, out: Array) -> None:
    """leftᵀ right. With so few terms in each sum, BLAS spends half its time on repacking the two."""
    (terms, rows), columns = left.shape, right.shape[1]
    for wanted_row in range(0, rows, _TILE_ROWS):
        row = min(wanted_row, rows - _TILE_ROWS)  # the last tile overlaps the one before
        for wanted_column in range(0, columns, len(lanes)):
            column = min(wanted_column, columns - len(lanes))
            a = b = c = d = e = f = zeros(left, lanes)
            for term in range(terms):
                given, factors = load(right, term * columns + column, lanes), left[term, np.uint64(row) :]
                a, b, c = a + factors[0] * given, b + factors[1] * given, c + factors[2] * given
                d, e, f = d + factors[3] * given, e + factors[4] * given, f + factors[5] * given
            for step, total in enumerate((a, b, c, d, e, f)):
                store(out, (row + step) * columns + column, lanes, total)
