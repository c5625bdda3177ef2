"""The sparse factors of an approximate K⁻¹, from small dense solves on the continuum covariance.

Vecchia's approximation predicts each star from a few earlier ones. It weakens as stars crowd, because a few
noisy neighbours then say much less than all the rest. So crowded stars are first merged into pseudo-stars:

    A  averages each pseudo-star's members,
    L  whitens the pseudo-stars, each given its nearest earlier ones (LᵀL ≈ their K⁻¹),
    B  predicts each star from the pseudo-stars around it, which leaves little but its noise.

Then K⁻¹ ≈ (LA)ᵀ LA + (I − BA)ᵀ V⁻¹ (I − BA). A denser catalogue only makes the pseudo-stars more precise.
"""

import math

import numpy as np
from scipy.sparse import csr_array, vstack
from scipy.spatial import cKDTree

from dustmpi.cells.protocol import compact_csr
from dustmpi.model import line_integrals
from dustmpi.model.line_integrals import JITTER, WORK_ROWS, ray_with_rays
from dustmpi.model.observations import Observations
from dustmpi.runtime.compiled import compiled, in_threads, inlined, thread_count
from dustmpi.runtime.ranks import Team
from dustmpi.solvers.merging import START, StarTree, similarity_space
from dustmpi.units import Array

# Tuned on the trial disk of benchmarks/ and on real catalogues.
_MERGE_BELOW = 5.0  # the squared signal-to-noise ratio of the differences within a pseudo-star
_MOST_MEMBERS = 256
_L_NEIGHBOURS, _B_NEIGHBOURS = 16, 8  # of each pseudo-star
_L_BLOCK, _B_BLOCK = 16, 6  # up to this many pool their neighbours, and so share one factorisation
_SLACK = 0.5  # a neighbour may be this much further than the true nearest, which halves the search


def effort_for(solves: int) -> int:
    """Twice the neighbours take twice the set-up and save a third of the iterations of each solve."""
    return 2 if solves >= 4 else 1


