"""The preconditioner of the positive model: Vecchia's sparse L, with LᵀL ≈ K⁻¹.

Here K has a weight on every node, so no table gives its entries. They are estimated from prior draws instead,
each passed through the weights and G. Every star is predicted from its nearest earlier ones.
"""

import math

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import cKDTree

from dustmpi.cells.protocol import compact_csr
from dustmpi.runtime.compiled import compiled, in_threads, thread_count
from dustmpi.units import Array

NEIGHBOURS = 31
_SLACK = 0.3  # a neighbour may be this much further than the true nearest, which speeds the search
_STARS_AT_ONCE = 2**16  # in a search


def earlier_neighbours(space: Array, rows: slice) -> Array:
    """For some of the stars at (N, 4) coordinates: its neighbours, then the star, with −1 in unused places.

    The order is coarse to fine: every 2ᵏ-th star comes before the rest of every 2ᵏ⁻¹-th.
    """
    numbers = np.arange(len(space))
    stride = numbers & -numbers
    stride[0] = len(space)
    order = np.argsort(-stride, kind="stable")
    sets = np.full((rows.stop - rows.start, NEIGHBOURS + 1), -1, np.int32)
    sets[:, -1] = numbers[rows]

    start = 1
    while start < len(space):
        # At least half of the stars up to `stop` come before any star from `start` on.
        stop = min(len(space), max(2 * start, 2 * NEIGHBOURS))
        search = cKDTree(space[order[:stop]], balanced_tree=False)
        turns = np.arange(start, stop)
        turns = turns[(order[turns] >= rows.start) & (order[turns] < rows.stop)]
        for some in np.array_split(turns, 1 + len(turns) // _STARS_AT_ONCE):
            count = min(stop, 2 * NEIGHBOURS)
            near = search.query(space[order[some]], count, eps=_SLACK, workers=thread_count())[1]
            earlier = near < some[:, None]
            place = np.cumsum(earlier, axis=1)
            star, found = np.nonzero(earlier & (place <= NEIGHBOURS))
            sets[order[some[star]] - rows.start, NEIGHBOURS - place[star, found]] = order[near[star, found]]
        start = stop
    return sets


def whitening_rows(sets: Array, signals: Array, noise: Array) -> csr_array:
    """The rows of L for these sets, where K ≈ signals signalsᵀ + diag(noise) among all the stars."""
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
    upper = np.empty((size, size))
    for star in range(len(sets)):
        first = size - np.count_nonzero(sets[star] >= 0)
        # Neighbours enter by their differences from the star, which single precision can hold.
        own = signals[sets[star, last]]
        for i in range(first, size):
            other = signals[sets[star, i]]
            share = np.float32(i < last)
            for draw in range(draws):
                local[i, draw] = other[draw] - share * own[draw]
        np.dot(local, local.T, products)
        for i in range(first, size):
            for j in range(i, size):
                upper[i, j] = products[last, last]
                upper[i, j] += (i < last) * np.float64(products[i, last]) + (j < last) * np.float64(
                    products[j, last]
                )
                upper[i, j] += (j < last) * products[i, j]
        for i in range(first, size):
            own_noise = noise[sets[star, i]]
            upper[i, i] = 1 / math.sqrt(max(upper[i, i], 0.0) + own_noise)  # kept as its inverse
            for j in range(i + 1, size):
                upper[i, j] *= upper[i, i]
            for j in range(i + 1, size):
                for k in range(np.uint64(j), np.uint64(size)):
                    upper[j, k] -= upper[i, j] * upper[i, k]
        values[star, size - 1] = upper[size - 1, size - 1]
        for i in range(size - 2, first - 1, -1):
            total = 0.0
            for j in range(i + 1, size):
                total -= upper[i, j] * values[star, j]
            values[star, i] = total * upper[i, i]
