"""Vecchia's sparse factor L, with LᵀL ≈ K⁻¹, for a K whose entries no table gives.

They are estimated from draws S of the signal: K ≈ S Sᵀ + V. Each star is predicted from its nearest earlier
ones.
"""

import math
from collections.abc import Iterable

import numpy as np
from scipy.sparse import csr_array

from dustmpi.linalg.halo import Halo
from dustmpi.linalg.matrices import compact_csr
from dustmpi.linalg.nearest import nearest
from dustmpi.linalg.repeatable import GhostedCsr
from dustmpi.linalg.similarity import similarity_space
from dustmpi.model import Kernel, Measurements
from dustmpi.runtime import Shared, Team
from dustmpi.runtime.compiled import compiled, in_threads, inlined
from dustmpi.runtime.lanes import LANES, exactly, load, store, total_of, zeros
from dustmpi.runtime.petsc import PetscScope
from dustmpi.units import Array

NEIGHBOURS = 31  # with the star itself, a multiple of LANES

_SEARCHED = 48  # at least half of the stars around one come before it
_WHOLE = exactly(LANES)
# Products in single precision are this much off, at most. Added to the diagonal, it keeps them a covariance.
_ROUNDING = 2e-6


class Whitener:
    """Finds the neighbours of this rank's stars once, and then makes factors for any signals. Collective.

    What one order of the stars predicts badly, another seldom does. So the sum of LᵀL over two orders takes
    a third fewer iterations than either.
    """

    def __init__(self, scope: PetscScope, kernel: Kernel, stars: Shared[Measurements]) -> None:
        space, count = similarity_space(kernel, stars.own.xyz), len(stars)
        sets = np.array(
            [earlier_neighbours(space, stars.team, first) for first in (0, min(count // 3 | 1, count - 1))]
        )
        is_needed = np.zeros(count, bool)
        is_needed[sets[sets >= 0]] = True
        self._needed = np.flatnonzero(is_needed)
        self._sets = np.where(sets < 0, -1, np.cumsum(is_needed, dtype=np.int32)[sets] - 1)
        self._halo = Halo(scope, len(space), self._needed)

    def factors(
        self, scope: PetscScope, blocks: Iterable[Array], columns: int, noise: Array
    ) -> list[GhostedCsr]:
        """L for each order, where K ≈ S Sᵀ + diag(noise). S has so many `columns`, which come in `blocks`."""
        signals, first = np.empty((len(self._needed), columns), np.float32), 0
        for block in blocks:
            signals[:, first : first + block.shape[1]] = self._halo.fetch(block)
            first += block.shape[1]
        needed_noise, factors = self._halo.fetch(noise[:, None])[:, 0], []
        for sets in self._sets:
            rows = whitening_rows(sets, signals, needed_noise)
            factors.append(GhostedCsr(scope, "L", [rows], (len(noise),) * 2, rows.nnz, self._needed))
        return factors


def earlier_neighbours(space: Array, team: Team, first: int = 0) -> Array:
    """For this rank's stars, at (N, 4) coordinates: its neighbours, then the star, with −1 in unused places.

    The order is coarse to fine: counting from the `first`, every 2ᵏ-th star comes before the rest of every
    2ᵏ⁻¹-th. Collective.
    """
    numbers = team.offset(len(space)) + np.arange(len(space))
    sets = np.full((len(space), NEIGHBOURS + 1), -1, np.int32)
    sets[:, -1] = numbers
    for stride in (1 << level for level in range(int(team.total(len(space)) - 1).bit_length())):
        odd = np.flatnonzero((numbers - first) % (2 * stride) == stride)
        near = nearest(space[(numbers - first) % stride == 0], space[odd], _SEARCHED, team)
        near = first % stride + stride * near
        earlier = ((near - first) % (2 * stride) == 0) | ((near < numbers[odd, None]) ^ (first > 0))
        earlier &= near != numbers[odd, None]
        place = np.cumsum(earlier, axis=1, dtype=np.int8)
        star, found = np.nonzero(earlier & (place <= NEIGHBOURS))
        sets[odd[star], NEIGHBOURS - place[star, found]] = near[star, found]
    return sets


def whitening_rows(sets: Array, signals: Array, noise: Array) -> csr_array:
    """The rows of L for these sets of stars, where K ≈ signals signalsᵀ + diag(noise)."""
    values = np.zeros(sets.shape)
    in_threads(lambda a, b: _whiten(sets[a:b], signals, noise, values[a:b]), len(sets), 2048)
    used = sets >= 0
    return compact_csr(values[used], sets[used], np.append(0, np.cumsum(used.sum(axis=1))), len(noise))


@compiled
def _whiten(sets: Array, signals: Array, noise: Array, values: Array) -> None:
    """The last row of the inverse Cholesky factor of K within each set."""
    size, draws = sets.shape[1], signals.shape[1]
    last = size - 1
    local = np.zeros((size, draws), np.float32)
    products = np.empty((size, size), np.float32)
    upper = np.zeros((size, size))
    for star in range(len(sets)):
        first = 0
        while sets[star, first] < 0:
            first += 1
        # Neighbours enter by their differences from the star, which single precision can hold.
        for draw in range(0, draws, LANES):
            store(local, last * draws + draw, _WHOLE, load(signals, sets[star, last] * draws + draw, _WHOLE))
        for i in range(first, last):
            for draw in range(0, draws, LANES):
                other = load(signals, sets[star, i] * draws + draw, _WHOLE)
                store(local, i * draws + draw, _WHOLE, other - load(local, last * draws + draw, _WHOLE))
        _multiply_rows(local, products)
        for i in range(first, size):
            products[i, i] *= 1 + _ROUNDING
        own = np.float64(products[last, last])
        for i in range(first, last):
            upper[i, last] = with_star = own + products[i, last]
            for j in range(np.uint64(i), np.uint64(last)):
                upper[i, j] = with_star + products[j, last] + products[i, j]
        upper[last, last] = own
        for i in range(first, size):
            upper[i, i] = _factor_row(upper, first, i, noise[sets[star, i]])
        values[star, last] = upper[last, last]
        for i in range(last - 1, first - 1, -1):
            total = 0.0
            for j in range(np.uint64(i + 1), np.uint64(size)):
                total -= upper[i, j] * values[star, j]
            values[star, i] = total * upper[i, i]


@inlined
def _multiply_rows(rows: Array, products: Array) -> None:
    """The upper triangle of rows rowsᵀ, in squares of 2 × 2. At this size BLAS can be three times slower."""
    size, width = rows.shape
    for i in range(0, size, 2):
        for j in range(i, size, 2):
            a = b = c = d = zeros(rows, _WHOLE)
            for k in range(0, width, LANES):
                top, bottom = load(rows, i * width + k, _WHOLE), load(rows, (i + 1) * width + k, _WHOLE)
                left = load(rows, j * width + k, _WHOLE)
                a += top * left
                c += bottom * left
                right = load(rows, (j + 1) * width + k, _WHOLE)
                b += top * right
                d += bottom * right
            products[i, j], products[i, j + 1] = total_of(a), total_of(b)
            products[i + 1, j], products[i + 1, j + 1] = total_of(c), total_of(d)


@inlined
def _factor_row(upper: Array, first: int, i: int, noise: float) -> float:
    """Turn a row into that of the Cholesky factor, given those above. Return the inverse of its diagonal."""
    size = len(upper)
    for j in range(i - i % LANES, size, LANES):
        total = load(upper, i * size + j, _WHOLE)
        for k in range(np.uint64(first), np.uint64(i)):
            total -= upper[k, i] * load(upper, np.int64(k) * size + j, _WHOLE)
        store(upper, i * size + j, _WHOLE, total)
    inverse = 1 / math.sqrt(max(upper[i, i], 0.0) + noise)
    for j in range(0, size):
        upper[i, j] *= inverse * (j > i)
    return inverse
