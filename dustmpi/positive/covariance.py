"""C, the prior covariance of ln ρ between lattice nodes, and draws from it.

A long scale needs only a coarse lattice. Level l has 2ˡ times the spacing of level 0, and each scale lives on
the coarsest level that still resolves it, from which it is interpolated. Its kernel is a short stencil there.
"""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np

from dustmpi.lattice.stencil import Stencil, coarsened
from dustmpi.linalg.matrices import block_product
from dustmpi.model.kernel import Kernel
from dustmpi.model.lognormal import LognormalPrior
from dustmpi.runtime.compiled import compiled
from dustmpi.units import Array

_LEAST_SPACINGS = 4.5  # in a scale length, on any level but the finest
# Two corners of a cell, each drawn with its weight at a random point in it, differ along 0, 1, 2 or 3 axes:
_CORNER_CHANCES = np.array([8, 12, 6, 1]) / 27


class LatticeScale:
    """One of the prior's scales on its own lattice, with a variance of 1."""

    def __init__(self, scale_length: float, alpha: float, spacing: float) -> None:
        self.level = max(0, math.floor(math.log2(scale_length / spacing / _LEAST_SPACINGS) + 1e-9))
        kernel = Kernel(scale_length / spacing / 2**self.level, 1.0, alpha)
        self.weights, self.root = _stencils(kernel)
        self.footprint = self.weights > 0
        # Interpolation smooths: this much of the variance is left, on average over a cell.
        self.kept = float(_CORNER_CHANCES @ kernel.covariance(np.sqrt(np.arange(4))))


@cache
def _stencils(kernel: Kernel) -> tuple[Array, Array]:
    """The kernel, and the stencil that turns white noise into a field with that covariance, to 1e-3."""
    reach = math.ceil(kernel.support - 1e-9) - 1
    margin = reach + 2  # keeps the periodic images of the transform apart
    x, y, z = np.ix_(*[np.arange(-reach - margin, reach + margin + 1)] * 3)
    weights = kernel.covariance(np.sqrt(x**2 + y**2 + z**2))
    spectrum = np.fft.fftn(np.fft.ifftshift(weights)).real.clip(0)
    root = np.fft.fftshift(np.fft.ifftn(np.sqrt(spectrum)).real) * (weights > 0)
    inner = (slice(margin, -margin),) * 3
    return weights[inner], root[inner] / np.linalg.norm(root)


def lattice_scales(prior: LognormalPrior, spacing: float) -> list[LatticeScale]:
    return [LatticeScale(scale, prior.alpha, spacing) for scale in prior.scales]


def prior_variance(prior: LognormalPrior, spacing: float) -> float:
    """Of ln ρ at a typical point: what the lattices hold, and what is finer."""
    kept = [scale.kept for scale in lattice_scales(prior, spacing)]
    return float(np.dot(kept, prior.log_variances)) + prior.subgrid_variance


class MultiscaleCovariance:
    """C between source nodes of level 0 and target nodes of any `level`, without the scales below that level.

    The methods take the variance of each scale, so a fit can change them. They skip a scale that has none.
    """

    def __init__(
        self, scales: Sequence[LatticeScale], sources: Array, targets: Array, level: int = 0
    ) -> None:
        self._scales = scales
        self._level = level
        self._count = len(targets)
        top = max(scale.level for scale in scales)
        source_nodes, self._restrictions = [sources], []
        for _ in range(top):
            coarse, matrix = coarsened(source_nodes[-1])
            source_nodes.append(coarse)
            self._restrictions.append(matrix.T.tocsr())
        target_nodes, self._prolongations = {level: targets}, {}
        for finer in range(level, top):
            target_nodes[finer + 1], self._prolongations[finer] = coarsened(target_nodes[finer])
        self._stencils = {
            number: Stencil(scale.footprint, source_nodes[scale.level], target_nodes[scale.level])
            for number, scale in enumerate(scales)
            if scale.level >= level
        }

    def times(self, block: Array, variances: Sequence[float]) -> Array:
        """C block, from the sources to the targets."""
        on_levels = [np.ascontiguousarray(block, np.float32)]
        for restriction in self._restrictions:
            on_levels.append(block_product(restriction, on_levels[-1]))
        parts = []
        for number, stencil in self._stencils.items():
            if variances[number]:
                scale = self._scales[number]
                weights = variances[number] * scale.weights
                parts.append((scale.level, stencil.of_sources(weights, on_levels[scale.level])))
        return self._summed(parts, block.shape[1])

    def draws(self, variances: Sequence[float], seed: int, columns: range) -> Array:
        """Fields from the prior at the targets. A value depends on its seed, column and node alone."""
        parts = []
        for number, stencil in self._stencils.items():
            if variances[number]:
                scale = self._scales[number]
                noise = stencil.empty(len(columns))
                _fill_with_noise(stencil.surroundings, _stream(seed, f"scale {number}"), columns.start, noise)
                weights = math.sqrt(variances[number]) * scale.root
                parts.append((scale.level, stencil.of_surroundings(weights, noise)))
        return self._summed(parts, len(columns))

    def _summed(self, parts: list[tuple[int, Array]], width: int) -> Array:
        """The sum at the targets of blocks on their own levels, which come in rising order."""
        if not parts:
            return np.zeros((self._count, width), np.float32)
        level, total = parts.pop()
        while parts or level > self._level:
            if parts and parts[-1][0] == level:
                total += parts.pop()[1]
            else:
                level -= 1
                total = block_product(self._prolongations[level], total)
        return total


def white_noise(keys: Array, seed: int, purpose: str, columns: range) -> Array:
    """Independent values of variance 1, for nodes or for the rows of a catalogue."""
    out = np.empty((len(keys), len(columns)), np.float32)
    _fill_with_noise(np.asarray(keys, np.int64), _stream(seed, purpose), columns.start, out)
    return out


def _stream(seed: int, purpose: str) -> np.uint64:
    return np.random.SeedSequence([seed, *purpose.encode()]).generate_state(1, np.uint64)[0]


@compiled
def _fill_with_noise(keys: Array, stream: np.uint64, first_column: int, out: Array) -> None:
    """Each value is the sum of four uniform ones, cut from one SplitMix64 hash: all but normal, and quick."""
    golden, piece = np.uint64(0x9E3779B97F4A7C15), np.uint64(0xFFFF)
    for row in range(len(keys)):
        base = (np.uint64(keys[row]) ^ stream) * golden
        base ^= base >> np.uint64(32)
        for column in range(out.shape[1]):
            bits = base + np.uint64(first_column + column + 1) * golden
            bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
            bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
            bits ^= bits >> np.uint64(31)
            total = (bits & piece) + (bits >> np.uint64(16) & piece)
            total += (bits >> np.uint64(32) & piece) + (bits >> np.uint64(48))
            out[row, column] = np.float32(np.int32(total) - 2 * 0xFFFF) * np.float32(math.sqrt(3) / 2**16)
