"""The iterative solver: preconditioned conjugate gradients on K, over any number of ranks."""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, cast

import numpy as np
from scipy.spatial import cKDTree

from dustmpi.errors import DustError
from dustmpi.gaussian.cells.protocol import DiscreteKind
from dustmpi.gaussian.iterative import spectrum
from dustmpi.gaussian.iterative.monitor import ConvergenceMonitor
from dustmpi.gaussian.iterative.operator import build_system
from dustmpi.gaussian.iterative.preconditioner import Preconditioner, deflated
from dustmpi.gaussian.iterative.pseudo_stars import PseudoStars
from dustmpi.gaussian.iterative.variance import LocalVariance
from dustmpi.gaussian.iterative.vecchia import Effort, Factors
from dustmpi.gaussian.solver import Problem, Solver
from dustmpi.linalg.cg import ConjugateGradients, Outcome
from dustmpi.linalg.sorting import share_sectors
from dustmpi.linalg.system import BlockFunction
from dustmpi.model.draws import Draw
from dustmpi.runtime import progress
from dustmpi.runtime.lanes import LANES
from dustmpi.runtime.petsc import PetscScope
from dustmpi.units import Array, distance_of

_PROBED = 8192  # cells, and stars, whose mean the monitor follows
_WITH_SIGMA = 96  # of those, how many get a rough σ of their own; the rest take the nearest one's
_ROUGH_BUDGET = 96  # pseudo-stars in the local solve for a rough σ
_CHECKED = 64  # the most cells at which the local standard deviation is compared with the solver's
NO_LOSS = 0.5  # as a merge limit, for the standard deviations, which merging more would raise
FINEST = 0.6  # of the cells' blur: for those too, the rms extent below which all but very precise stars merge
_TIGHTEST_IN_SINGLE = 1e-4  # σ: the tolerance below which single precision is not even tried
_ROUNDING_SHARE = 0.25  # of the tolerance, that the rounding in one product may take
_MOST_VALUES = 4e7  # in a block that is solved at once


