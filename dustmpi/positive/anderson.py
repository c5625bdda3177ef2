"""Anderson's method: mix the last few points of a fixed-point iteration so that the mixed step is least."""

from collections import deque

import numpy as np

from dustmpi.runtime import Team
from dustmpi.units import Array

DAMPING = 0.7  # the linearisation leaves out a curvature, so whole steps overshoot in clouds
_REMEMBERED = 3  # earlier steps
_LEAST_HEADWAY = 0.1  # of a step, that an extrapolation must make in its direction


def log_step(change: Array) -> Array:
    """The linear problem asks for d (1 + Δ), and ln d moves by ±ln(1 + |Δ|), which never overflows."""
    return np.sign(change) * np.log1p(np.abs(change))


class Anderson:
    """For ln d, of which each rank has its own nodes. Collective."""

    def __init__(self, team: Team) -> None:
        self._team = team
        self._points: deque[Array] = deque(maxlen=_REMEMBERED + 1)
        self._steps: deque[Array] = deque(maxlen=_REMEMBERED + 1)

    def next(self, point: Array, change: Array) -> Array:
        """The point after one at which the linear problem asks for Δ = `change`."""
        total, step = self._team.total, log_step(change)
        self._points.append(point)
        self._steps.append(step)
        moves, turns = np.diff(self._points, axis=0), np.diff(self._steps, axis=0)
        mixture = np.linalg.lstsq(total(turns @ turns.T), total(turns @ step), rcond=1e-6)[0]
        move = DAMPING * step - log_step(mixture @ (moves + DAMPING * turns))
        if total((move - _LEAST_HEADWAY * step) @ step) > 0:
            return point + move
        # It is drawn to a saddle, as where a cloud is about to move along the ray. Plain steps lead away.
        self._points.clear()
        self._steps.clear()
        return point + DAMPING * step
