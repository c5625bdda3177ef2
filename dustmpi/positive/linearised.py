"""K = G d C d Gᵀ + V: the problem linearised about the mean density d, as each step solves it."""

import math
from contextlib import ExitStack
from functools import cached_property, partial

import numpy as np

from dustmpi.errors import DustError
from dustmpi.lattice.nested import NestedLattice
from dustmpi.linalg.cg import ConjugateGradients
from dustmpi.linalg.deflation import Deflation
from dustmpi.linalg.smoothing import SmoothingMonitor
from dustmpi.linalg.system import BlockFunction, System
from dustmpi.linalg.vecchia import Whitener
from dustmpi.model import Kernel, Measurements
from dustmpi.model.white_noise import white_noise
from dustmpi.positive.covariance import MultiscaleCovariance
from dustmpi.positive.integrals import stored_integrals
from dustmpi.positive.model import PositiveModel
from dustmpi.runtime import Checkpoints, Shared, progress
from dustmpi.runtime.petsc import PetscScope
from dustmpi.units import Array

BLOCK = 16  # columns that are solved together: one vector register of single precision
ERROR_BLOCKS = 2  # of samples, from which the errors come: each std is then good to 12 % before smoothing
OWN_SEED = 2**40 + 1  # of the draws behind the errors and the preconditioner, which --seed must not change
LEAST_LOG_DENSITY = -32.0  # far from the plane. Less would make products underflow, which is very slow
# The χ² per row that a solve may leave. It gathers in the stars behind clouds. The rough one is for v, and
# the fine one for the steps and for the errors that the map keeps.
ROUGH_MISFIT, FINE_MISFIT = 0.1, 0.01
_FEW_ROWS = 10_000  # Fewer are quick to solve, and each counts for more, so the misfit falls in proportion.
PRECONDITIONER_BLOCKS = 12  # of draws. Twice as many save a tenth of the iterations

# The factors are built again once ln d has moved by this rms, or so many noises by a factor of e.
_STALE_SIGNAL, _STALE_NOISES = 0.2, 20
_MANY_ROWS = 20_000  # Among more, that count grows in proportion.
_UNDEFLATED_SIGNAL = 0.05  # Likewise the deflation is improved, which costs far less.
_FIRST_POWERS, _LATER_POWERS = 4, 1
_ROWS_PER_DEFLATION, _MOST_DEFLATIONS = 70_000, 6


def density_of(log_density: Array) -> Array:
    """Its exponential as a block, which has one column if it is a vector."""
    density = np.exp(np.maximum(log_density, LEAST_LOG_DENSITY)).astype(np.float32, copy=False)
    return density if density.ndim == 2 else density[:, None]


