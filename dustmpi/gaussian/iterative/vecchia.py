"""The sparse factors of an approximate K⁻¹.

Vecchia's approximation predicts each star from a few earlier ones. It weakens as stars crowd, because a few
noisy neighbours then say much less than all the rest. So crowded stars are first merged into pseudo-stars,
and a vector over each one's members is split in three, which are taken to be independent:

    its mean     L whitens the means, each given its nearest earlier ones (LᵀL ≈ their K⁻¹);
    its slopes   D predicts them from the means around, and what it misses has a known variance;
    the rest     which is noise, and a little curvature.

A denser catalogue only makes the pseudo-stars more precise, and a star itself costs four numbers: its weight
and its offset.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from dustmpi.gaussian.iterative import kriging
from dustmpi.gaussian.iterative.block_rows import BlockRows
from dustmpi.gaussian.iterative.neighbours import Groups
from dustmpi.gaussian.iterative.offsets import offsets_and_axes
from dustmpi.gaussian.iterative.pseudo_stars import PseudoStars
from dustmpi.gaussian.merging import START, STOP
from dustmpi.linalg.similarity import similarity_space
from dustmpi.model import Observations
from dustmpi.runtime import Team
from dustmpi.runtime.compiled import in_threads
from dustmpi.runtime.lanes import LANES
from dustmpi.units import Array

# Tuned on the trial disk of benchmarks/ and on real catalogues.
_D_NEIGHBOURS = 24  # of a block
_SLOPE_ERRORS = 3.0  # times their variance, as neighbours' errors are alike and so add up
_BENDS = 0.5  # likewise for the curvature
_RESOLVING_STARS = 3e6


@dataclass(frozen=True)
class Effort:
    """How much set-up to spend on saving iterations."""

    merge_limit: float  # the squared signal-to-noise ratio of the differences within a pseudo-star, at most
    neighbours: int  # of a block of L
    caution: float = 1.0  # widens the variances of the slopes and of the curvature
    creases: float = 1.0  # scales theirs

    @classmethod
    def worth_it(cls, stars: float, columns: int) -> Self:
        """Half the limit, or twice the neighbours, saves a fifth of the iterations for 1.5 × the set-up.

        That pays with few stars, when the volume sets the time of an iteration, and with many `columns`.
        Millions of stars begin to resolve the grid itself, which the factors' covariance only resembles.
        """
        if stars > _RESOLVING_STARS:
            return cls(10.0, 128, caution=3.5, creases=0.5)
        return cls(float(np.clip(math.sqrt(stars / columns) / 40, 3, 24)), 128 if columns >= 8 else 64)

    @property
    def cost(self) -> float:
        """Of a pseudo-star, in time and in memory, against the least."""
        return 0.5 + self.neighbours / 128


class Factors:
    """This rank's part of the factors. Columns count all the ranks' pseudo-stars."""

    def __init__(
        self, pseudo_stars: PseudoStars, stars: Observations, blur: float, effort: Effort, team: Team
    ) -> None:
        """`stars` are this rank's. `blur` is the smoothing of the cells in pc."""
        kernel, nodes, own = pseudo_stars.kernel, pseudo_stars.nodes, pseudo_stars.own
        self._unit = kernel.variance * kernel.scale_length**2
        xyz = pseudo_stars.xyz / kernel.scale_length
        covariance = kriging.Covariance.of(kernel, blur, effort.creases)
        self._model = covariance, xyz, pseudo_stars.noise / self._unit
        space = similarity_space(kernel, pseudo_stars.xyz)
        self._places = space, np.append(nodes[:, START], nodes[-1, STOP])

        self.members = pseudo_stars.members
        self.noise = pseudo_stars.noise[own]
        xyz = np.ascontiguousarray(stars.xyz)
        self.stars, axes = offsets_and_axes(xyz, stars.noise, self.members, pseudo_stars.xyz[own])
        self.whiten = self._whitening(len(nodes), effort.neighbours, team)
        self.slopes, self.slope_rows, variances = self._slopes(pseudo_stars, axes)
        variances *= effort.caution
        # For each of this rank's pseudo-stars: the precision of what D misses, and the rest's against V⁻¹.
        self.slope_precision = 1 / (self.noise[:, None] + _SLOPE_ERRORS * variances[..., 0])
        self.trust = self.noise / (self.noise + _BENDS * variances[..., 1].sum(axis=1))
        del self._model, self._places  # they span all the ranks' pseudo-stars

    def _whitening(self, count: int, neighbours: int, team: Team) -> BlockRows:
        """The order is coarse to fine: every 2ᵏ-th pseudo-star comes before the rest of every 2ᵏ⁻¹-th."""
        coarsest = 1 << (count // neighbours).bit_length()
        levels = []
        for stride in (1 << k for k in range(coarsest.bit_length())):
            odd = stride < coarsest
            groups = Groups(*self._places, stride, 2 * LANES if odd else LANES)
            levels.append(groups.sets(team.local_slice(len(groups)), neighbours, earlier=True, odd=odd))
        sets, scale = np.concatenate(levels), 1 / math.sqrt(self._unit)
        values = np.zeros((*sets.shape, LANES), np.float32)
        in_threads(lambda a, b: kriging.whiten(*self._model, sets[a:b], scale, values[a:b]), len(sets), 128)
        return BlockRows(sets, values)

    def _slopes(self, pseudo_stars: PseudoStars, axes: Array) -> tuple[BlockRows, Array, Array]:
        """D; the first of each own pseudo-star's three rows in it, which lie LANES apart; its variances."""
        own, groups = pseudo_stars.own, Groups(*self._places, 1, LANES)
        group_of = np.searchsorted(groups.edges, np.arange(own.start, own.stop), "right") - 1
        covering = slice(group_of[0], group_of[-1] + 1) if len(group_of) else slice(0, 0)
        sets = groups.sets(covering, _D_NEIGHBOURS, earlier=False)
        blocks, lanes = group_of - covering.start, np.arange(own.start, own.stop) - groups.edges[group_of]
        places = np.full((len(sets), LANES), -1)
        merged = np.flatnonzero(np.diff(self.members) > 1)  # a lone star has no slopes
        places[blocks[merged], lanes[merged]] = merged
        lines = pseudo_stars.xyz[own, None, None] + axes[:, :, None] * np.array([[-1], [0], [1]])
        lines /= pseudo_stars.kernel.scale_length
        values, variances = np.zeros((*sets.shape, 3 * LANES), np.float32), np.zeros((len(axes), 3, 2))

        def krige(a: int, b: int) -> None:
            kriging.krige_slopes(*self._model, sets[a:b], places[a:b], lines, values[a:b], variances)

        in_threads(krige, len(sets), 128)
        return BlockRows(sets, values), 3 * LANES * blocks + lanes, self._unit * variances
