"""PETSc's conjugate gradients, with our own stopping test and with checkpoints."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import DTypeLike

from dustmpi.errors import DustError
from dustmpi.linalg.repeatable import SteadyCg
from dustmpi.linalg.system import BlockFunction
from dustmpi.runtime import OWN_ROWS, Checkpoints, progress
from dustmpi.runtime.petsc import PetscScope, Shell
from dustmpi.units import Array

log = logging.getLogger(__name__)


class Monitor(Protocol):
    """Decides when an iteration has converged. It must decide alike on every rank."""

    @property
    def error(self) -> float:
        """Its latest estimate, in its own units."""

    @property
    def satisfied(self) -> bool: ...

    @property
    def share_done(self) -> float:
        """From 0 to 1, for the progress bar."""

    def converged(self, residual: float, weights: Callable[[], Array]) -> bool:
        """Called before each iteration with √(rᵀ M r / size). `weights()` gives the iterate."""


@dataclass(frozen=True)
class Outcome:
    """Where an iteration ended."""

    solution: Array  # this rank's rows
    iterations: int
    error: float  # as the monitor estimates it
    converged: bool


class ConjugateGradients:
    """Solves K x = b for a block of columns. Collective.

    The columns are stacked into one vector, so each iteration applies K and the preconditioner once.
    """

    def __init__(
        self,
        scope: PetscScope,
        shape: tuple[int, ...],
        system: BlockFunction,
        preconditioner: BlockFunction,
        precision: DTypeLike = np.float64,
        *,
        repeatable: bool = False,
    ) -> None:
        """`shape` is that of this rank's rows of a block.

        The two functions, and the monitor, get blocks of this `precision`. PETSc's sums are always double.
        If `repeatable`, they round alike on any number of ranks.
        """
        self._precision = precision
        self._scope = scope
        self._shape = shape
        size = math.prod(shape)
        self._right = scope.vector(size, "b")
        self._solution = scope.vector(size, "x")
        self._ksp = ksp = scope.own(scope.petsc.KSP().create(scope.comm))
        ksp.setName("solver of K")
        ksp.setOperators(scope.operator("K", size, self._flattened(system)))
        ksp.setType("python" if repeatable else "cg")
        if repeatable:
            ksp.setPythonContext(SteadyCg())
        ksp.getPC().setType("python")
        ksp.getPC().setName("Vecchia")
        ksp.getPC().setPythonContext(Shell(self._flattened(preconditioner)))

    def _flattened(self, function: BlockFunction) -> Callable[[Array], Array]:
        return lambda vector: function(self._as_block(vector)).ravel()

    def _as_block(self, vector: Array) -> Array:
        return vector.reshape(self._shape).astype(self._precision, copy=False)

    def solve(
        self,
        block: Array,
        start: Array | None,
        monitor: Monitor,
        limit: int,
        checkpoints: Checkpoints,
        name: str,
    ) -> Outcome:
        """Iterate from `start`, or from the checkpoint `name`, for at most `limit` iterations."""
        before = 0
        if (saved := checkpoints.load(name, len(block))) is not None:
            start, before = saved[OWN_ROWS], int(saved["iterations"])
            if saved["done"]:
                return Outcome(start, before, float(saved["error"]), converged=True)
            log.info("  resuming an iterative solve after %s", progress.counted(before, "iteration"))

        def state(solution: Array, *, done: bool) -> dict[str, Any]:
            iterations = before + self._ksp.getIterationNumber()
            return {OWN_ROWS: solution, "iterations": iterations, "error": monitor.error, "done": done}

        self._configure(block, start, limit)
        self._iterate(
            monitor,
            lambda: checkpoints.offer(name, lambda: state(self._so_far().reshape(self._shape), done=False)),
        )
        solution = np.array(self._solution.array_r).reshape(self._shape)
        if monitor.satisfied:
            checkpoints.save(name, state(solution, done=True))
        return Outcome(solution, before + self._ksp.getIterationNumber(), monitor.error, monitor.satisfied)

    def _configure(self, block: Array, start: Array | None, limit: int) -> None:
        self._right.array[:] = block.ravel()
        self._solution.array[:] = 0 if start is None else start.ravel()
        self._ksp.setInitialGuessNonzero(start is not None)
        self._ksp.setTolerances(max_it=limit)
        self._ksp.setFromOptions()
        if self._ksp.getType() == "cg":
            self._ksp.setNormType(self._scope.petsc.KSP.NormType.NATURAL)

    def _iterate(self, monitor: Monitor, offer_checkpoint: Callable[[], None]) -> None:
        reasons = self._scope.petsc.KSP.ConvergedReason
        interruption: DustError | None = None
        shown = 0.0  # the share of the work that the progress bar shows as done

        def test(ksp: Any, iteration: int, norm: float) -> int:
            nonlocal interruption, shown
            try:
                offer_checkpoint()
            except DustError as error:  # carried round PETSc, which would print a traceback
                interruption = error
                return int(reasons.DIVERGED_BREAKDOWN)
            residual = norm / math.sqrt(self._right.getSize())
            if monitor.converged(residual, lambda: self._as_block(self._so_far())):
                return int(reasons.CONVERGED_RTOL)
            gained = max(monitor.share_done - shown, 0)
            progress.advance(gained * self._shape[1])
            shown += gained
            return int(reasons.ITERATING)

        self._ksp.setConvergenceTest(test)
        self._ksp.solve(self._right, self._solution)
        progress.advance((1 - shown) * self._shape[1])
        if interruption is not None:
            raise interruption

    def _so_far(self) -> Array:
        if self._ksp.getType() in ("cg", "python"):  # which keep it up to date
            return np.array(self._solution.array_r)
        current = self._solution.duplicate()
        self._ksp.buildSolution(current)
        values = np.array(current.array_r)
        current.destroy()
        return values
