"""Foresee the size of the last stage, from samples of the stars and of the nodes of the stage before."""

from dataclasses import dataclass

import numpy as np

from dustmpi.lattice.keys import indices_of
from dustmpi.model import Measurements
from dustmpi.positive import refinement
from dustmpi.positive.cost import NODES_PER_SPLIT, Size
from dustmpi.positive.prior import SPACINGS_IN_SCALE, LatticePrior
from dustmpi.positive.state import NODES, STARS, THRESHOLD, Records, level_of, of_stars
from dustmpi.positive.subdomains import PaddedCore, Padding
from dustmpi.runtime import Shared
from dustmpi.units import Array, distance_of

SAMPLE = 20_000  # stars, and nodes
# As the threshold falls, the rows of K grow as this power of it, and the entries in a row as that.
_ROW_POWER, _ENTRY_POWER = 0.5, 0.1


class Census:
    """The same on every rank."""

    def __init__(
        self, prior: LatticePrior, sample: Measurements, stars: Shared[Measurements], start: Records
    ) -> None:
        """Collective. With no `start`, the lattice is uniform."""
        self.stars, self.work, self._prior, self._each = (
            sample,
            np.ones(len(sample)),
            prior,
            len(stars) / len(sample),
        )
        self._before = _StageBefore.sampled(prior, sample, stars, start) if start else None
        if self._before:
            self.work = self._before.entries.astype(float)

    @property
    def padding(self) -> Padding:
        """Three of the finest λ; or farther out, that of the finest scale in a typical cell that is split."""
        length, before = self._prior.continuous.kernel.support, self._before
        if self._prior.cell_size or not before or not len(before.nodes):
            return Padding(length, 0.0)
        spacings = float(
            np.median(distance_of(indices_of(before.nodes["key"]).astype(float)))
        )  # from the Sun
        return Padding(length, round(SPACINGS_IN_SCALE / 2 / max(spacings, 1.0), 2))

    def size(self, region: PaddedCore, threshold: float) -> Size:
        members, prior, before = region.members(self.stars), self._prior, self._before
        stars, covered = self._each * len(members), self.stars.xyz[region.covers(self.stars.xyz)]
        if before is None or prior.cell_size:
            size = Size.of_uniform(
                np.vstack([covered, self.stars.xyz[:1]]), self._each * len(covered), prior.spacing
            )
            if before is None:
                return Size(stars, size.nodes, size.rows, size.entries)
            nodes = size.nodes
        else:
            split = refinement.detectability(prior, before.nodes) > region.thresholds(before.nodes, threshold)
            nodes = before.top_nodes + NODES_PER_SPLIT * before.nodes_each * np.count_nonzero(split)
        finer = before.threshold / threshold / region.coarseness(self.stars.xyz[members])
        shares = before.rows[members].clip(1e-9)
        rows = np.minimum(shares * finer**_ROW_POWER, 1)
        entries = before.entries[members] / shares * rows * finer**_ENTRY_POWER
        return Size(stars, nodes, self._each * float(rows.sum()), self._each * float(entries.sum()))


@dataclass(frozen=True)
class _StageBefore:
    threshold: float
    rows: Array  # each sampled star's share of a row of K
    entries: Array  # and of that row's entries in G
    nodes: Array  # the records of some of those that may be split
    nodes_each: int  # that each of them stands for
    top_nodes: int  # on the longest scale's level and above

    @classmethod
    def sampled(
        cls, prior: LatticePrior, sample: Measurements, stars: Shared[Measurements], start: Records
    ) -> "_StageBefore":
        team, found = stars.team, of_stars(start[STARS], sample.row, stars.team)[0]
        level = level_of(start[NODES], prior.spacing)
        nodes = start[NODES][(refinement.detectability(prior, start[NODES]) > 1) & (level > 0)]
        stride = 1 + team.total(len(nodes)) // SAMPLE
        some = nodes[indices_of(nodes["key"]) @ [1, 7919, 104729] % stride == 0]  # the same on any ranks
        some, top_nodes = (
            np.concatenate(team.allgather(some)),
            team.total(np.count_nonzero(level >= prior.top)),
        )
        return cls(float(start[THRESHOLD]), found["rows"], found["entries"], some, stride, top_nodes)
