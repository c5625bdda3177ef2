"""The distributed direct solver: K spread over a team's ranks, and factored in place by ScaLAPACK.

No rank holds more than its share of K. Solves are several times slower than LAPACK's, so this is for a K
that does not fit on one node.
"""

import math
from itertools import product
from typing import Any

import numpy as np

from dustmpi.errors import DustError
from dustmpi.gaussian.direct import blocks
from dustmpi.gaussian.solver import Problem, Solver
from dustmpi.model.draws import Draw
from dustmpi.runtime import progress
from dustmpi.runtime.petsc import PetscScope, load_petsc
from dustmpi.units import Array

_BLOCK = 256  # ScaLAPACK's block size; PETSc's default of 64 is half as fast


def fewest_ranks(stars: float) -> int:
    """A rank's share of K must have under 2³¹ entries, even where the ranks form a single row of blocks."""
    if stars**2 < 2**31:
        return 1
    columns = max(int((2**31 - 1) / stars) // _BLOCK, 1) * _BLOCK
    return math.ceil(stars / columns)


def require_scalapack() -> None:
    if not load_petsc().Sys.hasExternalPackage("scalapack"):
        raise DustError(
            "spreading K over ranks needs ScaLAPACK, and this PETSc was built without it. Use "
            "--solver iterative or more --subdomains, or rebuild petsc with "
            "PETSC_CONFIGURE_OPTIONS=--download-scalapack."
        )


class ScalapackSolver(Solver):
    def __init__(self, problem: Problem, scope: PetscScope) -> None:
        require_scalapack()
        self.problem = problem
        self._team = problem.team
        petsc = scope.petsc
        if not petsc.Options().hasName("mat_scalapack_block_sizes"):
            petsc.Options().setValue("mat_scalapack_block_sizes", f"{_BLOCK},{_BLOCK}")
        self._matrix = self._create(scope, len(problem.stars))
        self._build(scope)
        self.rows = slice(*self._matrix.getOwnershipRange())  # how PETSc lays out the matching vectors
        self._sightlines = problem.sightlines_to(problem.stars.xyz[self.rows])
        with progress.stage("factor"):
            try:
                self._matrix.factorCholesky(scope.own(petsc.IS().createStride(0, comm=petsc.COMM_SELF)))
            except petsc.Error as error:
                raise blocks.not_positive_definite(problem) from error
        diagonal = self._team.concatenate(scope.own(self._matrix.getDiagonal()).getArray().copy())
        self._log_determinant = 2 * float(np.log(diagonal).sum())

    def facts(self) -> dict[str, Any]:
        return {"log_determinant": self._log_determinant}

    def _create(self, scope: PetscScope, columns: int) -> Any:
        matrix = scope.own(scope.petsc.Mat().create(scope.comm))
        matrix.setSizes((len(self.problem.stars), columns))
        matrix.setType("scalapack")
        matrix.setUp()
        return matrix

    def _build(self, scope: PetscScope) -> None:
        """Each rank fills the blocks of K that it holds, in the lower triangle, so nothing is sent."""
        noise = self.problem.stars.noise
        rows, columns = (scope.own(indices).getIndices() for indices in self._matrix.getOwnershipIS())
        with progress.stage("build K", len(rows)), blocks.signal_rows(self.problem, columns, rows) as fill:
            for start in range(0, len(rows), _BLOCK):
                these = rows[start : start + _BLOCK]
                block, left = np.zeros((len(these), len(columns))), columns[columns <= these[-1]]
                fill(these, block, len(left))
                self._matrix.setValues(
                    these, left, block[:, : len(left)] + (these[:, None] == left) * noise[left]
                )
                progress.advance(len(these))
            self._matrix.assemble()

    def integrate_draw(self, draw: Draw) -> Array:
        return self._sightlines.integrate_draw(draw)

    def solve(self, block: Array, start: Array | None = None) -> Array:
        count = block.shape[1]
        rows = np.pad(block, ((0, 0), (0, -count % self._team.size)))  # PETSc splits the columns evenly
        with PetscScope(self._team) as scope:
            mat, size = scope.petsc.Mat, ((len(rows), None), (None, rows.shape[1]))
            dense = scope.own(mat().createDense(size, array=np.asfortranarray(rows), comm=scope.comm))
            dense.assemble()
            right = scope.own(dense.convert("scalapack", mat()))
            solution = scope.own(right.duplicate())
            self._matrix.matSolve(right, solution)
            return np.array(scope.own(solution.convert("dense", mat())).getDenseArray()[:, :count], order="C")

    def coefficients(self, weights: Array) -> Array:
        return weights

    def predict(
        self, coefficients: Array, xyz: Array, integrated: tuple[bool, ...], *, variance: bool
    ) -> tuple[Array, Array]:
        shape, runs = (len(integrated), len(xyz)), blocks.target_runs(len(xyz), len(self.problem.stars))
        values, variances = np.zeros((*shape, coefficients.shape[1])), np.zeros(shape)
        for (row, kind), run in product(enumerate(integrated), runs):
            q = np.empty((run.stop - run.start, len(self._sightlines.ends)))
            prior_variance = blocks.covariances(self._sightlines, xyz[run], q, integrated=kind)
            values[row, run] = q @ coefficients
            if variance:
                explained = np.einsum("mn,nm->m", q, self.solve(q.T))
                variances[row, run] = prior_variance * self._team.is_root - explained
        return self._team.sum(values), self._team.sum(variances)