def column_runs(columns: int, stars: int) -> list[slice]:
    """The columns that are solved together: as many as fill the SIMD lanes, after those left over."""
    width = int(np.clip(_MOST_VALUES // stars, 1, LANES))
    edges = [0, *range(columns % width or width, columns, width), columns]
    return [slice(*pair) for pair in pairwise(edges)]


@dataclass(frozen=True)
class _Probes:
    """Some cells or some stars, by their global numbers, and the posterior σ of each."""

    numbers: Array
    sigma: Array

    @classmethod
    def at(cls, numbers: Array, xyz: Array, local: LocalVariance, *, integrated: bool) -> "_Probes":
        few = xyz[:_WITH_SIGMA]
        variance = np.maximum(local.of(few, (integrated,), _ROUGH_BUDGET)[0], 1e-300)
        return cls(numbers, np.sqrt(variance)[cKDTree(few).query(xyz)[1]])


class IterativeSolver(Solver):
    def __init__(self, problem: Problem, scope: PetscScope, layout: str) -> None:
        """`layout` says how G is applied, as for `build_system`."""
        self.problem = problem
        self._scope = scope
        self._team = team = problem.team
        self._kind = cast(DiscreteKind, problem.cells)  # as `IterativeKind.accepts` demands
        self._outcomes: list[tuple[int, float]] = []  # the iterations and the error of each solve
        work = (
            None if layout == "fan" else 1 + distance_of(problem.shares.own.xyz) / problem.kernel.scale_length
        )
        self._edges = edges = share_sectors(problem.shares, work)
        self.rows = slice(int(edges[0]), int(edges[-1]))
        stars, blur = problem.shares.select(self.rows), self._kind.blur
        with scope.stage("precondition"):
            effort = Effort.worth_it(len(problem.shares), 1 + problem.workload.samples)
            pseudo_stars = PseudoStars(problem.kernel, stars, edges, team, signal=effort.merge_limit)
            factors = Factors(pseudo_stars, stars, blur, effort, team)
            self._preconditioner: BlockFunction = Preconditioner(scope, factors).times
        problem.checkpoints.offer()
        with scope.stage("build G and C"):
            self._system, self._cells = build_system(scope, problem, self.rows, layout)
        local = self._local if problem.workload.std else LocalVariance(pseudo_stars.as_tree(), blur, team)
        cells = _some_of(len(self._cells.xyz))
        self._cell_probes = _Probes.at(cells, self._cells.xyz[cells], local, integrated=False)
        self._star_probes = None
        if problem.workload.integrated:
            some = _some_of(len(problem.shares))
            self._star_probes = _Probes.at(some, problem.shares.take(some).xyz, local, integrated=True)
        if problem.workload.deflate:
            with scope.stage("deflate"):
                self._deflate(problem.workload.deflate)

    def _deflate(self, count: int) -> None:
        vectors = spectrum.slowest_modes(self._scope, self._system, self._preconditioner, count)
        self._preconditioner = deflated(
            self._scope, self._preconditioner, vectors, self._system.times(vectors)
        )

    @cached_property
    def _local(self) -> LocalVariance:
        """The first use is collective."""
        problem, blur = self.problem, self._kind.blur
        stars = problem.shares.select(self.rows)
        merged = PseudoStars(
            problem.kernel, stars, self._edges, self._team, signal=NO_LOSS, finest=FINEST * blur
        )
        return LocalVariance(merged.as_tree(), blur, self._team)

    def integrate_draw(self, draw: Draw) -> Array:
        density = draw.density(self._cells.xyz[self._cells.own])
        return self._system.integrate(density[:, None])[:, 0]

    def solve(self, block: Array, start: Array | None = None) -> Array:
        weights = np.empty(block.shape)
        for columns in column_runs(block.shape[1], len(self.problem.shares)):
            guess = None if start is None else start[:, columns]
            weights[:, columns] = self._iterate(block[:, columns], guess, self._cell_probes)
        return weights

    def _iterate(self, block: Array, start: Array | None, probes: _Probes) -> Array:
        workload, name = self.problem.workload, f"solve-{len(self._outcomes)}"
        limit = workload.max_iterations
        for precision in (np.float32, np.float64) if self._single_suffices(block, probes) else (np.float64,):
            monitor = ConvergenceMonitor(workload.tolerance, partial(self._probe_mean, probes))
            with PetscScope(self._team) as scope, scope.petsc.Log.Stage("solve"):
                solver = ConjugateGradients(
                    scope, block.shape, self._system.times, self._preconditioner, precision
                )
                outcome = solver.solve(block, start, monitor, limit, self.problem.checkpoints, name)
            if outcome.converged or outcome.iterations >= limit:  # else it broke down, perhaps by rounding
                break
        if not outcome.converged:
            raise self._not_converged(outcome)
        self._outcomes.append((outcome.iterations, outcome.error))
        return outcome.solution

    def _single_suffices(self, block: Array, probes: _Probes) -> bool:
        """Whether its rounding is far below the tolerance, in a product with a first guess at the weights."""
        workload = self.problem.workload
        if workload.tolerance < _TIGHTEST_IN_SINGLE or workload.deflate:
            return False
        guess = self._preconditioner(block[:, :1].astype(np.float32))
        single, double = (self._system.density(guess.astype(each)) for each in (np.float32, np.float64))
        on_stars = self._system.integrate(single) - self._system.integrate(double)
        # The probes show what is smooth in the rounding. What differs from star to star acts as noise.
        noise = self._system.noise
        rough = np.sum(np.diff(on_stars[:, 0]) ** 2 / (noise[1:] + noise[:-1]))
        against_noise = self._team.total(rough)
        errors = self._in_sigma(probes, single - double, on_stars)
        squares = [against_noise / len(self.problem.shares), *(np.mean(error**2) for error in errors)]
        return bool(np.sqrt(np.max(squares)) < _ROUNDING_SHARE * workload.tolerance)

    def _probe_mean(self, probes: _Probes, weights: Array) -> list[Array]:
        """Of the first column and the last: any between them are samples, which converge as the last does."""
        density = self._system.density(weights[:, :: max(weights.shape[1] - 1, 1)])
        attenuation = None if self._star_probes is None else self._system.integrate(density)
        return self._in_sigma(probes, density, attenuation)

    def _in_sigma(self, probes: _Probes, density: Array, attenuation: Array | None) -> list[Array]:
        """The density at the probed cells and, if the map has extinctions, the attenuation to some stars."""
        groups = [self._gather(density, self._cells.own, probes.numbers) / probes.sigma[:, None]]
        if (stars := self._star_probes) is not None and attenuation is not None:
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

    def coefficients(self, weights: Array) -> Array:
        """Gᵀ weights, on all the cells."""
        return self._team.concatenate(self._system.spread(weights))

    def predict(
        self, coefficients: Array, xyz: Array, integrated: tuple[bool, ...], *, variance: bool
    ) -> tuple[Array, Array]:
        team, kernel, mine = self._team, self.problem.kernel, xyz[self._team.local_slice(len(xyz))]
        density_at = partial(self._kind.covariance_sums, kernel, self._cells.xyz, coefficients)
        values, variances = [], np.zeros((len(integrated), len(xyz)))
        if variance:
            with progress.stage("standard deviations"):
                variances += self._local.of(xyz, integrated)
        for row, along_sightlines in enumerate(integrated):
            if along_sightlines:
                cells = self._kind.sightlines(kernel, mine)
                values.append(team.concatenate(cells.matrix @ density_at(cells.xyz)))
                if variance:  # the local solves know no cells
                    variances[row] += team.concatenate(cells.quadrature_variance())
            else:
                values.append(team.concatenate(density_at(mine)))
        return np.array(values), variances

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
        xyz, own = self._cells.xyz, self._cells.own
        cells = _far_apart(xyz, self._cell_probes.numbers, self.problem.kernel.support)
        sigma = np.sqrt(self._local.variance_at_probes(xyz[cells]))
        pulses = np.zeros((len(xyz), 1))
        pulses[cells, 0] = np.random.default_rng(0).choice([-1, 1], len(cells)) / sigma
        q = self._system.integrate(self._system.covariance(pulses[own]))
        response = self._system.density(self._iterate(q, None, _Probes(cells, sigma)))
        explained = (self._gather(response, own, cells) / pulses[cells])[:, 0]
        return sigma / np.sqrt(np.maximum(self.problem.kernel.variance - explained, 1e-300)) - 1


def _some_of(count: int) -> Array:
    """The numbers of the cells, or of the stars, that are probed."""
    return np.random.default_rng(0).choice(count, min(count, _PROBED), replace=False)


def _far_apart(xyz: Array, candidates: Array, gap: float) -> Array:
    """Some of the candidates, by their numbers in `xyz`, of which no two lie within `gap` pc."""
    chosen: list[int] = []
    while len(candidates) and len(chosen) < _CHECKED:
        chosen.append(candidates[0])
        candidates = candidates[np.linalg.norm(xyz[candidates] - xyz[candidates[0]], axis=1) >= gap]
    return np.array(chosen)
