"""When to stop iterating: when the mean is within a stated fraction of σ of where it is heading.

A residual norm means nothing to a user, so it only sets the times at which the mean itself is probed.
Between two probes the residual falls severalfold, and the mean moves by about its error at the first.
That gives the error for each unit of residual, and so the error now.
"""

import math
from collections.abc import Callable

import numpy as np

from dustmpi.units import Array

_FIRST_PROBE = 4.0  # residual for each star, in tolerances; the error is seldom small before that
_FALL = 3.0  # of the residual between two probes
_SAFETY = 1.5  # what is left to converge is slower, and shows less in the residual, than what has converged


class ConvergenceMonitor:
    """Follows one solve. `probe_mean(weights)` returns groups of predictions, each in units of its σ."""

    def __init__(self, tolerance: float, probe_mean: Callable[[Array], list[Array]]) -> None:
        self._tolerance = tolerance
        self._probe_mean = probe_mean
        self._next = _FIRST_PROBE * tolerance  # the residual at which to probe again
        self._probes: list[tuple[float, list[Array]]] = []  # each with the residual at the time
        self._first = self._least = math.nan  # of the residuals
        self.error = math.inf  # the latest estimate: rms, in σ, of the worst group and column

    @property
    def satisfied(self) -> bool:
        return self.error <= self._tolerance

    def converged(self, residual: float, weights: Callable[[], Array]) -> bool:
        """`residual` is √(rᵀ M r / N), which is near 1 at the start. `weights()` gives the iterate."""
        if math.isnan(self._first):
            self._first = self._least = residual
        self._least = min(self._least, residual)
        if residual <= 1e-14 * self._first:
            self.error = 0.0
        elif residual <= self._next:
            self._estimate_error(residual, self._probe_mean(weights()))
        return self.satisfied

    def _estimate_error(self, residual: float, now: list[Array]) -> None:
        earlier = [probe for probe in self._probes if probe[0] >= _FALL * residual]
        self._next = residual / _FALL
        if earlier:
            residual_then, then = earlier[-1]
            moved = math.sqrt(
                max(np.mean((a - b) ** 2, axis=0).max() for a, b in zip(now, then, strict=True))
            )
            self.error = _SAFETY * moved * residual / (residual_then - residual)
            self._next = 0.9 * residual * self._tolerance / max(self.error, self._tolerance)
        self._probes.append((residual, now))

    @property
    def share_done(self) -> float:
        """A guess for the progress bar, as the residual falls about geometrically."""
        goal = min(self._next, self._tolerance / 10)
        if not self._least > goal > 0:
            return 1.0
        return math.log(self._first / self._least) / math.log(self._first / goal)