class Factors:
    """This rank's rows of A, L and B, with global columns. The factors are the same for any team."""

    def __init__(
        self, tree: StarTree, stars: Observations, rows: slice, blur: float, effort: int, team: Team
    ) -> None:
        """`rows` are this rank's stars. `effort` multiplies the neighbours."""
        kernel = tree.kernel
        chosen = tree.cut(_MERGE_BELOW, _MOST_MEMBERS)
        xyz, noise = tree.pseudo_stars(chosen)
        self._kernel = kernel
        self._noise = noise
        self._unit = kernel.variance * kernel.scale_length**2
        table = line_integrals.sightline_table(kernel.alpha, blur / kernel.scale_length)
        self._model = table, line_integrals.as_rays(kernel, xyz), noise / self._unit
        self._space = similarity_space(kernel, xyz)
        self._search = cKDTree(self._space, balanced_tree=False)
        # Pseudo-star k stands for the stars from first[k] to first[k + 1].
        self._first = first = np.append(tree.nodes[chosen, START], len(stars)).astype(np.int64)

        # A pseudo-star belongs to the rank that has its first member.
        own = slice(*np.searchsorted(first[:-1], [rows.start, rows.stop]))
        members = first[own.start : own.stop + 1]
        columns = np.arange(members[0], members[-1])
        shares = np.repeat(noise[own], np.diff(members)) / stars.noise[columns]
        self.average = csr_array((shares, columns, members - members[0]), (len(members) - 1, len(stars)))
        self.predict = self._predictions(stars, rows, effort * _B_NEIGHBOURS)
        # Merging leaves fewer pseudo-stars to pay for, so each can afford more neighbours.
        spared = np.clip(len(stars) / len(xyz) / 4, 1, 2)
        self.whiten = self._whitening(int(_L_NEIGHBOURS * max(effort, spared)), team)

    def _blocks(self, pseudo_stars: Array, size: int) -> Array:
        """Rows of up to `size`, padded with −1. Each lies in one node of the tree, so that it is compact."""
        first, ranges = self._first[pseudo_stars], self._first[[0, -1]]
        while (crowded := np.diff(edges := np.searchsorted(first, ranges)) > size).any():
            ranges = np.union1d(ranges, (ranges[:-1] + np.diff(ranges) // 2)[crowded])
        edges = np.unique(edges)
        places = edges[:-1, None] + np.arange(size)
        return np.where(places < edges[1:, None], pseudo_stars.take(places, mode="clip"), -1)

    def _sets(
        self, blocks: Array, search: cKDTree, stride: int, searched: int, kept: int, coarser: int
    ) -> Array:
        """Each block after the nearest neighbours of its members, among every `stride`-th pseudo-star."""
        members, searched = blocks[blocks >= 0], min(searched, search.n)
        near = search.query(self._space[members], searched, eps=_SLACK, workers=thread_count())[1]
        return _gather(blocks, stride * near.reshape(len(members), searched).astype(np.int64), kept, coarser)

    def _predictions(self, stars: Observations, rows: slice, neighbours: int) -> csr_array:
        """Some rows of B. They are found for whole blocks, which may reach a little beyond them."""
        blocks = self._blocks(np.arange(len(self._space)), _B_BLOCK)
        edges = np.append(self._first[blocks[:, 0]], len(stars))
        low, high = np.searchsorted(edges, rows.start, "right") - 1, np.searchsorted(edges, rows.stop)
        blocks, covered = blocks[low:high], stars.select(slice(edges[low], edges[high]))
        pseudo_stars = blocks[blocks >= 0]
        sizes = np.diff(self._first)[pseudo_stars]
        shares = np.repeat(self._noise[pseudo_stars], sizes) / covered.noise

        sets = self._sets(blocks, self._search, 1, neighbours, neighbours, 1)
        widths = np.repeat((sets >= 0).sum(axis=1), (blocks >= 0).sum(axis=1))
        starts = np.append(0, np.cumsum(np.repeat(np.where(sizes > 1, widths, 1), sizes)))
        values, columns = np.empty(starts[-1]), np.empty(starts[-1], np.int32)
        members = self._first - edges[low], line_integrals.as_rays(self._kernel, covered.xyz), shares

        def krige(start: int, stop: int) -> None:
            _krige(*self._model, sets[start:stop], blocks[start:stop], *members, values, columns, starts)

        in_threads(krige, len(sets), 256)
        starts = starts[rows.start - edges[low] : rows.stop - edges[low] + 1]
        kept = slice(starts[0], starts[-1])
        return compact_csr(values[kept], columns[kept], starts - starts[0], len(self._space))

    def _whitening(self, neighbours: int, team: Team) -> csr_array:
        """The order is coarse to fine: every 2ᵏ-th pseudo-star comes before the rest of every 2ᵏ⁻¹-th."""
        count, levels = len(self._space), []
        coarsest = 1 << (count // neighbours).bit_length()
        for stride in (1 << k for k in range(coarsest.bit_length())):
            level = (
                np.arange(0, count, stride) if stride == coarsest else np.arange(stride, count, 2 * stride)
            )
            blocks = self._blocks(level, _L_BLOCK)
            # Several runs for each rank, as blocks near the Sun cost more.
            blocks = np.concatenate(np.array_split(blocks, 8 * team.size)[team.rank :: team.size])
            search = self._search if stride == 1 else cKDTree(self._space[::stride], balanced_tree=False)
            coarser = 2 * stride if stride < coarsest else 0
            sets = self._sets(blocks, search, stride, 4 * neighbours // 3, neighbours, coarser)
            levels.append(self._whitening_rows(sets, blocks))
        return csr_array(vstack(levels, format="csr"))

    def _whitening_rows(self, sets: Array, blocks: Array) -> csr_array:
        widths = np.cumsum(sets >= 0, axis=1)[:, -blocks.shape[1] :] * (blocks >= 0)
        starts, first = (
            np.append(0, np.cumsum(widths[blocks >= 0])),
            np.cumsum(widths.sum(axis=1)) - widths.sum(axis=1),
        )
        csr = np.empty(starts[-1]), np.empty(starts[-1], np.int32)
        in_threads(lambda a, b: _whiten(*self._model, sets[a:b], blocks[a:b], first[a], *csr), len(sets), 128)
        return compact_csr(csr[0] / math.sqrt(self._unit), csr[1], starts, len(self._space))


@compiled
def _gather(blocks: Array, near: Array, kept: int, coarser: int) -> Array:
    """Rows of neighbours and then their block, with −1 in unused places. `near` has a row for each member.

    A neighbour must come earlier: before the block, or at a coarser level, as multiples of `coarser` are.
    """
    room = kept * blocks.shape[1]
    sets, member = np.full((len(blocks), room + blocks.shape[1]), -1), 0
    for block in range(len(blocks)):
        own, found, count = blocks[block][blocks[block] >= 0], np.empty(room, np.int64), 0
        for row in near[member : member + len(own)]:
            most = count + kept
            for other in row:
                if count < most and (other < own[0] or (coarser and other % coarser == 0)):
                    found[count] = other
                    count += 1
        member += len(own)
        found[:count].sort()
        place = 0
        for j in range(count):
            if (j == 0 or found[j] != found[j - 1]) and found[j] not in own:
                sets[block, place] = found[j]
                place += 1
        for j in range(len(own)):
            sets[block, room + j] = own[j]
    return sets


@inlined
def _forward(lower: Array, size: int, row: Array) -> None:
    for j in range(size):
        total = row[j]
        for k in range(j):
            total -= row[k] * lower[j, k]
        row[j] = total * lower[j, j]


@inlined
def _backward(lower: Array, size: int, row: Array) -> None:
    for j in range(size - 1, -1, -1):
        value = row[j] = row[j] * lower[j, j]
        for k in range(j):
            row[k] -= value * lower[j, k]


@compiled
def _factor(
    table: Array, rays: Array, noise: Array, members: Array, local: Array, work: Array, lower: Array
) -> None:
    """The Cholesky factor of K among `members`, with the diagonal inverted. Copies their rays to `local`."""
    for i in range(len(members)):
        for coordinate in range(5):
            local[coordinate, i] = rays[coordinate, members[i]]
    for i in range(len(members)):
        ray_with_rays(table, local[:, i], local, work, lower[i, : i + 1])
        floor = noise[members[i]] + JITTER * lower[i, i]
        _forward(lower, i, lower[i])
        variance = lower[i, i]
        for k in range(i):
            variance -= lower[i, k] ** 2
        lower[i, i] = 1 / math.sqrt(max(variance, 0.0) + floor)


@compiled
def _whiten(
    table: Array,
    rays: Array,
    noise: Array,
    sets: Array,
    blocks: Array,
    at: int,
    values: Array,
    columns: Array,
) -> None:
    """Rows of L, stored from `at` on: the last rows of the inverse of each set's factor."""
    width = sets.shape[1]
    local, work, lower = np.empty((5, width)), np.empty((WORK_ROWS, width)), np.empty((width, width))
    for block in range(len(sets)):
        given = sets[block][sets[block] >= 0]
        _factor(table, rays, noise, given, local, work, lower)
        for i in range(len(given) - np.count_nonzero(blocks[block] >= 0), len(given)):
            for k in range(i + 1):
                values[at + k], columns[at + k] = k == i, given[k]
            _backward(lower, i + 1, values[at : at + i + 1])
            at += i + 1


@compiled
def _krige(
    table: Array,
    rays: Array,
    noise: Array,
    sets: Array,
    blocks: Array,
    first: Array,
    star_rays: Array,
    shares: Array,
    values: Array,
    columns: Array,
    starts: Array,
) -> None:
    """Rows of B. They are shifted so that a pseudo-star's members average to the pseudo-star itself."""
    width = sets.shape[1]
    local, work, lower = np.empty((5, width)), np.empty((WORK_ROWS, width)), np.empty((width, width))
    for block in range(len(sets)):
        given = np.sort(sets[block][sets[block] >= 0])
        size, factored = len(given), False
        for pseudo in blocks[block][blocks[block] >= 0]:
            if first[pseudo + 1] - first[pseudo] == 1:
                values[starts[first[pseudo]]], columns[starts[first[pseudo]]] = 1.0, pseudo
                continue
            if not factored:
                _factor(table, rays, noise, given, local, work, lower)
                factored = True
            mean = np.zeros(size)
            for star in range(first[pseudo], first[pseudo + 1]):
                row = values[starts[star] : starts[star + 1]]
                ray_with_rays(table, star_rays[:, star], local, work, row)
                _forward(lower, size, row)
                _backward(lower, size, row)
                for k in range(size):
                    mean[k] += shares[star] * row[k]
            for star in range(first[pseudo], first[pseudo + 1]):
                for k in range(size):
                    values[starts[star] + k] += (given[k] == pseudo) - mean[k]
                    columns[starts[star] + k] = given[k]
