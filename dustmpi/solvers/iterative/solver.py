"""The iterative solver: preconditioned conjugate gradients on K, over any number of ranks."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import numpy as np
from scipy.spatial import cKDTree

from dustmpi.cells.protocol import DiscreteKind
from dustmpi.errors import DustError
from dustmpi.model.draws import Draw
from dustmpi.runtime import progress
from dustmpi.runtime.petsc import PetscScope
from dustmpi.solvers.iterative import spectrum
from dustmpi.solvers.iterative.cg import ConjugateGradients, Outcome
from dustmpi.solvers.iterative.monitor import ConvergenceMonitor
from dustmpi.solvers.iterative.operator import BlockFunction, build_system, share_stars
from dustmpi.solvers.iterative.preconditioner import Preconditioner, deflated
from dustmpi.solvers.iterative.vecchia import Factors, effort_for
from dustmpi.solvers.merging import StarTree
from dustmpi.solvers.protocol import Predictor, Problem, Solver
from dustmpi.solvers.variance.local import LocalVariance
from dustmpi.units import Array

_PROBED = 8192  # cells, and stars, whose mean the monitor follows
_WITH_SIGMA = 96  # of those, how many get a rough σ of their own; the rest take the nearest one's
_ROUGH_BUDGET = 96  # pseudo-stars in the local solve for a rough σ
_CHECKED = 64  # the most cells at which the local standard deviation is compared with the solver's


@dataclass(frozen=True)
class _Probes:
    """Some cells or some stars, by their global numbers, and the posterior σ of each."""

    numbers: Array
    sigma: Array


class IterativeSolver(Solver):
    def __init__(self, problem: Problem, scope: PetscScope, *, store_matrix: bool) -> None:
        self.problem = problem
        self.rows = share_stars(problem.stars.xyz, problem.kernel.scale_length, problem.team)
        self._scope = scope
        self._team = problem.team
        self._cells = cast(DiscreteKind, problem.cells)  # as `IterativeKind.accepts` demands
        self._outcomes: list[tuple[int, float]] = []  # the iterations and the error of each solve
        with scope.stage("precondition"):
            tree = StarTree(problem.kernel, problem.stars.xyz, problem.stars.noise)
            self._preconditioner = self._build_preconditioner(tree)
        problem.checkpoints.offer()
        with scope.stage("build G and C"):
            self._system = build_system(scope, problem, self.rows, store_matrix=store_matrix)
        self._integrals = self._system.integrals
        self._local = LocalVariance(tree, self._cells.blur, self._team)
        self._cell_probes = self._choose_probes(self._integrals.xyz, integrated=False)
        self._star_probes = None
        if problem.workload.integrated:
            self._star_probes = self._choose_probes(problem.stars.xyz, integrated=True)
        if problem.workload.deflate:
            with scope.stage("deflate"):
                self._deflate(problem.workload.deflate)

    def _build_preconditioner(self, tree: StarTree) -> BlockFunction:
        stars, effort = self.problem.stars, effort_for(1 + self.problem.workload.samples)
        factors = Factors(tree, stars, self.rows, self._cells.blur, effort, self._team)
        return Preconditioner(self._scope, factors, stars.noise[self.rows]).times

    def _deflate(self, count: int) -> None:
        vectors = spectrum.slowest_modes(self._scope, self._system, self._preconditioner, count)
        self._preconditioner = deflated(
            self._scope, self._preconditioner, vectors, self._system.times(vectors)
        )

    def _choose_probes(self, xyz: Array, *, integrated: bool) -> _Probes:
        numbers = np.random.default_rng(0).choice(len(xyz), min(len(xyz), _PROBED), replace=False)
        few = xyz[numbers[:_WITH_SIGMA]]
        variance = np.maximum(self._local(few, integrated=integrated, budget=_ROUGH_BUDGET), 1e-300)
        return _Probes(numbers, np.sqrt(variance)[cKDTree(few).query(xyz[numbers])[1]])

    def integrate_draw(self, draw: Draw) -> Array:
        density = draw.density(self._integrals.xyz[self._integrals.own])
        return self._integrals.integrate(density[:, None])[:, 0]

    def solve(self, block: Array, start: Array | None = None) -> Array:
        weights = np.empty(block.shape)
        for columns in (slice(n, n + 1) for n in range(block.shape[1])):
            guess = None if start is None else start[:, columns]
            weights[:, columns] = self._iterate(block[:, columns], guess, self._cell_probes)
        return weights

    def _iterate(self, block: Array, start: Array | None, probes: _Probes) -> Array:
        workload, name = self.problem.workload, f"solve-{len(self._outcomes)}"
        monitor = ConvergenceMonitor(workload.tolerance, partial(self._probe_mean, probes))
        with PetscScope(self._team) as scope, scope.petsc.Log.Stage("solve"):
            solver = ConjugateGradients(scope, block.shape, self._system.times, self._preconditioner)
            outcome = solver.solve(
                block, start, monitor, workload.max_iterations, self.problem.checkpoints, name
            )
        if not outcome.converged:
            raise self._not_converged(outcome)
        self._outcomes.append((outcome.iterations, outcome.error))
        return outcome.solution

    def _probe_mean(self, probes: _Probes, weights: Array) -> list[Array]:
        density = self._system.density(weights)
        groups = [self._gather(density, self._integrals.own, probes.numbers) / probes.sigma[:, None]]
        if (stars := self._star_probes) is not None:
            attenuation = self._integrals.integrate(density)
            groups.append(self._gather(attenuation, self.rows, stars.numbers) / stars.sigma[:, None])
        return groups

    def _gather(self, block: Array, own: slice, numbers: Array) -> Array:
        """Some rows of a distributed block, on every rank."""
        gathered = np.zeros((len(numbers), block.shape[1]))
        here = (numbers >= own.start) & (numbers < own.stop)
        gathered[here] = block[numbers[here] - own.start]
        return self._team.sum(gathered)

    def _not_converged(self, outcome: Outcome) -> DustError:
        error = (
            f"about {outcome.error:.2g} σ" if math.isfinite(outcome.error) else "still too large to estimate"
        )
        alpha = " At --alpha above 1.9, K may not be positive definite." * (self.problem.kernel.alpha > 1.9)
        return DustError(
            f"the iterative solver did not converge: after {outcome.iterations} iterations the error of the "
            f"mean is {error}, against --tolerance {self.problem.workload.tolerance:g}.{alpha} Raise "
            "--max-iterations, add an error floor such as --scatter 0.02 if some errors are tiny, or use "
            "--solver direct."
        )

    def predictor(self, weights: Array) -> Predictor:
        return partial(self._predict, self._team.concatenate(self._integrals.spread(weights)))

    def _predict(
        self, on_cells: Array, xyz: Array, *, integrated: bool, variance: bool
    ) -> tuple[Array, Array]:
        kernel, mine = self.problem.kernel, xyz[self._team.local_slice(len(xyz))]
        density_at = partial(self._cells.covariance_sums, kernel, self._integrals.xyz, on_cells)
        cells = self._cells.sightlines(kernel, mine) if integrated else None
        values = self._team.concatenate(cells.matrix @ density_at(cells.xyz) if cells else density_at(mine))
        if not variance:
            return values, np.zeros(len(xyz))
        with progress.stage("standard deviations"):
            variances = self._local(xyz, integrated=integrated)
        if cells:  # the local solves know no cells
            variances += self._team.concatenate(cells.quadrature_variance())
        return values, variances

    def facts(self) -> dict[str, Any]:
        iterations, error = self._outcomes[0]  # the first solve is the mean's
        facts: dict[str, Any] = {"iterations": iterations, "mean_error": error}
        if self.problem.workload.std:
            with progress.stage("check standard deviations"):
                facts["std_errors"] = self._std_errors().tolist()
        return facts

    def _std_errors(self) -> Array:
        """The relative errors of the local standard deviations against this solver's own, at a few cells.

        Cells more than λ apart are all but independent in the posterior, so one solve serves them all.
        """
        xyz, own = self._integrals.xyz, self._integrals.own
        cells = _far_apart(xyz, self._cell_probes.numbers, self.problem.kernel.support)
        sigma = np.sqrt(self._local.variance_at_probes(xyz[cells]))
        pulses = np.zeros((len(xyz), 1))
        pulses[cells, 0] = np.random.default_rng(0).choice([-1, 1], len(cells)) / sigma
        q = self._integrals.integrate(self._system.covariance(pulses[own]))
        response = self._system.density(self._iterate(q, None, _Probes(cells, sigma)))
        explained = (self._gather(response, own, cells) / pulses[cells])[:, 0]
        return sigma / np.sqrt(np.maximum(self.problem.kernel.variance - explained, 1e-300)) - 1


def _far_apart(xyz: Array, candidates: Array, gap: float) -> Array:
    """Some of the candidates, by their numbers in `xyz`, of which no two lie within `gap` pc."""
    chosen: list[int] = []
    while len(candidates) and len(chosen) < _CHECKED:
        chosen.append(candidates[0])
        candidates = candidates[np.linalg.norm(xyz[candidates] - xyz[candidates[0]], axis=1) >= gap]
    return np.array(chosen)
