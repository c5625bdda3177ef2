"""Take the largest eigenvalues of M K out of conjugate gradients, for a preconditioner M.

A factor that predicts each row from its neighbours misses a few patterns that are spread over many rows.
Power iterations find them as a block W, with WᵀKW = I. With Q = K W, the preconditioner becomes

    (I − W Qᵀ) M (I − Q Wᵀ) + μ W Wᵀ

which moves their eigenvalues to μ (Gratton, Sartenaer & Tshimanga 2011). It is positive definite for any W
and Q, so they can be recycled from one solve to the next while K changes.
"""

import numpy as np

from dustmpi.linalg.repeatable import steady
from dustmpi.linalg.system import BlockFunction
from dustmpi.runtime import Team
from dustmpi.runtime.compiled import compiled
from dustmpi.runtime.lanes import LANES, exactly, load, store, total_of
from dustmpi.units import Array

_MIDDLE = 3.0  # μ: that of the other eigenvalues, for the sum of two factors
_INDEPENDENT = 1e-5  # of the largest eigenvalue of WᵀKW
_WHOLE = exactly(LANES)


class Deflation:
    """For blocks of one column or of LANES, in single precision. Collective."""

    def __init__(self, team: Team, start: Array) -> None:
        """`start` is a random block, of about the size of a residual."""
        self._team = team
        self._products = start  # Q

    def improve(self, system: BlockFunction, preconditioner: BlockFunction, powers: int) -> None:
        """By so many power iterations. It must be called before `precondition`."""
        for _ in range(powers):
            vectors = preconditioner(self._products)
            products = system(vectors)
            gram = self._inner(vectors, products)
            values, axes = np.linalg.eigh(np.nan_to_num(gram + gram.T, posinf=0, neginf=0) / 2)
            axes *= np.divide(
                1, np.sqrt(abs(values)), np.zeros(LANES), where=values > _INDEPENDENT * abs(values[-1])
            )
            self._vectors, self._products = (
                _plus(np.zeros_like(each), each, axes) for each in (vectors, products)
            )

    def precondition(self, preconditioner: BlockFunction, residual: Array) -> Array:
        along = self._inner(self._vectors, residual)
        rest = preconditioner(_plus(residual.copy(), self._products, -along))
        return _plus(rest, self._vectors, _MIDDLE * along - self._inner(self._products, rest))

    def _inner(self, vectors: Array, block: Array) -> Array:
        return steady(self._team.sum(_transposed_product(vectors, block)).T)


def _plus(block: Array, vectors: Array, amounts: Array) -> Array:
    """block += vectors amounts."""
    _add_product(block, vectors, np.ascontiguousarray(amounts, np.float32))
    return block


@compiled
def _transposed_product(vectors: Array, block: Array) -> Array:
    """blockᵀ vectors, in double precision."""
    total, row_of_vectors = np.zeros((block.shape[1], LANES)), np.empty(LANES)
    for row in range(len(block)):
        for lane in range(LANES):
            row_of_vectors[lane] = vectors[row, lane]
        lanes = load(row_of_vectors, 0, _WHOLE)
        for column in range(block.shape[1]):
            store(
                total,
                column * LANES,
                _WHOLE,
                load(total, column * LANES, _WHOLE) + block[row, column] * lanes,
            )
    return total


@compiled
def _add_product(block: Array, vectors: Array, amounts: Array) -> None:
    for row in range(len(block)):
        if block.shape[1] == 1:
            block[row, 0] += total_of(load(vectors, row * LANES, _WHOLE) * load(amounts, 0, _WHOLE))
            continue
        total = load(block, row * LANES, _WHOLE)
        for lane in range(LANES):
            total += vectors[row, lane] * load(amounts, lane * LANES, _WHOLE)
        store(block, row * LANES, _WHOLE, total)
