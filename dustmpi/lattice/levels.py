"""P, which interpolates from one level of a nested lattice to the next finer one, and its transpose."""

from itertools import pairwise, product

import numpy as np

from dustmpi.lattice.keys import STRIDES, keys_of
from dustmpi.lattice.lattice import Lattice
from dustmpi.lattice.nested import NestedLattice
from dustmpi.linalg.halo import Halo
from dustmpi.linalg.matrices import block_product, compact_csr
from dustmpi.runtime.petsc import PetscScope
from dustmpi.units import Array

_CORNERS = np.array(list(product((0, 1), repeat=3)))
_AROUND = np.array(list(product((-1, 0, 1), repeat=3)))


class _Gather:
    """Weighted sums of a level's nodes, each in the order given, whichever ranks own them. Collective."""

    def __init__(self, scope: PetscScope, sources: Lattice, keys: Array, weights: Array) -> None:
        """Both are (sums, terms). A node that the level lacks is left out."""
        numbers, own = sources.numbers(keys.ravel()).reshape(keys.shape), sources.own
        used = (numbers >= 0) & (weights > 0)
        numbers = numbers[used]
        is_ghost = (numbers < own.start) | (numbers >= own.stop)
        ghosts, places = np.unique(numbers[is_ghost], return_inverse=True)
        numbers[is_ghost] = own.stop + places
        self._halo = Halo(scope, own.stop - own.start, np.append(np.arange(own.start, own.stop), ghosts))
        values, starts = np.broadcast_to(weights, keys.shape)[used], np.append(0, np.cumsum(used.sum(axis=1)))
        columns, width = (numbers - own.start).astype(np.int32), own.stop - own.start + len(ghosts)
        self._matrix = compact_csr(values.astype(np.float32), columns, starts, width)

    def times(self, block: Array) -> Array:
        return block_product(self._matrix, self._halo.fetch(block))


class Transfers:
    """Between this rank's rows of a `level` and of the next coarser one. Collective."""

    def __init__(self, scope: PetscScope, lattice: NestedLattice) -> None:
        self._rows = lattice.rows
        self._down, self._up = [], []
        for fine, coarse in pairwise(lattice.levels):
            indices = fine.indices
            between = (indices & 1) @ [4, 2, 1]  # the axes along which a node lies between two coarser ones
            shares = (_CORNERS[:, None] >= _CORNERS).all(axis=2) / 2.0 ** _CORNERS.sum(axis=1, keepdims=True)
            parents = keys_of(*(indices >> 1).T)[:, None] + _CORNERS @ STRIDES
            self._down.append(_Gather(scope, coarse, parents, shares[between]))
            children = keys_of(*(2 * coarse.indices).T)[:, None] + _AROUND @ STRIDES
            self._up.append(_Gather(scope, fine, children, 0.5 ** np.abs(_AROUND).sum(axis=1)))

    def prolonged(self, level: int, coarse: Array) -> Array:
        """P coarse."""
        return self._down[level].times(coarse)

    def restricted(self, block: Array, top: int) -> list[Array]:
        """For each level up to `top`: its rows of a block, plus Pᵀ of those of all the finer levels."""
        blocks = [block[self._rows[0]]]
        for rows, up in zip(self._rows[1 : top + 1], self._up, strict=False):
            blocks.append(up.times(blocks[-1]))
            blocks[-1] += block[rows]
        return blocks

    def fill(self, block: Array, missing: Array) -> None:
        """Give the `missing` nodes of a block the values that they would have as hanging nodes."""
        for level in reversed(range(len(self._down))):
            rows = self._rows[level]
            block[rows][missing[rows]] = self.prolonged(level, block[self._rows[level + 1]])[missing[rows]]
