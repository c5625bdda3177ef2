"""PETSc's distributed sparse matrices and halos, applied to NumPy arrays.

A block is this rank's rows of S distributed vectors, with the shape (rows, S).
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from dustmpi.runtime.compiled import compiled
from dustmpi.runtime.petsc import PetscScope
from dustmpi.runtime.ranks import load_mpi
from dustmpi.units import Array


class DistributedCsr:
    """A sparse matrix of which each rank holds some rows: PETSc's MPIAIJ. Collective.

    MPIAIJ keeps the entries in this rank's own columns apart from the rest. The rows are split that way as
    they arrive, a few at a time, and PETSc takes the arrays as they are, so they are never held twice.
    """

    def __init__(
        self,
        scope: PetscScope,
        name: str,
        pieces: Iterable[csr_array],
        shape: tuple[int, int],
        entries: int,
        numbers: Array | None = None,
    ) -> None:
        """`shape` counts this rank's rows and own columns, and `entries` all that its `pieces` hold.

        `numbers` gives the global number of each column of the pieces, if those are numbered otherwise.
        """
        scope.require_indexable(entries)
        rows, columns = shape
        widths = scope.team.allgather(columns)
        first = sum(widths[: scope.team.rank])
        numbers = scope.indices(np.arange(sum(widths)) if numbers is None else numbers)
        # Either part may get all the entries. Memory that is never written to is never really taken.
        own = _empty_csr(scope, rows, entries)
        others = _empty_csr(scope, rows, entries if scope.team.size > 1 else 0)
        row = 0
        for piece in pieces:
            _split(piece.indptr, piece.indices, piece.data, numbers, first, columns, row, *own, *others)
            row += piece.shape[0]
        csr = [
            (starts, indices[: starts[-1]], values[: starts[-1]]) for starts, indices, values in (own, others)
        ]
        self._matrix = scope.aij_matrix(name, ((rows, None), (columns, None)), csr, entries)
        self._right, self._left = map(scope.own, self._matrix.createVecs())

    def times(self, block: Array) -> Array:
        return _by_columns(self._matrix.mult, block, self._right, self._left)

    def transposed_times(self, block: Array) -> Array:
        return _by_columns(self._matrix.multTranspose, block, self._left, self._right)


class Halo:
    """The rows of a distributed block that this rank needs, its own or others': a PETSc star forest."""

    def __init__(self, scope: PetscScope, own_rows: int, needed: Array) -> None:
        """`needed` are distinct global row numbers. Collective."""
        self._own_rows = own_rows
        self._count = len(needed)
        firsts = np.cumsum([0, *scope.team.allgather(own_rows)])
        owners = np.searchsorted(firsts, needed, side="right") - 1
        remote = np.column_stack([owners, needed - firsts[owners]])
        self._forest = scope.own(scope.petsc.SF().create(scope.comm))
        self._forest.setGraph(own_rows, None, scope.indices(remote))
        self._forest.setUp()

    def fetch(self, block: Array) -> Array:
        """The needed rows of a distributed block."""
        fetched = np.empty((self._count, block.shape[1]))
        _exchange(self._forest.bcastBegin, self._forest.bcastEnd, block, fetched, "REPLACE")
        return fetched

    def add_up(self, rows: Array) -> Array:
        """The distributed block that sums every rank's values for the rows that it needs."""
        total = np.zeros((self._own_rows, rows.shape[1]))
        _exchange(self._forest.reduceBegin, self._forest.reduceEnd, rows, total, "SUM")
        return total


def _exchange(begin: Any, end: Any, source: Array, target: Array, operation: str) -> None:
    mpi = load_mpi()
    row = mpi.DOUBLE.Create_contiguous(target.shape[1]).Commit()
    arguments = row, np.ascontiguousarray(source, target.dtype), target, getattr(mpi, operation)
    begin(*arguments)
    end(*arguments)
    row.Free()


def _by_columns(multiply: Any, block: Array, vector: Any, product: Any) -> Array:
    out = np.empty((product.getLocalSize(), block.shape[1]))
    for column in range(block.shape[1]):
        vector.array[:] = block[:, column]
        multiply(vector, product)
        out[:, column] = product.array_r
    return out


def _empty_csr(scope: PetscScope, rows: int, entries: int) -> tuple[Array, Array, Array]:
    return np.zeros(rows + 1, scope.petsc.IntType), np.empty(entries, scope.petsc.IntType), np.empty(entries)


@compiled
def _split(
    starts: Array,
    columns: Array,
    values: Array,
    numbers: Array,
    first: int,
    width: int,
    first_row: int,
    own_starts: Array,
    own_columns: Array,
    own_values: Array,
    other_starts: Array,
    other_columns: Array,
    other_values: Array,
) -> None:
    """Append rows to the two parts. This rank's own columns are `width` from `first`, and count from 0."""
    own, other = np.uint64(own_starts[first_row]), np.uint64(other_starts[first_row])
    for row in range(len(starts) - 1):
        for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            column = numbers[np.uint64(columns[entry])]
            if first <= column < first + width:
                own_columns[own], own_values[own] = column - first, values[entry]
                own += np.uint64(1)
            else:
                other_columns[other], other_values[other] = column, values[entry]
                other += np.uint64(1)
        own_starts[first_row + row + 1], other_starts[first_row + row + 1] = own, other
