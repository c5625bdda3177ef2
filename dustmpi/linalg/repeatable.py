"""Sparse products and conjugate gradients that round alike on any number of ranks.

Conjugate gradients in single precision grow a rounding error until it is as large as their tolerance. Where
yes-or-no choices follow from a solve, as in refining a lattice, some then fall the other way, and each moves
the next solve. So here every row is summed whole, in one order, and every sum over the ranks is rounded.
"""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy.sparse import csr_array, hstack

from dustmpi.linalg.halo import Halo
from dustmpi.linalg.matrices import block_product, compact_csr
from dustmpi.runtime.compiled import compiled
from dustmpi.runtime.petsc import PetscScope
from dustmpi.units import Array

_KEPT_BITS = 20  # A sum's last bits vary with the ranks, and reach these about once in 10⁸.
_ENTRY = np.dtype([("row", np.int64), ("column", np.int64), ("value", np.float32)])


def steady(totals: Any) -> Any:
    """A sum over the ranks, or an array of like ones, without the bits that depend on their number."""
    last_bit = math.frexp(np.max(np.abs(totals)))[1] - _KEPT_BITS
    return np.ldexp(np.rint(np.ldexp(totals, -last_bit)), last_bit)


class GhostedCsr:
    """A sparse matrix of which each rank holds some rows, for blocks in single precision. Collective.

    They are PETSc's AIJ matrix on the rank's own columns and then its ghosts, which a scatter brings. The
    rank also holds the whole of its own columns, so the transposed product is a gather too.
    """

    def __init__(
        self,
        scope: PetscScope,
        name: str,
        pieces: Iterable[csr_array],
        shape: tuple[int, int],
        entries: int,
        numbers: Array,
    ) -> None:
        """The arguments are those of `DistributedCsr`. A column with no entry may have the number −1."""
        team, (rows, width) = scope.team, shape
        scope.require_indexable(entries)
        first = team.offset(width)
        is_own = (numbers >= first) & (numbers < first + width)
        ghosts = np.unique(numbers[~is_own & (numbers >= 0)])
        places = scope.indices(np.where(is_own, numbers - first, width + np.searchsorted(ghosts, numbers)))
        starts, columns, values = (
            [np.zeros(1, int)],
            np.empty(entries, places.dtype),
            np.empty(entries, np.float32),
        )
        for piece in pieces:
            run = slice(starts[-1][-1], starts[-1][-1] + piece.nnz)
            columns[run], values[run] = places[piece.indices], piece.data
            starts.append(run.start + piece.indptr[1:].astype(int))
        matrix = compact_csr(values, columns, np.concatenate(starts), width + len(ghosts))
        self._transpose, self._row_halo = _transposed(scope, matrix.tocsc(), width, ghosts)
        self._halo = Halo(scope, width, np.append(first + np.arange(width), ghosts))
        self._matrix = matrix = compact_csr(values.astype(float), columns, matrix.indptr, matrix.shape[1])
        own, none = (scope.indices(matrix.indptr), columns, matrix.data), np.empty(0)
        others = np.zeros(rows + 1, places.dtype), scope.indices(none), none
        scope.aij_matrix(name, ((rows, None), (matrix.shape[1], None)), [own, others], entries)

    def times(self, block: Array) -> Array:
        return block_product(self._matrix, self._halo.fetch(block))

    def transposed_times(self, block: Array) -> Array:
        return block_product(self._transpose, self._row_halo.fetch(block))


def _transposed(scope: PetscScope, by_column: Any, width: int, ghosts: Array) -> tuple[csr_array, Halo]:
    """This rank's rows of the transpose, with their entries in global order; and the way to the rows."""
    team, rows = scope.team, by_column.shape[0]
    first, edges, kept = team.offset(rows), np.cumsum([0, *team.allgather(width)]), by_column.indptr[width]
    own = compact_csr(by_column.data[:kept], by_column.indices[:kept], by_column.indptr[: width + 1], rows)
    sent = np.empty(by_column.nnz - kept, _ENTRY)
    sent["row"], sent["value"] = first + by_column.indices[kept:].astype(int), by_column.data[kept:]
    sent["column"] = np.repeat(ghosts, np.diff(by_column.indptr[width:]))
    cuts = np.searchsorted(sent["column"], edges)
    arrived = team.exchange(sent, cuts[:-1], cuts[1:])
    others, places = np.unique(arrived["row"], return_inverse=True)
    before = np.searchsorted(others, first)
    if len(others):
        where = (arrived["column"] - edges[team.rank]).astype(np.int32), places.astype(np.int32)
        theirs = csr_array((arrived["value"], where), (width, len(others)))
        own = hstack([theirs[:, :before], own, theirs[:, before:]], format="csr")
    return own, Halo(scope, rows, np.concatenate([others[:before], first + np.arange(rows), others[before:]]))


class SteadyCg:
    """The context of a PETSc KSP of the type "python": conjugate gradients whose scalars are `steady`."""

    def solve(self, ksp: Any, right: Any, solution: Any) -> None:
        (matrix, _), reasons = ksp.getOperators(), ksp.ConvergedReason
        residual, smoothed, direction, product = vectors = [right.duplicate() for _ in range(4)]
        right.copy(residual)
        direction.zeroEntries()
        if ksp.getInitialGuessNonzero():
            matrix.mult(solution, product)
            _add(residual.array, -1.0, product.array_r)
        last, reason = math.inf, reasons.DIVERGED_MAX_IT
        for iteration in range(ksp.getTolerances()[3] + 1):
            ksp.getPC().apply(residual, smoothed)
            square = steady(residual.dot(smoothed))
            ksp.setIterationNumber(iteration)
            ksp.monitor(iteration, math.sqrt(abs(square)))
            if stop := ksp.callConvergenceTest(iteration, math.sqrt(abs(square))):
                reason = stop
                break
            _turn(direction.array, square / last, smoothed.array_r)
            matrix.mult(direction, product)
            if not 0 < (curvature := steady(direction.dot(product))) < math.inf:
                reason = reasons.DIVERGED_INDEFINITE_MAT
                break
            _add(solution.array, square / curvature, direction.array_r)
            _add(residual.array, -square / curvature, product.array_r)
            last = square
        ksp.setConvergedReason(reason)
        for vector in vectors:
            vector.destroy()


# BLAS may round the last few entries of a vector differently from the rest.
@compiled
def _add(vector: Array, factor: float, other: Array) -> None:
    for n in range(len(vector)):
        vector[n] += factor * other[n]


@compiled
def _turn(direction: Array, factor: float, other: Array) -> None:
    for n in range(len(direction)):
        direction[n] = other[n] + factor * direction[n]
