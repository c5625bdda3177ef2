"""Drawing stars without replacement. The draw is the same however the stars are shared among ranks."""

import numpy as np

from dustmpi.runtime import Team
from dustmpi.units import Array

_SKIPPED_AT_ONCE = 2**20  # random numbers


def drawn_stars(extinction: Array, count: int, by: str, seed: int, team: Team) -> Array:
    """The places in this rank's share of the `count` stars that are drawn from all the shares. Collective."""
    random = np.random.default_rng(seed)
    before = team.offset(len(extinction))
    for start in range(0, before, _SKIPPED_AT_ONCE):  # these variates take no fixed number of steps to skip
        random.exponential(size=min(_SKIPPED_AT_ONCE, before - start))
    # Each star's turn comes after an exponential wait, at a rate that is its weight.
    wait = random.exponential(size=len(extinction))
    if by == "rank":
        wait /= _mean_ranks(extinction, team)
    return np.flatnonzero(wait <= team.smallest(wait, count))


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
