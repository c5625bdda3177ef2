"""PETSc's distributed sparse matrices, applied to NumPy arrays.

A block is this rank's rows of S distributed vectors, with the shape (rows, S). A product has the precision
of its block, single or double.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from dustmpi.linalg.halo import Halo
from dustmpi.runtime.compiled import compiled, inlined
from dustmpi.runtime.lanes import LANES, exactly, load, store, zeros
from dustmpi.runtime.petsc import PetscScope
from dustmpi.units import Array

Csr = tuple[Array, Array, Array]  # where each row starts, the columns, the values

_WHOLE = exactly(LANES)


class DistributedCsr:
    """A sparse matrix of which each rank holds some rows: PETSc's MPIAIJ. Collective.

    MPIAIJ keeps the entries in this rank's own columns apart from the rest. The rows are split that way as
    they arrive, a few at a time, and PETSc takes the arrays as they are, so they are never held twice.

    PETSc multiplies one column in double precision. Any other block goes through the same arrays in Numba
    kernels, which read each entry once for all the columns.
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
        first = scope.team.offset(columns)
        numbers = scope.indices(np.arange(sum(widths)) if numbers is None else numbers)
        # Either part may get all the entries. Memory that is never written to is never really taken.
        own = _empty_csr(scope, rows, entries)
        others = _empty_csr(scope, rows, entries if scope.team.size > 1 else 0)
        row = 0
        for piece in pieces:
            _split((piece.indptr, piece.indices, piece.data), numbers, first, columns, row, own, others)
            row += piece.shape[0]
        csr = [
            (starts, indices[: starts[-1]], values[: starts[-1]]) for starts, indices, values in (own, others)
        ]
        other_starts, other_columns, other_values = csr[1]
        used = np.zeros(sum(widths), bool)
        used[other_columns] = True
        ghosts = np.flatnonzero(used)
        self._matrix = scope.aij_matrix(name, ((rows, None), (columns, None)), csr, entries)
        self._right, self._left = map(scope.own, self._matrix.createVecs())
        # PETSc renumbers the other ranks' columns in place, to count the ghosts. It does not promise to.
        if other_columns.max(initial=-1) >= len(ghosts):
            other_columns = scope.indices(np.searchsorted(ghosts, other_columns))
        self._own = csr[0]
        self._others = other_starts, other_columns, other_values
        self._halo = Halo(scope, columns, ghosts) if scope.team.size > 1 else None
        self._shape = shape
        self._ghosts = len(ghosts)

    def times(self, block: Array) -> Array:
        if _suits_petsc(block):
            return _by_petsc(self._matrix.mult, block, self._right, self._left)
        block = np.ascontiguousarray(block)
        out = np.zeros((self._shape[0], block.shape[1]), block.dtype)
        if self._halo:
            _add_product(*self._others, self._halo.fetch(block), out)
        _add_product(*self._own, block, out)
        return out

    def transposed_times(self, block: Array) -> Array:
        if _suits_petsc(block):
            return _by_petsc(self._matrix.multTranspose, block, self._left, self._right)
        block = np.ascontiguousarray(block)
        own = _transposed_product(self._own, block, self._shape[1])
        if self._halo:
            own += self._halo.add_up(_transposed_product(self._others, block, self._ghosts))
        return own


def _suits_petsc(block: Array) -> bool:
    return block.shape[1] == 1 and block.dtype == np.float64


def _by_petsc(multiply: Any, column: Array, vector: Any, product: Any) -> Array:
    vector.array[:] = column[:, 0]
    multiply(vector, product)
    return np.array(product.array_r[:, None])


@compiled
def _add_product(starts: Array, columns: Array, values: Array, block: Array, out: Array) -> None:
    width = block.shape[1]
    for row in range(len(out)):
        start, stop = np.uint64(starts[row]), np.uint64(starts[row + 1])
        if width == 1:
            single = values.dtype.type(0)
            for entry in range(start, stop):
                single += values[entry] * block[np.uint64(columns[entry]), 0]
            out[row, 0] += single
            continue
        for first in range(0, width, LANES):
            at, left = row * width + first, width - first
            if left >= LANES:  # most processors are several times slower with a mask
                total = _row_times(columns, values, start, stop, block, first, _WHOLE)
                store(out, at, _WHOLE, total + load(out, at, _WHOLE))
            else:
                total = _row_times(columns, values, start, stop, block, first, left)
                store(out, at, left, total + load(out, at, left))


@inlined
def _row_times(
    columns: Array, values: Array, start: Any, stop: Any, block: Array, first: int, lanes: Any
) -> Any:
    """Two sums at a time keep the processor busy."""
    width, one = block.shape[1], np.uint64(1)
    even = odd = zeros(block, lanes)
    while start + one < stop:
        even += values[start] * load(block, columns[start] * width + first, lanes)
        odd += values[start + one] * load(block, columns[start + one] * width + first, lanes)
        start += one + one
    if start < stop:
        even += values[start] * load(block, columns[start] * width + first, lanes)
    return even + odd


def block_product(matrix: csr_array, block: Array) -> Array:
    """A matrix of this rank alone times a block, in the block's precision, and quicker than SciPy's."""
    out = np.zeros((matrix.shape[0], block.shape[1]), block.dtype)
    _add_product(matrix.indptr, matrix.indices, matrix.data, np.ascontiguousarray(block), out)
    return out


def _transposed_product(csr: Csr, block: Array, rows: int) -> Array:
    width = block.shape[1]
    # Whole vectors are padded apart, as a load stalls if it overlaps a store just before it.
    out = np.zeros((rows, width if width == 1 else -(-width // LANES) * LANES), block.dtype)
    _add_transposed_product(*csr, block, out)
    return np.ascontiguousarray(out[:, :width])


@compiled
def _add_transposed_product(starts: Array, columns: Array, values: Array, block: Array, out: Array) -> None:
    width, stride = block.shape[1], out.shape[1]
    for row in range(len(block)):
        entries = range(np.uint64(starts[row]), np.uint64(starts[row + 1]))
        if width == 1:
            weight = block[row, 0]
            for entry in entries:
                out[np.uint64(columns[entry]), 0] += values[entry] * weight
            continue
        for first in range(0, width, LANES):
            weights = load(block, row * width + first, width - first)
            for entry in entries:
                place = columns[entry] * stride + first
                store(out, place, _WHOLE, load(out, place, _WHOLE) + values[entry] * weights)


def _empty_csr(scope: PetscScope, rows: int, entries: int) -> Csr:
    return np.zeros(rows + 1, scope.petsc.IntType), np.empty(entries, scope.petsc.IntType), np.empty(entries)


@compiled
def _split(
    piece: Csr, numbers: Array, first: int, width: int, first_row: int, own_part: Csr, others: Csr
) -> None:
    """Append rows to the two parts. This rank's own columns are `width` from `first`, and count from 0."""
    starts, columns, values = piece
    (own_starts, own_columns, own_values), (other_starts, other_columns, other_values) = own_part, others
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


def compact_csr(values: Array, columns: Array, starts: Array, width: int) -> csr_array:
    """A CSR array on these very arrays. With 64-bit row starts, SciPy would widen the columns too."""
    if starts[-1] < 2**31:
        starts = starts.astype(np.int32)
    return csr_array((values, columns, starts), (len(starts) - 1, width))
