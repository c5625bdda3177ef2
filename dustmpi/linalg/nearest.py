"""Nearest neighbours among points that are shared out among the ranks, so that none holds them all."""

import numpy as np
from scipy.spatial import cKDTree

from dustmpi.runtime import Team
from dustmpi.runtime.compiled import thread_count
from dustmpi.units import Array


def nearest(points: Array, queries: Array, count: int, team: Team) -> Array:
    """For each of this rank's `queries`, the numbers of the `count` nearest points, the nearest first.

    The `points` are this rank's, and are numbered in rank order. A query goes to another rank only if that
    one's box is nearer than the neighbours found here. The search is exact, so any ranks find the same.
    Collective.
    """
    tree, first = cKDTree(points, balanced_tree=False), team.offset(len(points))
    ranks = range(1, 1 + min(count, team.total(len(points))))

    def search(places: Array) -> Array:
        """(Q, 2, count): the distances, and the numbers."""
        distances, found = tree.query(places, ranks, workers=thread_count())
        return np.stack([distances, first + found], axis=1)

    def search_within(asked: Array) -> Array:
        """Likewise, within the distance in the last column. Most have no point so near."""
        found = np.full((len(asked), 2, len(ranks)), np.inf)
        near = tree.query(asked[:, :-1], workers=thread_count())[0] <= asked[:, -1]
        found[near] = search(asked[near, :-1])
        return found

    best = search(queries)
    reaching = [
        np.flatnonzero(np.linalg.norm(queries - queries.clip(low, high), axis=1) <= best[:, 0, -1])
        if rank != team.rank and size
        else np.empty(0, int)
        for rank, (low, high, size) in enumerate(team.allgather((tree.mins, tree.maxes, tree.n)))
    ]
    counts = list(map(len, reaching))
    asked = np.column_stack([queries, best[:, 0, -1]])[np.concatenate(reaching)]
    answers = team.ask(np.repeat(np.arange(team.size), counts), asked, search_within)
    for some, theirs in zip(reaching, np.split(answers, np.cumsum(counts)[:-1]), strict=True):
        nearer = theirs[:, 0, 0] < best[some, 0, -1]
        some = some[nearer]
        both = np.concatenate([best[some], theirs[nearer]], axis=2)
        best[some] = np.take_along_axis(
            both, np.argsort(both[:, :1], kind="stable")[..., : len(ranks)], axis=2
        )
    return best[:, 1].astype(np.int64)
