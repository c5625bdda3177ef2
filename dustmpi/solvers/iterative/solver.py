"""The iterative solver: PETSc's conjugate gradients on K, over any number of ranks."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from dustmpi.cells.convolution import covariance_sums
from dustmpi.errors import DustError
from dustmpi.model.draws import Draw
from dustmpi.model.line_integrals import attenuation_variance
from dustmpi.runtime import progress
from dustmpi.runtime.petsc import PetscScope
from dustmpi.solvers.iterative import spectrum
from dustmpi.solvers.iterative.monitor import ConvergenceMonitor
from dustmpi.solvers.iterative.operator import Operators
from dustmpi.solvers.iterative.preconditioner import Preconditioner
from dustmpi.solvers.iterative.vecchia import Factors, effort_for
from dustmpi.solvers.merging import StarTree
from dustmpi.solvers.protocol import Problem
from dustmpi.solvers.variance.local import LocalVariance
from dustmpi.units import Array, distance_of

log = logging.getLogger(__name__)

_GRID_BLUR = 0.5  # the Gaussian, in spacings, that damps the kernel as trilinear interpolation does
_WATCHED, _GAUGES = 8192, 96  # the cells whose mean is watched, and those of them whose σ is estimated
_CHECKED = 64  # the most cells at which the local standard deviation is compared with the solver's


@dataclass(frozen=True)
class Iteration:
    """How to iterate."""

    tolerance: float = 0.01  # rms error of the mean, in σ
    limit: int = 2000
    deflate: int = 0  # eigenvectors
    store_rays: bool = True  # whether G fits in memory
    integrated: bool = False  # whether the tolerance holds for extinctions too
    samples: int = 0  # each is one more solve


class IterativeSolver:
    """A `Solver`. Its weights are Gᵀ K⁻¹ data, on the cells."""

    def __init__(self, problem: Problem, scope: PetscScope, iteration: Iteration) -> None:
        self._problem, self._team, self._iteration = problem, problem.team, iteration
        self._owner, stars = scope, problem.stars
        blur = _GRID_BLUR * problem.cell_size if problem.cells == "grid" else 0.0
        with progress.stage("precondition"):
            tree = StarTree(problem.prior, stars.xyz, stars.noise)
            factors = Factors(tree, stars, blur, effort_for(1 + iteration.samples), self._team)
            self.mine, self.preconditioner = factors.stars, Preconditioner(factors, stars.noise, scope)
            del factors
        problem.checkpoints.offer()
        with progress.stage("build G and C"):
            self.operators = Operators(problem, scope, self.mine, store_rays=iteration.store_rays)
        self._local = LocalVariance(tree, blur, self._team)
        self._right, self._solution = map(scope.own, self.operators.system.createVecs())
        self._current = scope.own(self._solution.duplicate())
        self._ksp = self._create_ksp()
        self._watched = self._gauge(self.operators.xyz, integrated=False)
        self._watched_stars = self._gauge(stars.xyz, integrated=True) if iteration.integrated else None
        self.facts: dict[str, Any] = {"iterations": [], "cells": len(self.operators.xyz)}
        if iteration.deflate:
            with progress.stage("deflate"):
                spectrum.deflate(scope, self.operators.system, self.preconditioner, iteration.deflate)

    def _create_ksp(self) -> Any:
        petsc = self._owner.petsc
        ksp = self._owner.own(petsc.KSP().create(self._owner.comm))
        ksp.setOperators(self.operators.system)
        ksp.setType("cg")
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(self.preconditioner)
        ksp.setTolerances(max_it=self._iteration.limit)
        ksp.setFromOptions()
        if ksp.getType() == "cg":
            ksp.setNormType(petsc.KSP.NormType.NATURAL)
        return ksp

    def _gauge(self, xyz: Array, *, integrated: bool) -> tuple[Array, Array]:
        """A sample of the cells or stars, and a rough σ for each: that of the nearest of a few."""
        watched = np.random.default_rng(0).choice(len(xyz), min(len(xyz), _WATCHED), replace=False)
        gauges = xyz[watched[:_GAUGES]]
        variance = np.maximum(self._local(gauges, integrated=integrated, budget=96), 1e-300)
        return watched, np.sqrt(variance)[cKDTree(gauges).query(xyz[watched])[1]]

    def integrate_draw(self, draw: Draw) -> Array:
        return self._team.concatenate(
            self.operators.integrate_touched(draw.density(self.operators.cells.xyz))
        )

    def solve(self, data: Array) -> Array:
        weights = np.empty((len(self.operators.xyz), data.shape[1]))
        for column in range(data.shape[1]):
            self.operators.spread(
                self.solve_rows(data[self.mine, column], f"solve-{len(self.facts['iterations'])}")
            )
            weights[:, column] = self._team.concatenate(self.operators.weights.array_r)
        return weights

    def solve_rows(self, rows: Array, name: str, watched: tuple[Array, Array] | None = None) -> Array:
        """This rank's rows of K⁻¹b, from its rows of b. The solve is checkpointed under `name`."""
        checkpoints, saved = self._problem.checkpoints, self._problem.checkpoints.load(name)
        if saved is not None and saved["done"]:
            return self._accept(saved)
        before = 0 if saved is None else int(saved["iterations"])
        if saved is not None:
            log.info("  resuming an iterative solve after %s", progress.counted(before, "iteration"))
        self._right.array[:] = rows
        self._solution.array[:] = 0 if saved is None else saved["solution"][self.mine]
        self._ksp.setInitialGuessNonzero(saved is not None)
        watch = ConvergenceMonitor(self._iteration.tolerance, lambda: self._look(watched or self._watched))

        def state(solution: Any, done: bool) -> dict[str, Any]:
            iterations, whole = (
                before + self._ksp.getIterationNumber(),
                self._team.concatenate(solution.array_r),
            )
            return {"solution": whole, "iterations": iterations, "error": watch.error, "done": done}

        self._iterate(watch, lambda: checkpoints.offer(name, lambda: state(self._iterate_so_far(), False)))
        finished = state(self._solution, True)
        checkpoints.save(name, finished)
        return self._accept(finished)

    def _accept(self, finished: dict[str, Any]) -> Array:
        self.facts["iterations"].append(int(finished["iterations"]))
        self.facts.setdefault("mean_error", float(finished["error"]))  # the first solve is the mean's
        return np.array(finished["solution"][self.mine])

    def _iterate(self, watch: ConvergenceMonitor, offer: Callable[[], None]) -> None:
        reasons, interruption, shown = self._owner.petsc.KSP.ConvergedReason, [], [0.0]

        def test(ksp: Any, iteration: int, norm: float) -> int:
            try:
                offer()
            except DustError as error:  # carried round PETSc, which would print a traceback
                interruption.append(error)
                return int(reasons.DIVERGED_BREAKDOWN)
            if watch.converged(norm / math.sqrt(len(self._problem.stars))):
                return int(reasons.CONVERGED_RTOL)
            shown.append(max(watch.share_done, shown[-1]))
            progress.advance(shown[-1] - shown[-2])
            return int(reasons.ITERATING)

        self._ksp.setConvergenceTest(test)
        self._ksp.solve(self._right, self._solution)
        progress.advance(1 - shown[-1])
        if interruption:
            raise interruption[0]
        if watch.error > self._iteration.tolerance:
            raise self._not_converged(watch)

    def _iterate_so_far(self) -> Any:
        self._ksp.buildSolution(self._current)
        return self._current

    def _look(self, watched: tuple[Array, Array]) -> list[Array]:
        self.operators.spread(self._iterate_so_far().array_r)
        self.operators.correlate()
        groups = [self._pick(self.operators.density.array_r, self.operators.block, *watched)]
        if self._watched_stars is not None:
            groups.append(self._pick(self.operators.integrate(), self.mine, *self._watched_stars))
        return groups

    def _pick(self, values: Array, mine: slice, entries: Array, sigma: Array) -> Array:
        """Some entries of a distributed vector, in units of their σ."""
        picked, here = np.zeros(len(entries)), (entries >= mine.start) & (entries < mine.stop)
        picked[here] = values[entries[here] - mine.start]
        return self._team.sum(picked) / sigma

    def _not_converged(self, watch: ConvergenceMonitor) -> DustError:
        error = f"about {watch.error:.2g} σ" if math.isfinite(watch.error) else "still too large to estimate"
        alpha = (
            " At --alpha above 1.9, K may not be positive definite."
            if self._problem.prior.alpha > 1.9
            else ""
        )
        return DustError(
            f"the iterative solver did not converge: after {self._ksp.getIterationNumber()} iterations the "
            f"error of the mean is {error}, against --tolerance {self._iteration.tolerance:g} (KSP reason "
            f"{self._ksp.getConvergedReason()}).{alpha} Raise --max-iterations, add an error floor such as "
            "--scatter 0.02 if some errors are tiny, or use --solver direct."
        )

    def predict(self, xyz: Array, weights: Array, *, integrated: bool, variance: bool) -> tuple[Array, Array]:
        problem, mine = self._problem, xyz[self._team.local_slice(len(xyz))]
        spacing = problem.cell_size if problem.cells == "grid" else None
        cells = problem.cells_to(mine) if integrated else None
        values = covariance_sums(
            problem.prior, self.operators.xyz, weights, cells.xyz if cells else mine, spacing
        )
        values = self._team.concatenate(cells.matrix @ values if cells else values)
        if not variance:
            return values, np.zeros(len(xyz))
        with progress.stage("standard deviations"):
            variances = self._local(xyz, integrated=integrated)
        if cells and problem.cells == "sightline":
            # The local solves know no cells. The midpoint rule's error is half the variance that it adds.
            added = cells.variance() - attenuation_variance(problem.prior, distance_of(mine))
            variances += self._team.concatenate(np.maximum(added, 0) / 2)
        return values, variances

    def check_variances(self) -> None:
        """Record how far the local standard deviations are from this solver's own, at a sample of cells.

        Cells more than λ apart are all but independent in the posterior, so one solve serves them all.
        """
        operators, prior, candidates = self.operators, self._problem.prior, self._watched[0]
        chosen: list[int] = []
        while len(candidates) and len(chosen) < _CHECKED:
            chosen.append(candidates[0])
            gaps = np.linalg.norm(operators.xyz[candidates] - operators.xyz[candidates[0]], axis=1)
            candidates = candidates[gaps >= prior.scale_length]
        cells = np.array(chosen)
        sigma = np.sqrt(self._local.variance_at_probes(operators.xyz[cells]))
        signs, pulses = np.random.default_rng(0).choice([-1, 1], len(cells)), np.zeros(len(operators.xyz))
        pulses[cells] = signs / sigma
        operators.weights.array[:] = pulses[operators.block]
        operators.correlate()
        operators.spread(self.solve_rows(operators.integrate(), "check", (cells, sigma)))
        operators.correlate()
        explained = self._pick(operators.density.array_r, operators.block, cells, pulses[cells])
        exact = np.sqrt(np.maximum(prior.variance - explained, 1e-300))
        self.facts["std_errors"] = (sigma / exact - 1).tolist()
