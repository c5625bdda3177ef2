"""The few ways in which ranks cooperate to read. All are collective."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from dustmpi.runtime.ranks import Team
from dustmpi.units import Array

Result = TypeVar("Result")


def on_each(team: Team, action: Callable[[], Result]) -> list[Result]:
    """Like `Team.together`, with every rank's small result, in rank order."""
    return team.allgather(team.together(action))


def deal(team: Team, array: Array | None) -> Array:
    """This rank's even share of the rows of rank 0's array."""
    shape, kind = team.on_root(lambda: (np.asarray(array).shape, np.asarray(array).dtype))
    if array is None:
        array = np.empty((0, *shape[1:]), kind)
    edges = len(array) * np.arange(team.size + 1) // team.size
    return team.exchange(array, edges[:-1], edges[1:])
