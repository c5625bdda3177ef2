"""The best move along a Gauss–Newton step and the last few moves.

The linearisation leaves out a curvature, so whole steps overshoot in voids, and creep where a cloud is about
to shift along the ray. With V, v and ℓ held, the map minimises an objective, which costs far less to evaluate
than a step does to solve. So each move minimises it exactly within those few directions, and it only falls.
"""

import weakref
from collections import deque
from functools import lru_cache

import numpy as np

from dustmpi.linalg.repeatable import steady
from dustmpi.positive.stage import Stage
from dustmpi.units import Array

_REMEMBERED = 3  # earlier moves
_MOST_NEWTON_STEPS = 5
_LARGEST_LOG = 30.0  # of the change of a density in a trial, which must not overflow


class SubspaceSearch:
    """A direction is a change Δw of the node weights, with the change Δs = C Δw of ln d. Collective."""

    def __init__(self, stage: Stage) -> None:
        self._stage = stage
        self._moves: deque[Array] = deque(maxlen=_REMEMBERED)

    def best_move(self, weights: Array, step: Array) -> Array:
        """From the present w, and a `step`. A step and a move are both (2, J): Δs and Δw.

        The objective is ½ χ² + ½ wᵀ C w + the leverage's term, whose gradient in ln d is ℓ.
        """
        from scipy.optimize import minimize

        stage, system, total = self._stage, self._stage.system, self._stage.team.total
        directions = np.array([step, *self._moves], np.float32)
        sizes = np.sqrt(total(np.einsum("kj,kj->k", directions[:, 0], directions[:, 0], dtype=float))).clip(
            1e-30
        )
        directions *= (sizes[0] / sizes)[:, None, None].astype(np.float32)
        logs = directions[:, 0].astype(float)
        prior_slope, prior_curvature = total(logs @ weights), total(logs @ directions[:, 1].T)
        prior_curvature = (prior_curvature + prior_curvature.T) / 2
        residual, density = stage.mean_in_groups(stage.residual), system.density[:, 0]
        leverage = stage.leverage(2)[:, 0].astype(float)
        growing, fixed = leverage.clip(0), leverage.clip(None, 0)

        @lru_cache(maxsize=1)
        def at(*lengths: float) -> tuple[float, Array, Array]:
            """The objective's rise, its gradient and its curvature."""
            change = (lengths @ logs).clip(None, _LARGEST_LOG)
            gain = np.expm1(change)
            moved = system.integrate((density * gain)[:, None])[:, 0]
            left, grown = (residual - moved) / system.noise, growing * (1 + gain) ** 2
            responses = system.response((logs * (1 + gain)).T.astype(np.float32, order="C")).astype(float)
            pull = (1 + gain) * system.node_weights(left[:, None])[:, 0]
            rise = (
                moved @ ((moved / 2 - residual) / system.noise) + np.sum(grown - growing) / 2 + fixed @ change
            )
            slope = logs @ (grown + fixed) - left @ responses
            curvature = responses.T / system.noise @ responses + logs * (2 * grown - pull) @ logs.T
            of_prior = prior_curvature @ lengths
            return (
                float(total(rise) + (prior_slope + of_prior / 2) @ lengths),
                total(slope) + prior_slope + of_prior,
                total(curvature) + prior_curvature,
            )

        # Some versions of SciPy leave the functions in a cycle, which would keep the whole stage in memory.
        start, weakly = np.zeros(len(directions)), weakref.proxy(at)
        lengths = minimize(
            lambda x: weakly(*x)[:2],
            start,
            jac=True,
            hess=lambda x: weakly(*x)[2],
            method="trust-exact",
            options={"maxiter": _MOST_NEWTON_STEPS, "gtol": 0.02 * np.linalg.norm(at(*start)[1])},
        ).x
        self._moves.appendleft(np.sum(steady(lengths).astype(np.float32)[:, None, None] * directions, axis=0))
        return self._moves[0]
