"""Everything that is settled before the first subdomain is solved."""

from dataclasses import dataclass

from dustmpi.domain.targets import Grid, Targets, voxel_for
from dustmpi.model.observations import Model, Observations, Stars
from dustmpi.model.prior import Prior
from dustmpi.planning.options import Method, OutputOptions
from dustmpi.planning.plan import Plan, cell_size_for, make_plan
from dustmpi.runtime.ranks import Team
from dustmpi.units import Array

# The default grid is the finest that is soon done. It passes the usual count only to resolve λ.
_FEWEST_VOXELS, _USUAL_VOXELS, _MOST_VOXELS = 40_000, 200_000, 1_000_000
_VOXEL_IN_CELLS = 4  # of a grid's default spacing, λ/15


@dataclass(frozen=True)
class Job:
    prior: Prior
    stars: Observations
    targets: Targets
    method: Method
    contents: OutputOptions
    plan: Plan

    @classmethod
    def prepare(
        cls,
        catalog: Stars,
        model: Model,
        points: Array | None,
        method: Method,
        contents: OutputOptions,
        team: Team,
    ) -> "Job":
        """Plan a solve. Collective. `points`, (M, 3), stands for the table that `contents` names."""
        prior, stars = model.prior, model.observe(catalog)

        def planned(voxel: float | None) -> "Job":
            targets = Targets(points, Grid.covering(stars.xyz, voxel, contents.bounds) if voxel else None)
            # One rank plans, since hosts of different kinds might round a close choice differently.
            plan = team.on_root(lambda: make_plan(prior, stars, targets, method, contents))
            return cls(prior, stars, targets, method, contents, plan)

        if contents.voxel or (points is not None and not contents.bounds):
            return planned(contents.voxel)
        field = stars.xyz, contents.bounds, cell_size_for("grid", method, prior, stars.xyz)
        coarsest = voxel_for(_FEWEST_VOXELS, *field)
        coarse = planned(coarsest)
        affordable = min(
            max(len(coarse.targets) * coarse.plan.affordable_growth, _FEWEST_VOXELS), _MOST_VOXELS
        )
        enough = min(voxel_for(_USUAL_VOXELS, *field), _VOXEL_IN_CELLS * field[-1])
        voxel = max(voxel_for(affordable, *field), enough)
        return coarse if voxel == coarsest else planned(voxel)
