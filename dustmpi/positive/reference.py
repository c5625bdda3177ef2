"""Reference solves, by which a positive map states its numerical error.

Around a few stars' sightlines the map is solved again: on finer lattices, with hardly a star merged, and
with no subdomains. It shares the map's model and its Gaussian approximation, and does not check those.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from dustmpi.linalg.sorting import sort_stars
from dustmpi.model import Measurements
from dustmpi.planning import Workload
from dustmpi.positive import gauss_newton
from dustmpi.positive.last_stage import error_records, settle
from dustmpi.positive.model import PositiveModel
from dustmpi.positive.prediction import Predictor, Solution
from dustmpi.positive.state import Records, node_records
from dustmpi.positive.subdomains import PaddedCore, Padding
from dustmpi.runtime import Shared, progress
from dustmpi.units import Array, distance_of

FINER = 8.0  # The threshold in the cones is 1 over this, even where memory has raised the map's.
_COARSER = 512.0  # the factor on the map's, outside them
_CONES = 3
_CHECKS = 64  # in each
_STARS = 4.0  # in each, over √N: cells shrink as N^−¼, and the angle that pads them too
_FEWEST_STARS = 200
_TOLERANCE = 0.05  # σ


@dataclass(frozen=True)
class References:
    axes: Array  # (cones, 3) unit vectors
    angles: Array  # (cones,), in radians
    checks: Array  # (M, 3): the stars nearest to the axes
    stars: float  # about how many the cones hold

    @classmethod
    def among(cls, sample: Array, total: int) -> "References":
        """For `total` stars, of which these positions are a fair sample."""
        directions = sample / distance_of(sample)[:, None]
        axes, share = directions[:_CONES], min(1.0, max(_STARS * math.sqrt(total), _FEWEST_STARS) / total)
        angles = np.arccos((axes @ directions.T).clip(-1, 1))
        nearest = np.argsort(angles, axis=1, kind="stable")[:, : math.ceil(share * len(sample))]
        checks = np.unique(nearest[:, : min(_CHECKS, 1 + nearest.shape[1] // 8)])
        widest = angles[np.arange(len(axes)), nearest[:, -1]]
        return cls(axes, widest, sample[checks], min(1.0, _CONES * share) * total)

    def gap(self, xyz: Array) -> Array:
        """How far (N, 3) positions lie outside all the cones, in pc."""
        distance = distance_of(xyz)
        angles = np.arccos((xyz @ self.axes.T / distance.clip(1e-30)[:, None]).clip(-1, 1))
        return distance * (angles - self.angles).min(axis=1).clip(0)

    def values(
        self,
        model: PositiveModel,
        stars: Shared[Measurements],
        start: Records,
        threshold: float,
        work: Workload,
    ) -> dict[str, Any]:
        """What the checks should hold, as run/total_error.py takes it. Collective."""
        prior, coarser = model.lattice_prior, _COARSER * threshold * FINER
        region = PaddedCore(self.gap, Padding(prior.spacing, 0.0), self.stars, len(stars), coarser)
        with progress.stage("reference solves", whole=True):
            members = sort_stars(model.sorting_kernel(stars), stars.keep(region.members(stars.own)))
            with region.stage(model, members, start, 1 / FINER, work.max_iterations) as stage:
                settle(stage, has_start=bool(start))
                gauss_newton.converge(stage, max(work.tolerance, _TOLERANCE))
                solution = Solution(node_records(stage.lattice, **vars(stage.nodes)), error_records(stage))
            predictor = Predictor(prior, stage.lattice, solution, members, std=True)
            fields = predictor.fields(self.checks, samples=False)
        return {
            "mean": [fields["mean"].tolist(), fields["extinction"].tolist()],
            "std": [fields["std"].tolist(), fields["extinction_std"].tolist()],
            "own_error": [0.0, 0.0],
        }
