"""Time the operations that the cost model counts, on one core of this machine."""

import time
from collections.abc import Callable
from statistics import geometric_mean

import numpy as np
from scipy.linalg import cholesky

from dustmpi.gaussian.cells.convolution import Convolution
from dustmpi.lattice.fan import Fan, Outline
from dustmpi.lattice.rays import Rays
from dustmpi.model import Kernel
from dustmpi.model.line_integrals import attenuation_covariance
from dustmpi.runtime import pace
from dustmpi.runtime.compiled import using_threads

# What these small trials take on the reference machine. Whole runs, which the rates describe, are less tidy.
_IN_KERNELS = {"TABLE_LOOK_UP": 8e-9, "STORED_ENTRY": 0.7e-9, "FAN_POINT": 1.6e-9, "FFT_NODE": 9e-9}
ON_REFERENCE = {"FLOP": 2.7e-11, **_IN_KERNELS}
# The rates that most of each solver's time follows. LAPACK stands apart: a processor that is twice as slow
# in the Numba kernels may be nearly as fast there.
_MAIN_RATES = {pace.LAPACK: ["FLOP"], "direct": ["TABLE_LOOK_UP"], "iterative": list(_IN_KERNELS)}
_TURNS = 4  # the first of which may compile


def measure_rates() -> dict[str, float]:
    """Seconds for one of each operation, by its name in runtime/rates.py. Takes a few seconds."""
    kernel, spacing = Kernel(150.0, 4e-6), 10.0
    stars = np.random.default_rng(0).uniform(-1, 1, (20_000, 3)) * [450, 450, 200]
    few = stars[:1500]
    with using_threads(1):
        system = attenuation_covariance(kernel, few) + np.eye(len(few))
        stored, fan = Rays(stars, spacing).matrix, Fan(stars, spacing)
        convolve = Convolution(kernel, spacing, fan.lattice.indices, fan.lattice.indices)
        density = np.ones((len(fan.lattice.indices), 1), np.float32)
        sweeps = 2 * Outline.of(stars, spacing).points
        return {
            "FLOP": _seconds(lambda: cholesky(system, check_finite=False)) / (len(few) ** 3 / 3),
            "TABLE_LOOK_UP": _seconds(lambda: attenuation_covariance(kernel, few)) / len(few) ** 2,
            "STORED_ENTRY": _seconds(lambda: stored @ np.ones(stored.shape[1])) / stored.nnz,
            "FAN_POINT": _seconds(lambda: fan.spread(fan.integrate(density))) / sweeps,
            "FFT_NODE": _seconds(lambda: convolve(density)) / convolve.volume,
        }


def slownesses(measured: dict[str, float]) -> dict[str, float]:
    """For LAPACK and for each solver, how much longer its work takes here than on the reference machine."""
    return {
        part: geometric_mean(measured[name] / ON_REFERENCE[name] for name in names)
        for part, names in _MAIN_RATES.items()
    }


def _seconds(work: Callable[[], object]) -> float:
    times = []
    for _ in range(_TURNS):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times)
