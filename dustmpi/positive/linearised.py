"""K = G d C d Gᵀ + V: the problem linearised about the mean density d, as each step solves it."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Self

import numpy as np

from dustmpi.errors import DustError
from dustmpi.lattice.levels import Restriction
from dustmpi.linalg.cg import ConjugateGradients
from dustmpi.linalg.sorting import share_sectors
from dustmpi.linalg.system import System
from dustmpi.linalg.vecchia import Whitener
from dustmpi.model import LognormalPrior, Measurements
from dustmpi.model.white_noise import white_noise
from dustmpi.positive.covariance import MultiscaleCovariance, lattice_scales
from dustmpi.positive.integrals import averaged_integrals
from dustmpi.runtime import Checkpoints, Shared, progress
from dustmpi.runtime.petsc import PetscScope
from dustmpi.units import Array

BLOCK = 16  # columns that are solved together: one vector register of single precision
ERROR_BLOCKS = 2  # of samples, from which the errors come: each std is then good to 12 % before smoothing
OWN_SEED = 2**40 + 1  # of the draws behind the errors and the preconditioner, which --seed must not change
LEAST_LOG_DENSITY = -32.0  # far from the plane. Less would make products underflow, which is very slow
# The χ² per star that a solve may leave. It gathers in the stars behind clouds, and much more than the rough
# one would make them look like outliers. The fine one is for the tempering, and for the v that the map keeps.
ROUGH_MISFIT, FINE_MISFIT = 0.03, 0.001
PRECONDITIONER_BLOCKS = 16  # of draws. With 6, a solve takes nearly twice the iterations

# The preconditioner is built again once the ln of the signal's amplitude, d or √θ, has moved by this rms,
_STALE_SIGNAL = 0.25
_STALE_NOISES, _STALE_SHARE = 20, 1e-3  # or so many noises, or this share of them, by a factor of e


def density_of(log_density: Array) -> Array:
    """Its exponential as a block, which has one column if it is a vector."""
    density = np.exp(np.maximum(log_density, LEAST_LOG_DENSITY)).astype(np.float32, copy=False)
    return density if density.ndim == 2 else density[:, None]


class LinearisedSystem(ExitStack):
    """G, C and K for some stars. Collective.

    Every array has this rank's rows: those of `stars.own`, or of the nodes that it owns in the `lattice`.
    """

    def __init__(
        self, prior: LognormalPrior, stars: Shared[Measurements], spacing: float, max_iterations: int
    ) -> None:
        """The `stars` are from `sort_stars`."""
        super().__init__()
        self.team = stars.team
        self.iterations = 0  # so far, in all the solves
        self._max_iterations = max_iterations
        edges = share_sectors(stars, prior.kernel.scale_length, by_length=True)
        self.stars = stars = Shared.joining(stars.select(slice(edges[0], edges[-1])), self.team)
        self.scope = scope = self.enter_context(PetscScope(self.team))
        with progress.stage("build G and C"):
            self.integrals = averaged_integrals(scope, stars, spacing)
            self.lattice = self.integrals.lattice
            self.scales = lattice_scales(prior, spacing)
            self.levels = Restriction(scope, self.lattice, self.scales[-1].level)
            self._covariance = MultiscaleCovariance(scope, self.scales, self.levels, self.lattice)
        with progress.stage("precondition"):
            self._whitener = Whitener(scope, prior.kernel, stars)
        self._draws: list[Array] = []  # blocks, on this rank's nodes
        self._drawn_with = prior.log_variances
        self._preconditioner_scope = self.enter_context(ExitStack())
        self._built_for: tuple[Array, Array] | None = None  # the preconditioner's d and V

    def __enter__(self) -> Self:
        return self

    def set_prior(self, variances: tuple[float, ...], trends: Array | None = None) -> None:
        """Give each scale its variance. `trends`, (J, T), are patterns whose amplitudes are also unknown."""
        self._variances = variances
        self._trends = None if trends is None else trends.astype(np.float32)
        # Most of the draws serve the preconditioner alone, for which nearly the same variances will do.
        moved = np.abs(np.log(np.divide(variances, self._drawn_with))).max() / 2
        similar = bool(self._draws) and moved < _STALE_SIGNAL
        with progress.stage("draw from the prior"):
            for block in range(ERROR_BLOCKS if similar else PRECONDITIONER_BLOCKS):
                self._draws[block : block + 1] = [self._new_draws(OWN_SEED, block)]
        if not similar:
            self._drawn_with = variances
            self._built_for = None

    def linearise(self, log_density: Array, noise: Array, *, briefly: bool = False) -> None:
        """Set d and V. If they are to hold `briefly`, a rougher preconditioner is worth more."""
        self.density = density_of(log_density)
        self.noise = noise
        if self._built_for is None or self._is_stale(*self._built_for):
            with progress.stage("precondition"):
                self._build_preconditioner(self._draws[: len(self._draws) // 2] if briefly else self._draws)

    def forget_preconditioner(self) -> None:
        """What follows then does not depend on what came before, as a checkpoint needs."""
        self._built_for = None

    def integrate(self, block: Array) -> Array:
        """G block."""
        return self.integrals.times(block.astype(np.float32, copy=False))

    def response(self, block: Array) -> Array:
        """G d block: how the attenuations answer small changes of ln ρ."""
        return self.integrate(self.density * block)

    def spread(self, weights: Array) -> Array:
        """Gᵀ weights."""
        return self.integrals.transposed_times(weights.astype(np.float32))

    def node_weights(self, weights: Array) -> Array:
        """w = d Gᵀ weights."""
        return self.density * self.spread(weights)

    def covariance(self, block: Array) -> Array:
        """C block, with the trends."""
        product = self._covariance.times(block, self._variances)
        if self._trends is not None:
            product += self._trends @ self.team.total(self._trends.T @ block)
        return product

    def covariance_of_scale(self, scale: int, block: Array) -> Array:
        """The part of C block that one scale makes."""
        return self._covariance.times(block, list(np.eye(len(self._variances))[scale] * self._variances))

    def draws(self, seed: int, block: int) -> Array:
        """One numbered block of fields from the prior, without its mean."""
        is_kept = seed == OWN_SEED and block < ERROR_BLOCKS
        return self._draws[block] if is_kept else self._new_draws(seed, block)

    def solve(self, block: Array, start: Array | None, misfit: float) -> Array:
        """K⁻¹ block, until rᵀV⁻¹r per value is below `misfit`.

        That bounds how far χ² plus the prior's penalty is above its least. The preconditioned norm does not:
        an iterate that is small in it can be a very bad step.
        """

        def misfit_of(residual: Array) -> float:
            return self.stars.mean(np.einsum("ns,ns->n", residual, residual) / self.noise) / residual.shape[1]

        guess = start if start is not None and self.team.any(bool(start.any())) else None
        return self._iterate(block, guess, _Monitor(misfit, misfit_of))

    def inverse_products(self, block: Array, error: float) -> Array:
        """blockᵀ K⁻¹ block, for a few columns, with about this relative `error`."""
        count = block.shape[1]
        padded = np.pad(block, ((0, 0), (0, -count % BLOCK)))  # a whole block is the quickest
        sizes = np.sqrt(self.stars.total(self._whitening.times(padded) ** 2).clip(1e-60))
        tolerance = math.sqrt(error * count / (len(self.stars) * padded.shape[1]))
        solved = self._iterate(padded / sizes, None, _Monitor(tolerance)) * sizes
        products = self.team.sum(block.T @ solved[:, :count])
        return (products + products.T) / 2

    def _iterate(self, block: Array, guess: Array | None, monitor: "_Monitor") -> Array:
        # Kept on self, it would make a cycle, and all these arrays would outlive their subdomain.
        system = System(self.scope, self.integrals, self._weighted_covariance, self.noise)

        def times(columns: Array) -> Array:
            return system.times(columns.astype(np.float32))

        def precondition(residual: Array) -> Array:
            if monitor.measure:
                monitor.error = monitor.measure(residual)
            return self._whitening.transposed_times(self._whitening.times(residual.astype(np.float32)))

        with PetscScope(self.team) as scope, progress.stage("solve"):
            solver = ConjugateGradients(scope, block.shape, times, precondition)
            outcome = solver.solve(block, guess, monitor, self._max_iterations, Checkpoints(self.team), "")
        self.iterations += outcome.iterations
        if not outcome.converged and outcome.iterations < self._max_iterations:
            densest = max(self.team.allgather(self.density.max(initial=0)))
            raise DustError(
                "the positive model broke down, as its numbers left the range of single precision: the "
                f"density reached {densest:.2g} per pc, with variances of ln ρ that sum to "
                f"{sum(self._variances):.2g}. Lower --log-variances, or leave the model to be fitted; and "
                "check that extinctions are in mag."
            )
        if not outcome.converged:
            raise DustError(
                f"a step of the positive model failed, after {outcome.iterations} iterations. Raise "
                "--max-iterations, or add an error floor such as --scatter 0.02 if some errors are tiny."
            )
        return outcome.solution

    def _weighted_covariance(self, block: Array) -> Array:
        """d C d block, which overwrites the block."""
        block *= self.density
        product = self.covariance(block)
        product *= self.density
        return product

    def _new_draws(self, seed: int, block: int) -> Array:
        draws = self._covariance.draws(self._variances, seed, columns_of(block))
        if self._trends is not None:
            draws += self._trends @ white_noise(
                np.arange(self._trends.shape[1]), seed, "trends", columns_of(block)
            )
        return draws

    def _is_stale(self, density: Array, noise: Array) -> bool:
        moved = math.sqrt(self.lattice.mean(np.log(self.density / density) ** 2))
        changed = self.stars.total(np.abs(np.log(self.noise / noise)) > 1)
        allowed = np.clip(_STALE_NOISES, _STALE_SHARE * len(self.stars), len(self.stars) // 2)
        return bool(moved > _STALE_SIGNAL or changed > allowed)

    def _build_preconditioner(self, all_draws: list[Array]) -> None:
        weights = self.density / np.float32(math.sqrt(BLOCK * len(all_draws)))
        signals = (self.integrals.times(weights * draws) for draws in all_draws)
        self._preconditioner_scope.close()
        scope = self._preconditioner_scope.enter_context(PetscScope(self.team))
        self._whitening = self._whitener.factor(scope, signals, BLOCK * len(all_draws), self.noise)
        self._built_for = self.density, self.noise


def columns_of(block: int) -> range:
    return range(BLOCK * block, BLOCK * (block + 1))


@dataclass
class _Monitor:
    """Stops conjugate gradients on their preconditioned norm, or on another `measure` of the residual."""

    tolerance: float
    measure: Callable[[Array], float] | None = None
    error: float = math.inf
    share_done: float = 0.0

    @property
    def satisfied(self) -> bool:
        return self.error <= self.tolerance

    def converged(self, residual: float, weights: Callable[[], Array]) -> bool:
        if self.measure is None:
            self.error = residual
        return self.satisfied
