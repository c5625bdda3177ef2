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

from dustmpi.model.kernel import Kernel
from dustmpi.runtime.compiled import thread_count
from dustmpi.units import Array

Shape = tuple[int, ...]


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
        self, stencil: SampledKernel, shape: Shape, sources: Array, targets: Array, spectra: dict[Any, Array]
    ) -> None:
        self._stencil = stencil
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
            steps = [self._stencil.steps(period) for period in self._shape]
            periodic = np.zeros(self._shape, dtype)
            periodic[np.ix_(*steps)] = self._stencil.values(steps)
            spectrum = scipy.fft.rfftn(periodic, workers=thread_count())
            self._spectra[key] = spectrum if any(self._stencil.offset) else spectrum.real.copy()
        return self._spectra[key]


class FoldedTransform:
    """By matrix products, for a kernel with no offset. Along short axes, BLAS beats the FFT.

    The kernel is even along each axis. So the box is folded about its centre into eight parts that are even
    or odd along each, and these need only cosines or sines, of half the nodes and with no padding.
    """

    def __init__(self, stencil: SampledKernel, periods: Shape, sources: Array, targets: Array) -> None:
        self._stencil = stencil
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
        for part, parities, result in zip(parts, product((0, 1), repeat=3), results, strict=True):
            # Each product transforms the last axis and makes it the first. The way back undoes that.
            for axis in 2, 1, 0:
                waves = _waves(self._periods[axis], self._source_shape[axis], field.dtype)[parities[axis]]
                part = waves @ part.reshape(-1, waves.shape[1]).T
            part *= self._spectrum(field.dtype)
            for axis in 0, 1, 2:
                waves = _waves(self._periods[axis], self._target_shape[axis], field.dtype)[parities[axis]]
                last = result.reshape(-1, waves.shape[1]) if axis == 2 else None
                part = np.matmul(part.reshape(len(waves), -1).T, waves, out=last)
        np.matmul(signs, results, out=out.reshape(8, -1))

    def _spectrum(self, dtype: np.dtype) -> Array:
        if dtype not in self._spectra:
            steps = [self._stencil.steps(period) for period in self._periods]
            spectrum = self._stencil.values(steps)
            for period, step in zip(self._periods, steps, strict=True):
                frequency = np.arange(period // 2 + 1)
                share = np.where(frequency, 2, 1) / period  # all but the first stand for their negatives too
                cosines = share * np.cos(2 * np.pi * np.outer(step, frequency) / period)
                spectrum = np.tensordot(spectrum, cosines, (0, 0))
            self._spectra[dtype] = spectrum.reshape(len(spectrum), -1).astype(dtype)
        return self._spectra[dtype]


def _folded(indices: Array) -> tuple[Shape, Array]:
    """The shape of an octant about index −½, and each node's place among the eight mirrored octants."""
    below = indices < 0
    mirrored = np.where(below, -1 - indices, indices)
    shape = tuple(int(n) + 1 for n in mirrored.max(axis=1))
    return shape, np.asarray(np.ravel_multi_index((*below, *mirrored), (2, 2, 2, *shape)))


@lru_cache(maxsize=256)
def _waves(period: int, nodes: int, dtype: np.dtype) -> Array:
    """Cosines and sines, (2, frequencies, nodes), at the nodes on one side of a fold."""
    phase = 2 * np.pi * np.outer(np.arange(period // 2 + 1), np.arange(nodes) + 0.5) / period
    return np.array([np.cos(phase), np.sin(phase)], dtype)
