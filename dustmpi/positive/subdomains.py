"""Which stars and nodes a subdomain is solved with. Its core is a cone, so it holds whole sightlines."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from dustmpi.lattice.keys import indices_of
from dustmpi.model import Measurements
from dustmpi.model.white_noise import white_noise
from dustmpi.positive import refinement
from dustmpi.positive.merging import most_lost
from dustmpi.positive.model import PositiveModel
from dustmpi.positive.stage import Stage
from dustmpi.positive.state import NODES, Records
from dustmpi.runtime import Shared
from dustmpi.units import Array, distance_of

_FEWEST_DISTANT_STARS = 250_000
_DISTANT_SHARE = 0.5  # of as many stars as a core has


@dataclass(frozen=True)
class Padding:
    """The λ of the fine scales. Cells grow with the distance, and so does this."""

    length: float  # pc, near the Sun
    angle: float  # radians, farther out

    def at(self, xyz: Array) -> Array:
        return np.maximum(self.length, self.angle * distance_of(xyz))


@dataclass(frozen=True)
class PaddedCore:
    gap: Callable[[Array], Array]  # how far (N, 3) positions lie outside the core, in pc
    padding: Padding
    stars: float  # about how many the core holds
    total: int  # and the catalogue
    coarser: float = 256.0  # the factor on the threshold beyond the padding: about two levels

    def covers(self, xyz: Array) -> Array:
        return self.gap(xyz) <= self.padding.at(xyz)

    def members(self, stars: Measurements) -> Array:
        """The indices of the stars that it covers and of the others, which a large catalogue thins out.

        Those are merged coarsely. They hold the long scales, and the dust at the Sun that every ray shares.
        """
        share = min(1.0, max(_DISTANT_SHARE * self.stars, _FEWEST_DISTANT_STARS) / self.total)
        sampled = white_noise(stars.row, 0, "distant stars", range(1))[:, 0] < ndtri(share)
        return np.flatnonzero(self.covers(stars.xyz) | sampled)

    def coarseness(self, xyz: Array, margin: Array | float = 0.0) -> Array:
        """The factor on the threshold, at (N, 3) positions."""
        return np.where(self.gap(xyz) <= self.padding.at(xyz) + margin, 1, self.coarser)

    def thresholds(self, nodes: Array, threshold: float) -> Array:
        """That of each of some nodes' records."""
        xyz = indices_of(nodes["key"]) * nodes["spacing"][:, None]
        return threshold * self.coarseness(xyz, nodes["spacing"])

    def stage(
        self,
        model: PositiveModel,
        members: Shared[Measurements],
        start: Records,
        threshold: float,
        max_iterations: int,
        saved: Records | None = None,
    ) -> Stage:
        """The last, after those that left the `start`. It may resume from what it `saved`. Collective."""
        prior, lost = model.lattice_prior, most_lost(self.total, threshold)
        if prior.cell_size:
            wanted = refinement.first_nodes(prior, members.own.select(self.covers(members.own.xyz)))
            around_all = refinement.first_nodes(prior, members.own, prior.top)
            wanted = [np.append(*both) for both in zip(wanted, around_all, strict=True)]
        else:
            wanted = refinement.refined(prior, start[NODES], self.thresholds(start[NODES], threshold))
        return Stage(
            model, members, wanted, saved or start, lambda xyz: lost * self.coarseness(xyz), max_iterations
        )
