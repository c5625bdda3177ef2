"""When to stop iterating: when the mean is within a stated fraction of σ of where it is heading.

A residual norm means nothing to a user, so it only sets the times at which the mean itself is looked at.
Between two looks the residual falls severalfold, and the mean moves by about its error at the first look.
That gives the error for each unit of residual, and so the error now.
"""

import math
from collections.abc import Callable

import numpy as np

from dustmpi.units import Array

_FIRST_LOOK = 4.0  # residual for each star, in tolerances; the error is seldom small before that
_FALL = 3.0  # of the residual between two looks
_SAFETY = 1.5  # what is left to converge is slower, and shows less in the residual, than what has converged


class ConvergenceMonitor:
    """Follows one solve. `look()` returns groups of the current iterate's predictions, in their σ."""

    def __init__(self, tolerance: float, look: Callable[[], list[Array]]) -> None:
        self._tolerance, self._look = tolerance, look
        self._next = _FIRST_LOOK * tolerance
        self._seen: list[tuple[float, list[Array]]] = []
        self._first = self._least = math.nan
        self.error = math.inf  # the latest estimate: rms, in σ, of the worst group

    def converged(self, residual: float) -> bool:
        """`residual` is √(rᵀ M r / N), which is near 1 at the start."""
        if math.isnan(self._first):
            self._first = self._least = residual
        self._least = min(self._least, residual)
        if residual <= 1e-14 * self._first:
            self.error = 0.0
        elif residual <= self._next:
            now = self._look()
            earlier = [seen for seen in self._seen if seen[0] >= _FALL * residual]
            self._next = residual / _FALL
            if earlier:
                then, before = earlier[-1]
                moved = max(math.sqrt(np.mean((a - b) ** 2)) for a, b in zip(now, before, strict=True))
                self.error = _SAFETY * moved * residual / (then - residual)
                self._next = 0.9 * residual * self._tolerance / max(self.error, self._tolerance)
            self._seen.append((residual, now))
        return self.error <= self._tolerance

    @property
    def share_done(self) -> float:
        """A guess for the progress bar, as the residual falls about geometrically."""
        goal = min(self._next, self._tolerance / 10)
        return (
            math.log(self._first / self._least) / math.log(self._first / goal)
            if self._least > goal > 0
            else 1.0
        )
