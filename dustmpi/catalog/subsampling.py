"""Drawing stars without replacement. The draw is the same however the stars are shared among ranks."""

import numpy as np

from dustmpi.runtime.ranks import Team
from dustmpi.units import Array

_SKIPPED_AT_ONCE = 2**20  # random numbers


def drawn_stars(extinction: Array, count: int, by: str, seed: int, team: Team) -> Array:
    """The places in this rank's share of the `count` stars that are drawn from all the shares. Collective."""
    random = np.random.default_rng(seed)
    before = sum(team.allgather(len(extinction))[: team.rank])
    for start in range(0, before, _SKIPPED_AT_ONCE):  # these variates take no fixed number of steps to skip
        random.exponential(size=min(_SKIPPED_AT_ONCE, before - start))
    # Each star's turn comes after an exponential wait, at a rate that is its weight.
    wait = random.exponential(size=len(extinction))
    if by == "rank":
        wait /= _mean_ranks(extinction, team)
    return np.flatnonzero(wait <= _smallest(wait, count, team))


def _mean_ranks(values: Array, team: Team) -> Array:
    """The place of each value among those of all the shares, from 1. Ties share their mean place."""
    order = np.argsort(values)
    own = values[order]
    doubled = np.ones(len(own))
    for rank in range(team.size):  # one share at a time, so that no rank holds them all
        share = team.concatenate(own if rank == team.rank else own[:0])
        doubled += np.searchsorted(share, own, "left") + np.searchsorted(share, own, "right")
    ranks = np.empty(len(own))
    ranks[order] = doubled / 2
    return ranks


def _smallest(values: Array, count: int, team: Team) -> float:
    """The `count`th smallest value of all the shares, by bisection. Positive floats sort as their bits do."""
    bits = np.sort(np.partition(values, count - 1)[:count] if len(values) > count else values).view(np.int64)
    low = 0
    high = int(np.float64(np.inf).view(np.int64))
    while low < high:
        middle = (low + high) // 2
        if team.sum(np.searchsorted(bits, [middle], "right"))[0] >= count:
            high = middle
        else:
            low = middle + 1
    return float(np.int64(low).view(np.float64))
