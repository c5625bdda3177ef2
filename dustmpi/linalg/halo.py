"""The rows of a distributed block that a rank borrows from the others, moved by PETSc's scatters."""

from typing import Any

import numpy as np

from dustmpi.runtime.compiled import compiled, inlined
from dustmpi.runtime.lanes import LANES, exactly, load, store
from dustmpi.runtime.petsc import PetscScope
from dustmpi.units import Array

_WHOLE = exactly(LANES)


class Halo:
    """The rows of a distributed block that this rank needs: some of its own, and ghosts of other ranks'."""

    def __init__(self, scope: PetscScope, own_rows: int, needed: Array) -> None:
        """`needed` are distinct global row numbers, or −1 for a row of zeros. Collective."""
        team, self._scope = scope.team, scope
        self._own_rows = own_rows
        self._count = len(needed)
        firsts = np.cumsum([0, *team.allgather(own_rows)])
        first = firsts[team.rank]
        is_own = (needed >= first) & (needed < first + own_rows)
        self._here = np.flatnonzero(is_own)  # places among the needed rows
        self._own = needed[self._here] - first  # and among this rank's
        self._whole = team.size == 1 and np.array_equal(needed, np.arange(own_rows))
        self._ghosts = np.flatnonzero(~is_own & (needed >= 0))

        def place_in_boundaries(asked: Array) -> Array:
            """Each rank sends only its boundary, the rows that others need, which it learns here."""
            self._boundary, places = np.unique(asked - first, return_inverse=True)
            return places + team.offset(len(self._boundary))

        ghosts = needed[self._ghosts]
        self._sources = team.ask(
            np.searchsorted(firsts, ghosts, side="right") - 1, ghosts, place_in_boundaries
        )
        self._scatters: dict[int, tuple[Any, Any, Any]] = {}

    def fetch(self, block: Array, out: Array | None = None) -> Array:
        """The needed rows of a distributed block. They may be put into the zeros of an earlier `out`."""
        if self._whole and out is None:
            return block
        block, width = np.ascontiguousarray(block), block.shape[1]
        if out is None:
            has_zeros = len(self._here) + len(self._ghosts) < self._count
            out = (np.zeros if has_zeros else np.empty)((self._count, width), block.dtype)
        if self._scope.team.size == 1:
            _copy_rows(block, self._own, out, self._here)
            return out
        # A scatter only copies, so its doubles can carry the rows' bytes as they are.
        doubles = -(-width * block.itemsize // 8)
        scatter, *vectors = self._scatter(doubles)
        sent, arrived = (each.array.reshape(-1, doubles).view(block.dtype) for each in vectors)
        _copy_rows(block, self._boundary, sent, np.arange(len(sent)))
        scatter.begin(*vectors)
        _copy_rows(block, self._own, out, self._here)
        scatter.end(*vectors)
        _copy_rows(arrived, np.arange(len(arrived)), out, self._ghosts)
        return out

    def add_up(self, rows: Array) -> Array:
        """The distributed block that sums every rank's values for the rows that it needs."""
        if self._whole:
            return rows
        total = np.zeros((self._own_rows, rows.shape[1]), rows.dtype)
        _copy_rows(np.ascontiguousarray(rows), self._here, total, self._own)
        if self._scope.team.size > 1:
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


@inlined
def copy_row(source: Array, row: int, target: Array, target_row: int) -> None:
    """As much of it as fits."""
    if source.shape[1] == LANES == target.shape[1]:
        store(target, target_row * LANES, _WHOLE, load(source, row * LANES, _WHOLE))
    else:
        for column in range(min(source.shape[1], target.shape[1])):
            target[np.uint64(target_row), column] = source[np.uint64(row), column]


@compiled
def _copy_rows(source: Array, source_rows: Array, target: Array, target_rows: Array) -> None:
    for n in range(len(source_rows)):
        copy_row(source, source_rows[n], target, target_rows[n])
