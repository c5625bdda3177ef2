"""PETSc's distributed sparse matrices and halos, applied to NumPy arrays.

A block is this rank's rows of S distributed vectors, with the shape (rows, S).
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from dustmpi.runtime.compiled import compiled
from dustmpi.runtime.petsc import PetscScope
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
    """The rows of a distributed block that this rank needs: some of its own, and ghosts of other ranks'."""

    def __init__(self, scope: PetscScope, own_rows: int, needed: Array) -> None:
        """`needed` are distinct global row numbers. Collective."""
        self._scope = scope
        self._own_rows = own_rows
        self._count = len(needed)
        firsts = np.cumsum([0, *scope.team.allgather(own_rows)])
        owners = np.searchsorted(firsts, needed, side="right") - 1
        self._here = np.flatnonzero(owners == scope.team.rank)  # places among the needed rows
        self._own = needed[self._here] - firsts[scope.team.rank]  # and among this rank's
        self._whole = scope.team.size == 1 and np.array_equal(needed, np.arange(own_rows))
        self._ghosts = np.flatnonzero(owners != scope.team.rank)
        # Each rank sends only its boundary, the rows that others need, which it learns here.
        wanted = np.unique(scope.team.concatenate(needed[self._ghosts]))
        self._boundary = wanted[(wanted >= firsts[scope.team.rank]) & (wanted < firsts[scope.team.rank + 1])]
        self._boundary -= firsts[scope.team.rank]
        self._sources = np.searchsorted(wanted, needed[self._ghosts])  # among all the boundaries
        self._scatters: dict[int, tuple[Any, Any, Any]] = {}

    def fetch(self, block: Array) -> Array:
        """The needed rows of a distributed block."""
        if self._whole:
            return block
        fetched = np.empty((self._count, block.shape[1]), block.dtype)
        _copy_rows(block, self._own, fetched, self._here)
        scatter, boundary, ghosts = self._scatter(block.shape[1])
        boundary.array[:] = block.take(self._boundary, axis=0).ravel()
        scatter.scatter(boundary, ghosts)
        fetched[self._ghosts] = ghosts.array_r.reshape(-1, block.shape[1])
        return fetched

    def add_up(self, rows: Array) -> Array:
        """The distributed block that sums every rank's values for the rows that it needs."""
        if self._whole:
            return rows
        total = np.zeros((self._own_rows, rows.shape[1]), rows.dtype)
        _copy_rows(rows, self._here, total, self._own)
        scatter, boundary, ghosts = self._scatter(rows.shape[1])
        ghosts.array[:] = rows.take(self._ghosts, axis=0).ravel()
        boundary.zeroEntries()
        scatter.scatter(ghosts, boundary, addv=True, mode=True)
        total[self._boundary] += boundary.array_r.reshape(-1, rows.shape[1])
        return total

    def _scatter(self, columns: int) -> tuple[Any, Any, Any]:
        """PETSc's scatter from the boundaries to the ghosts, and its two vectors."""
        if columns not in self._scatters:
            scope, petsc = self._scope, self._scope.petsc
            boundary = scope.vector(len(self._boundary) * columns, "boundary")
            ghosts = scope.own(petsc.Vec().createSeq(len(self._ghosts) * columns, comm=petsc.COMM_SELF))
            rows = scope.own(
                petsc.IS().createBlock(columns, scope.indices(self._sources), comm=petsc.COMM_SELF)
            )
            scatter = scope.own(petsc.Scatter().create(boundary, rows, ghosts, None))
            self._scatters[columns] = scatter, boundary, ghosts
        return self._scatters[columns]


@compiled
def _copy_rows(source: Array, source_rows: Array, target: Array, target_rows: Array) -> None:
    for n in range(len(source_rows)):
        for column in range(source.shape[1]):
            target[target_rows[n], column] = source[source_rows[n], column]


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
