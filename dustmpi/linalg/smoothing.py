"""Minimal residual smoothing (Zhou & Walker 1994), which lets conjugate gradients stop sooner.

Their residual swings about in any norm but their own. The smoothed iterate moves toward each new one as far
as lowers rᵀV⁻¹r, so its residual only falls.
"""

from collections.abc import Callable

import numpy as np

from dustmpi.linalg.repeatable import steady
from dustmpi.runtime import Team
from dustmpi.runtime.compiled import compiled
from dustmpi.units import Array


class SmoothingMonitor:
    """Stops once rᵀV⁻¹r, per value of a block, is within the `tolerance`. Collective."""

    share_done = 0.0

    def __init__(self, noise: Array, tolerance: float, team: Team) -> None:
        self._precision = (1 / noise).astype(np.float32)
        self._tolerance = tolerance
        self._team = team
        self._rows = team.total(len(noise))
        self._residual: Array | None = None
        self.error = np.inf

    @property
    def satisfied(self) -> bool:
        return bool(self.error <= self._tolerance)

    def see(self, residual: Array) -> None:
        """That of the iterate which `converged` is given next."""
        self._latest = residual

    def converged(self, residual: float, weights: Callable[[], Array]) -> bool:
        iterate = weights()
        if self._residual is None:
            self._residual, self.solution = self._latest.copy(), iterate.copy()
        own, across, apart = self._team.sum(_products(self._residual, self._latest, self._precision))
        shares = steady(-across / apart.clip(1e-300))
        _move(self._residual, self._latest, shares.astype(np.float32))
        _move(self.solution, iterate, shares.astype(np.float32))
        self.error = float(np.mean(own + shares * across)) / self._rows
        return self.satisfied


@compiled
def _products(smoothed: Array, latest: Array, precision: Array) -> Array:
    """For each column, in the norm of V⁻¹: s·s, s·(r − s) and (r − s)·(r − s)."""
    own, across, apart = np.zeros(latest.shape[1]), np.zeros(latest.shape[1]), np.zeros(latest.shape[1])
    for row in range(len(latest)):
        for column in range(latest.shape[1]):
            before, gap = smoothed[row, column], latest[row, column] - smoothed[row, column]
            own[column] += precision[row] * before * before
            across[column] += precision[row] * before * gap
            apart[column] += precision[row] * gap * gap
    return np.stack((own, across, apart))


@compiled
def _move(smoothed: Array, latest: Array, shares: Array) -> None:
    for row in range(len(latest)):
        for column in range(latest.shape[1]):
            smoothed[row, column] += shares[column] * (latest[row, column] - smoothed[row, column])
