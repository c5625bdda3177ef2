"""The few ways in which ranks cooperate to read. All are collective."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from dustmpi.runtime.ranks import Team
from dustmpi.units import Array

Result = TypeVar("Result")

_MESSAGE_ROWS = 2**20


def on_each(team: Team, action: Callable[[], Result]) -> list[Result]:
    """Like `Team.together`, with every rank's small result, in rank order."""
    return team.allgather(team.together(action))


def deal(team: Team, array: Array | None) -> Array:
    """This rank's even share of the rows of rank 0's array."""
    shape, kind = team.on_root(lambda: (np.asarray(array).shape, np.asarray(array).dtype))
    bounds = team.allgather(team.local_slice(shape[0]))
    own = bounds[team.rank]
    if array is None:
        share = np.empty((own.stop - own.start, *shape[1:]), kind)
        for start in range(0, len(share), _MESSAGE_ROWS):
            team.comm.Recv(share[start : start + _MESSAGE_ROWS], source=0)
        return share
    for rank, rows in enumerate(bounds[1:], start=1):
        for start in range(rows.start, rows.stop, _MESSAGE_ROWS):
            team.comm.Send(array[start : min(start + _MESSAGE_ROWS, rows.stop)], dest=rank)
    return array[own].copy()
