"""Sort shared stars into a bisection order, as `similarity_order` does for those that one rank holds.

The ranks halve the stars together, without moving any, until the runs are small parcels. Then each parcel is
sent to one rank, which goes on halving it alone. No step depends on which rank held which star.
"""

import numpy as np

from dustmpi.linalg.bisection import halving_edges
from dustmpi.linalg.similarity import similarity_order, similarity_space
from dustmpi.model import Kernel, Measurements, Observations
from dustmpi.runtime import Shared, Team
from dustmpi.runtime.compiled import in_threads
from dustmpi.units import Array

_LARGEST_PARCEL = 2**17  # stars
_SAMPLED = 1024  # stars for each parcel, from which the axis of each cut is chosen
LARGEST_SECTOR = 1024  # stars
_FEWEST_SECTORS = 256  # if there are that many stars
_DIGIT = 10  # bits of a key that are settled at a time
_COORDINATE = 30  # bits of a key; below them, as many hold the star's number, which breaks ties


def sort_stars(kernel: Kernel, stars: Shared[Measurements]) -> Shared[Measurements]:
    """Each rank gets a run of the sorted stars. Collective."""
    team, depth = stars.team, ((len(stars) - 1) // _LARGEST_PARCEL).bit_length()
    edges = halving_edges(len(stars), depth)
    parcel = _parcels(similarity_space(kernel, stars.own.xyz), stars, depth)

    mine = team.local_slice(len(edges) - 1)
    firsts = [*team.allgather(mine.start), len(edges) - 1]
    before = np.append(0, np.cumsum(np.bincount(parcel, minlength=len(edges) - 1)))
    stops, order = before[firsts[1:]], np.argsort(parcel, kind="stable")
    arrived = stars.send(order, stops - before[firsts[:-1]])
    # They come rank by rank, so a stable sort leaves the stars of each parcel in the catalogue's order.
    order = np.argsort(team.exchange(parcel[order], before[firsts[:-1]], stops), kind="stable")

    runs = np.split(order, edges[mine.start + 1 : mine.stop] - edges[mine.start])

    def bisect(number: int, stop: int) -> None:
        run = runs[number]
        run[:] = run[similarity_order(kernel, arrived.xyz.take(run, axis=0))]

    in_threads(bisect, len(runs), 1)
    return Shared.joining(arrived.select(order), team)


def _parcels(space: Array, stars: Shared[Measurements], depth: int) -> Array:
    """The run that each of this rank's stars is in, after `depth` halvings."""
    team = stars.team
    run: Array = np.zeros(len(space), np.int64)
    reach = team.max(np.array([space.max(initial=1), -space.min(initial=-1)])).max()
    sample, numbers = np.flatnonzero(stars.fair_mask(_SAMPLED << depth)), stars.numbers
    for level in range(depth):
        sizes = np.diff(halving_edges(len(stars), level))
        axes = _widest_axes(space[sample], run[sample], len(sizes), team)
        along = np.take_along_axis(space, axes[run, None], axis=1)[:, 0]
        scaled = (along + reach) * ((2**_COORDINATE - 1) / (2 * reach))
        run = 2 * run + _beyond(scaled.astype(np.int64) << _COORDINATE | numbers, run, sizes // 2, team)
    return run.astype(np.uint16)  # which NumPy sorts fastest


def _widest_axes(points: Array, run: Array, runs: int, team: Team) -> Array:
    """For each run, the axis along which its points vary most."""
    sums = [[np.bincount(run, along**power, runs) for along in points.T] for power in range(3)]
    count, total, squares = team.sum(np.array(sums, float))
    return np.argmax(squares * count - total**2, axis=0)


def _beyond(keys: Array, run: Array, counts: Array, team: Team) -> Array:
    """Whether each key lies beyond the `counts` least of its run, over all the ranks.

    Histograms find the first key that does, a digit at a time. No two keys are equal.
    """
    beyond, runs = np.empty(len(keys), bool), np.arange(len(counts))
    undecided: Array = np.arange(len(keys))
    for shift in range(2 * _COORDINATE - _DIGIT, -1, -_DIGIT):
        digits = (keys >> shift) & (2**_DIGIT - 1)
        histogram = team.sum(np.bincount(run << _DIGIT | digits, minlength=len(runs) << _DIGIT))
        histogram = histogram.reshape(len(runs), -1)
        before = np.cumsum(histogram, axis=1) - histogram
        digit = np.sum(before <= counts[:, None], axis=1) - 1
        counts = counts - before[runs, digit]
        above = digits - digit[run]
        beyond[undecided] = above >= 0
        tied = np.flatnonzero(above == 0)
        keys, run, undecided = keys[tied], run[tied], undecided[tied]
    return beyond


def sector_edges(stars: int) -> Array:
    """Sorted stars are cut into sectors, the same for any number of ranks. A rank holds whole ones."""
    depth = max((stars - 1) // LARGEST_SECTOR, _FEWEST_SECTORS - 1).bit_length()
    return halving_edges(stars, depth)


def share_sectors(stars: Shared[Measurements | Observations], work: Array | None = None) -> Array:
    """The edges of this rank's sectors. Ranks take equal counts, or equal `work`. Collective."""
    edges, team = sector_edges(len(stars)), stars.team
    mine = team.local_slice(len(edges) - 1)
    if work is not None:
        work = np.append(0, np.cumsum(work))
        work = team.sum(work[np.clip(edges - stars.rows.start, 0, len(stars.own))])
        firsts = np.searchsorted(work, work[-1] * (np.arange(team.size + 1) / team.size))
        mine = slice(*firsts[team.rank : team.rank + 2])
    return edges[mine.start : mine.stop + 1]