class LinearisedSystem(ExitStack):
    """G, C and K, with a row for each of some sorted `stars`. Collective.

    Every array has this rank's rows: those of `stars.own`, or of the nodes that it owns in the `lattice`.
    """

    def __init__(
        self,
        model: PositiveModel,
        lattice: NestedLattice,
        covariance: MultiscaleCovariance,
        stars: Shared[Measurements],
        max_iterations: int,
    ) -> None:
        super().__init__()
        self.team, self.stars, self.lattice, self.covariance = stars.team, stars, lattice, covariance
        self.iterations = 0  # so far, in all the solves
        self._prior = prior = model.lattice_prior
        self._kernel = model.sorting_kernel(stars)
        self._max_iterations = max_iterations
        self._scope = self.enter_context(PetscScope(self.team))
        with progress.stage("build G and C"):
            self._integrals, self.entries = stored_integrals(self._scope, stars.own, prior, lattice)
        self._preconditioner_scope = self.enter_context(ExitStack())
        self._built_for: tuple[Array, Array] | None = None  # the preconditioner's d and V
        self._deflated_for: tuple[Array, Array]

    def linearise(self, density: Array, noise: Array, *, briefly: bool = False) -> None:
        """Set d and V. If they are to hold `briefly`, a rougher preconditioner is worth more."""
        self.density = density
        self.noise = noise
        with progress.stage("precondition"):
            powers = _FIRST_POWERS * (self._built_for is None)
            stale = _STALE_SIGNAL / math.sqrt(self._deflated_blocks)  # longer solves repay a build sooner
            if self._built_for is None or self._has_moved(*self._built_for, stale, _STALE_NOISES):
                self._build_preconditioner(PRECONDITIONER_BLOCKS // (1 + briefly))
            elif not self._has_moved(*self._deflated_for, _UNDEFLATED_SIGNAL, 0):
                return
            if powers:
                self._deflations = [self._new_deflation(block) for block in range(self._deflated_blocks)]
            for number, deflation in enumerate(self._deflations):
                deflation.improve(self._system().times, self._preconditioner(number), powers or _LATER_POWERS)
            self._deflated_for = density, noise

    def integrate(self, block: Array) -> Array:
        """G block."""
        return self._integrals.times(block.astype(np.float32, copy=False))

    def response(self, block: Array) -> Array:
        """G d block: how the attenuations answer small changes of ln ρ."""
        return self.integrate(self.density * block)

    def spread(self, weights: Array) -> Array:
        """Gᵀ weights."""
        return self._integrals.transposed_times(weights.astype(np.float32))

    def node_weights(self, weights: Array) -> Array:
        """w = d Gᵀ weights."""
        return self.density * self.spread(weights)

    def solve(self, block: Array, start: Array | None, misfit: float) -> Array:
        """K⁻¹ block, until rᵀV⁻¹r per value is below `misfit`.

        That bounds how far χ² plus the prior's penalty is above its least. The preconditioned norm does not:
        an iterate that is small in it can be a very bad step.
        """
        misfit *= min(1.0, len(self.stars) / _FEW_ROWS)
        system, monitor = self._system(), SmoothingMonitor(self.noise, misfit, self.team)
        preconditioner = self._preconditioner(len(self._deflations))

        def precondition(residual: Array) -> Array:
            monitor.see(residual)
            return preconditioner(residual)

        guess = start if start is not None and self.team.any(bool(start.any())) else None
        with PetscScope(self.team) as scope, progress.stage("solve"):
            solver = ConjugateGradients(
                scope, block.shape, system.times, precondition, np.float32, repeatable=True
            )
            outcome = solver.solve(block, guess, monitor, self._max_iterations, Checkpoints(self.team), "")
        self.iterations += outcome.iterations
        if not outcome.converged and outcome.iterations < self._max_iterations:
            densest = max(self.team.allgather(self.density.max(initial=0)))
            raise DustError(
                "the positive model broke down, as its numbers left the range of single precision: the "
                f"density reached {densest:.2g} per pc, with variances of ln ρ that sum to "
                f"{sum(self._prior.continuous.log_variances):.2g}. Lower --log-variances, or leave the model "
                "to be fitted; and check that extinctions are in mag."
            )
        if not outcome.converged:
            raise DustError(
                f"a step of the positive model failed, after {outcome.iterations} iterations. Raise "
                "--max-iterations, or add an error floor such as --scatter 0.02 if some errors are tiny."
            )
        return monitor.solution

    def _weighted_covariance(self, block: Array) -> Array:
        """d C d block, which overwrites the block."""
        block *= self.density
        product = self.covariance.times(block)
        product *= self.density
        return product

    def _system(self) -> System:
        """Kept on self, it would make a cycle, and all these arrays would outlive their stage."""
        return System(self._scope, self._integrals, self._weighted_covariance, self.noise)

    @property
    def _deflated_blocks(self) -> int:
        """Among more rows, more patterns escape the factors."""
        return min(1 + len(self.stars) // _ROWS_PER_DEFLATION, _MOST_DEFLATIONS)

    def _new_deflation(self, block: int) -> Deflation:
        draws = white_noise(self.stars.own.row, OWN_SEED, "deflation", columns_of(block))
        return Deflation(self.team, draws * np.sqrt(self.noise, dtype=np.float32)[:, None])

    def _preconditioner(self, deflations: int) -> BlockFunction:
        """The factors, within so many of the deflations. Each takes out what those before it leave."""
        if not deflations:
            return self._whiten
        return partial(self._deflations[deflations - 1].precondition, self._preconditioner(deflations - 1))

    def _whiten(self, residual: Array) -> Array:
        first, second = (factor.transposed_times(factor.times(residual)) for factor in self._factors)
        return np.add(first, second, out=first)

    def _has_moved(self, density: Array, noise: Array, signal: float, noises: int) -> bool:
        """Whether ln d has moved by over this `signal` rms, or over so many `noises` by a factor of e."""
        moved = math.sqrt(self.lattice.mean(np.log(self.density / density) ** 2))
        changed = self.stars.total(np.abs(np.log(self.noise / noise)) > 1)
        return bool(moved > signal or changed > noises * max(1, len(self.stars) / _MANY_ROWS))

    @cached_property
    def _whitener(self) -> Whitener:
        """Denser stars resolve finer dust, so that their directions count for more than their distances."""
        length = self._kernel.scale_length / self._deflated_blocks
        return Whitener(self._scope, Kernel(length, 1.0), self.stars)

    def _build_preconditioner(self, blocks: int) -> None:
        weights = self.density / np.float32(math.sqrt(BLOCK * blocks))
        draws = (self.covariance.draws(OWN_SEED, columns_of(block)) for block in range(blocks))
        signals = (self._integrals.times(weights * each) for each in draws)
        self._preconditioner_scope.close()
        scope = self._preconditioner_scope.enter_context(PetscScope(self.team))
        self._factors = self._whitener.factors(scope, signals, BLOCK * blocks, self.noise)
        self._built_for = self.density, self.noise


def columns_of(block: int) -> range:
    return range(BLOCK * block, BLOCK * (block + 1))
