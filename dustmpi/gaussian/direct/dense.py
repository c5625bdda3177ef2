"""The direct solver: a Cholesky factor of K by LAPACK. It is exact, and the yardstick for the others.

The ranks on a node build, factor and read one K in shared memory. All ranks split the points to predict.
"""

from itertools import product
from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from dustmpi.gaussian.direct import blocks
from dustmpi.gaussian.solver import Problem, Solver
from dustmpi.model.draws import Draw
from dustmpi.runtime import Team, progress
from dustmpi.units import Array

_PANEL = 512  # columns factored at a time by several ranks
_ROWS = 256  # rows of K that a rank builds at a time


class DenseSolver(Solver):
    def __init__(self, problem: Problem, node: Team, matrix: Array) -> None:
        """`node` is the team of ranks that share `matrix`, the room for K."""
        self.problem = problem
        self.rows = problem.team.local_slice(len(problem.stars))
        self._node = node
        self._sightlines = problem.sightlines_to(problem.stars.xyz)
        self._lower = matrix  # K's lower triangle, then L. To Fortran, the same memory is the upper Lᵀ.
        self._room = np.empty((0, len(matrix)))  # for q; to claim fresh memory can take as long as to fill it
        self._build()
        with progress.stage("factor"):
            factored = _factor_alone(matrix) if node.size == 1 else _factor_together(matrix, node)
        if problem.team.any(not factored):
            raise blocks.not_positive_definite(problem)

    def _build(self) -> None:
        count, node = len(self._lower), self._node
        noise = self.problem.stars.noise
        stars = np.arange(count)
        step = min(_ROWS, -(-count // (4 * node.size)))
        offers = self.problem.team.size == node.size  # nodes of unequal size would not offer in step
        with progress.stage("build K", count**2), blocks.signal_rows(self.problem, stars, stars) as fill:
            for first in range(0, count, step * node.size):
                start = first + step * node.rank
                rows = stars[start : start + step]
                fill(rows, self._lower[start : start + step], start)
                self._lower[rows, rows] += noise[rows]
                progress.advance(min(first + step * node.size, count) ** 2 - first**2)
                if offers:
                    self.problem.checkpoints.offer()
            node.barrier()

    def facts(self) -> dict[str, Any]:
        return {"log_determinant": 2 * float(np.log(self._lower.diagonal()).sum())}

    def integrate_draw(self, draw: Draw) -> Array:
        return self._sightlines.along(self.problem.stars.xyz[self.rows]).integrate_draw(draw)

    def solve(self, block: Array, start: Array | None = None) -> Array:
        return lapack.dpotrs(self._lower.T, self.problem.team.concatenate(block))[0][self.rows]

    def inverse_diagonal(self) -> Array:
        count, team = len(self._lower), self.problem.team
        diagonal = np.zeros(count)
        for start in range(_PANEL * team.rank, count, _PANEL * team.size):
            unit = np.eye(min(_PANEL, count - start), count, start)
            diagonal[start : start + len(unit)] = self._explained(unit)
        return team.sum(diagonal)[self.rows]

    def coefficients(self, weights: Array) -> Array:
        return self.problem.team.concatenate(weights)

    def predict(
        self, coefficients: Array, xyz: Array, integrated: tuple[bool, ...], *, variance: bool
    ) -> tuple[Array, Array]:
        team, shape = self.problem.team, (len(integrated), len(xyz))
        mine = np.arange(team.rank, len(xyz), team.size)  # interleaved, as empty regions are cheap
        values, variances = np.zeros((*shape, coefficients.shape[1])), np.zeros(shape)
        runs = blocks.target_runs(len(mine), len(self._lower))
        for (row, kind), run in product(enumerate(integrated), runs):
            if len(self._room) < (count := run.stop - run.start):
                self._room = np.empty((count, len(self._lower)))
            q = self._room[:count]
            prior_variance = blocks.covariances(self._sightlines, xyz[mine[run]], q, integrated=kind)
            # SciPy's BLAS throughout: NumPy's has threads of its own, which would spin while these work.
            values[row, mine[run]] = blas.dgemm(1.0, q.T, coefficients, trans_a=True)
            if variance:
                variances[row, mine[run]] = prior_variance - self._explained(q)
        return team.sum(values), team.sum(variances)

    def _explained(self, q: Array) -> Array:
        """qᵀK⁻¹q for each row of `q`, which is overwritten."""
        explained, seen = np.zeros(len(q)), np.einsum("mn,mn->m", q, q) > 0  # quicker than any()
        if seen.any():
            whitened = blas.dtrsm(
                1.0, self._lower.T, (q if seen.all() else q[seen]).T, trans_a=1, overwrite_b=1
            )
            explained[seen] = np.einsum("nm,nm->m", whitened, whitened)
        return explained


def _factor_alone(matrix: Array) -> bool:
    return bool(lapack.dpotrf(matrix.T, clean=False, overwrite_a=True)[1] == 0)


def _factor_together(matrix: Array, node: Team) -> bool:
    """Left-looking Cholesky: for each panel of columns, every rank updates a share of the rows."""
    for start in range(0, len(matrix), _PANEL):
        panel, below = slice(start, start + _PANEL), matrix[start:]
        rows = below[node.local_slice(len(below))]
        rows[:, panel] -= rows[:, :start] @ matrix[panel, :start].T
        node.barrier()
        corner = matrix[panel, panel].copy()
        if node.any(not _factor_alone(corner)):
            return False
        if node.is_root:
            matrix[panel, panel] = corner
        below = matrix[panel.stop :]
        rows = below[node.local_slice(len(below))]
        if len(rows):
            rows[:, panel] = blas.dtrsm(1.0, corner.T, rows[:, panel].T, trans_a=1).T
        node.barrier()
    return True
