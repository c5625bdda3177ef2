"""Random fields from the prior, and random noise, that depend on a seed and on nothing else.

A draw is a sum of plane waves whose wavenumbers follow the kernel's spectrum. It has a value at every
position, so all ranks, subdomains and kinds of cells see one field. Its mean and covariance are the prior's,
and it is Gaussian to the extent that a sum of thousands of waves is.
"""

import math
from functools import lru_cache

import numpy as np
from scipy.special import ndtri

from dustmpi.model.kernel import Kernel
from dustmpi.model.lattice_waves import RegularGrid
from dustmpi.runtime.compiled import compiled, in_threads, inlined
from dustmpi.runtime.polynomial import polynomial
from dustmpi.units import Array, distance_of

_TABULATED = 600.0  # wavenumbers, in 1/λ, above this follow the spectrum's power law
_cosine_of_root = polynomial(
    [(-1) ** k * (2 * math.pi) ** (2 * k) / math.factorial(2 * k) for k in range(13)]
)


class Draw:
    """One field from the prior, without the prior's mean. `number` tells the draws of one seed apart."""

    def __init__(self, kernel: Kernel, seed: int, number: int = 0, waves: int = 4096) -> None:
        random = np.random.default_rng([seed, number, 0x6669656C64])
        direction = random.normal(size=(3, waves))
        wavenumber = _wavenumbers(kernel.alpha, (np.arange(waves) + random.random(waves)) / waves)
        turns_per_pc = wavenumber / (2 * np.pi * kernel.scale_length)
        self._waves = direction / np.linalg.norm(direction, axis=0) * turns_per_pc
        self._phases = random.random(waves)
        self._amplitude = math.sqrt(2 * kernel.variance / waves)

    def density(self, xyz: Array) -> Array:
        """ρ at (M, 3) positions."""
        xyz = np.ascontiguousarray(xyz, np.float64)
        lattice = RegularGrid.holding(xyz)
        if lattice is None or not lattice.is_quicker_than(len(xyz)):
            return self._sum(xyz, integrated=False)
        return lattice.sum_waves(self._waves, self._phases) * self._amplitude

    def attenuation(self, xyz: Array) -> Array:
        """The exact integral of ρ from the Sun to (M, 3) positions."""
        return self._sum(np.ascontiguousarray(xyz, np.float64), integrated=True) * distance_of(xyz)

    def _sum(self, xyz: Array, *, integrated: bool) -> Array:
        out = np.empty(len(xyz))
        in_threads(
            lambda a, b: _sum(xyz[a:b], self._waves, self._phases, integrated, out[a:b]), len(xyz), 4096
        )
        return out * self._amplitude


def unit_noise(seed: int, number: int, rows: Array) -> Array:
    """A standard normal value for each of a catalogue's `rows`, whichever other rows are asked for."""
    state = np.random.SeedSequence([seed, number]).generate_state(1, np.uint64)
    state = state + rows.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):  # SplitMix64
        state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
    return ndtri(((state >> np.uint64(12)) + 0.5) / 2**52)


@lru_cache(maxsize=8)
def _spectrum(alpha: float) -> tuple[Array, Array]:
    """Wavenumbers k, and the share of the variance below each: (2/π) ∫ c(t) (sin kt − kt cos kt) / t dt."""
    k, t = np.geomspace(0.05, _TABULATED, 400), (np.arange(6000) + 0.5) / 6000
    share = 2 / np.pi * _ball_sums(k, t, Kernel(1, 1, alpha).covariance(t) / t) / len(t)
    return k, np.minimum(np.maximum.accumulate(share), 1 - 1e-12)


def _wavenumbers(alpha: float, quantiles: Array) -> Array:
    k, share = _spectrum(alpha)
    tail = np.log(_TABULATED) + np.log((1 - share[-1]) / (1 - quantiles)) / alpha
    log = np.where(quantiles < share[-1], np.interp(quantiles, share, np.log(k)), tail)
    return np.exp(np.minimum(log, np.log(1e6)))  # finer waves would turn rounding errors into phases


@inlined
def _cosine(turns: float) -> float:
    return _cosine_of_root((turns - np.floor(turns + 0.5)) ** 2)


@compiled
def _ball_sums(k: Array, t: Array, weights: Array) -> Array:
    """Σ (sin kt − kt cos kt) × weight over t, for each k."""
    sums = np.zeros(len(k))
    for i in range(len(k)):
        total = 0.0
        for j in range(len(t)):
            turns = k[i] * t[j] / (2 * math.pi)
            total += (_cosine(turns - 0.25) - k[i] * t[j] * _cosine(turns)) * weights[j]
        sums[i] = total
    return sums


@compiled
def _sum(xyz: Array, waves: Array, phases: Array, integrated: bool, out: Array) -> None:
    for m in range(len(xyz)):
        x, y, z, total = xyz[m, 0], xyz[m, 1], xyz[m, 2], 0.0
        if integrated:  # a wave's mean along a ray is its value half way, times a sinc
            for w in range(len(phases)):
                half = (x * waves[0, w] + y * waves[1, w] + z * waves[2, w]) / 2
                sinc = _cosine(half - 0.25) / (2 * math.pi * half) if abs(half) > 1e-5 else 1.0
                total += _cosine(half + phases[w]) * sinc
        else:
            for w in range(len(phases)):
                total += _cosine(x * waves[0, w] + y * waves[1, w] + z * waves[2, w] + phases[w])
        out[m] = total
