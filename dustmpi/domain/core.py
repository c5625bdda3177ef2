"""The box that a subdomain answers for: which stars it needs, and how much its predictions count."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from dustmpi.runtime import ALONE, Team
from dustmpi.units import Array

CROSSING = 0.5  # of the padding: up to a budget, stars whose sightline passes this close to the core are used
BLEND = 0.25  # of the kernel's support: predictions fade over this distance on either side of a face

# Crossing stars may double a subdomain. Half as many of them leave errors five times as large near the Sun.
_BUDGET_FACTOR, _BUDGET_FLOOR = 2.0, 2000


class Cut(NamedTuple):
    axis: int
    position: float  # pc
    above: bool  # the side that is kept


@dataclass(frozen=True)
class Core:
    """What is left of all space after some cuts."""

    cuts: tuple[Cut, ...] = ()

    @property
    def record(self) -> tuple[tuple[float, ...], ...]:
        """What bounds it, as the map's plan states that."""
        return self.cuts

    def halves(self, axis: int, position: float) -> tuple[Self, Self]:
        below, above = (type(self)((*self.cuts, Cut(axis, position, side))) for side in (False, True))
        return below, above

    def corners(self, margin: float = 0.0) -> tuple[Array, Array]:
        """The lower and upper corners, infinite where no cut bounds the core, moved out by `margin` pc."""
        lower, upper = np.full(3, -np.inf), np.full(3, np.inf)
        for axis, position, above in self.cuts:
            if above:
                lower[axis] = max(lower[axis], position)
            else:
                upper[axis] = min(upper[axis], position)
        return lower - margin, upper + margin

    def distance_to(self, xyz: Array) -> Array:
        """How far (N, 3) positions lie outside the core."""
        axes = zip(xyz.T, *self.corners(), strict=True)
        return np.sqrt(sum((along - along.clip(lower, upper)) ** 2 for along, lower, upper in axes))

    def crossed_by(self, xyz: Array, margin: float) -> Array:
        """Whether each sightline passes through the core, widened by `margin`."""
        enters, leaves = np.zeros(len(xyz)), np.ones(len(xyz))  # as shares of the way to the star
        for along, lower, upper in zip(xyz.T, *self.corners(margin), strict=True):
            ends = np.where(along == 0, 1e-300, along)
            with np.errstate(over="ignore"):
                first, second = lower / ends, upper / ends
            enters = np.maximum(enters, np.minimum(first, second))
            leaves = np.minimum(leaves, np.maximum(first, second))
        return enters <= leaves

    def members(self, xyz: Array, padding: float, thinning: float = 1.0, team: Team = ALONE) -> Array:
        """The indices of the stars to solve with: all within `padding` pc, and some that lie behind.

        A star's extinction includes all the dust in front of it, so distant stars tell about this core too:
        near the Sun they may be all that there is. For a sample of a catalogue, give the `thinning` factor.
        Collective, if the stars are shared among a `team`.
        """
        if not self.cuts:
            return np.arange(len(xyz))
        gap = self.distance_to(xyz)
        chosen = gap <= padding
        others = np.flatnonzero(~chosen)
        crossing = others[self.crossed_by(xyz[others], CROSSING * padding)]
        near = sum(team.allgather(int(chosen.sum())))
        if room := int(max(_BUDGET_FACTOR * near, _BUDGET_FLOOR / thinning) - near):
            chosen[crossing] = gap[crossing] <= team.smallest(gap[crossing], room)
        return np.flatnonzero(chosen)

    def takes(self, xyz: Array, padding: float, farthest: float) -> Array:
        """Whether stars at `xyz` would be members, if the budget reaches `farthest` pc from the core."""
        gap = self.distance_to(xyz)
        return (gap <= padding) | ((gap <= farthest) & self.crossed_by(xyz, CROSSING * padding))

    def weight(self, xyz: Array, support: float) -> Array:
        """This core's share of the prediction at (..., 3) positions.

        Each cut divides the weight smoothly between its two sides, so the shares of all cores sum to 1.
        """
        weight = np.ones(xyz.shape[:-1])
        for axis, position, above in self.cuts:
            weight *= fading((xyz[..., axis] - position) * (1 if above else -1), support)
        return weight


def fading(inward: Array, support: float) -> Array:
    """The share of the weight that a cut keeps, at so many pc on its kept side."""
    t = np.clip(0.5 + inward / (2 * BLEND * support), 0, 1)
    return t * t * (3 - 2 * t)
