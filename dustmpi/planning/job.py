"""Everything that is decided before the first subdomain is solved."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dustmpi.catalog.stars import AnyCatalog
from dustmpi.domain.targets import Checks, Targets
from dustmpi.gaussian.cells.grid import GridKind
from dustmpi.gaussian.cells.sightline import quick_variance
from dustmpi.gaussian.checks import CheckPlan, plan_checks
from dustmpi.gaussian.planner import Plan, Planner
from dustmpi.model.observations import Model, Observations, Stars, numbered
from dustmpi.planning.options import Method
from dustmpi.planning.outputs import OutputOptions, choose_targets
from dustmpi.planning.survey import Survey, covering_all, standing_for
from dustmpi.runtime.ranks import Team
from dustmpi.runtime.shared import Shared
from dustmpi.units import Array, distance_of


@dataclass(frozen=True)
class Job:
    model: Model
    stars: Shared[Observations]  # numbered
    contents: OutputOptions
    targets: Targets
    plan: Plan
    checks: CheckPlan
    raised_errors: int = 0  # the stars whose errors are so small that the plan must raise them

    @classmethod
    def prepare(
        cls,
        catalog: AnyCatalog,
        model: Model,
        points: Array | None,
        method: Method,
        contents: OutputOptions,
        team: Team,
    ) -> "Job":
        """Plan a solve. Collective. `points`, (M, 3), stands for the table that `contents` names."""
        kernel, stars = model.prior.kernel, Shared.of(catalog, team).map(model.observe)
        survey = Survey.of(kernel, stars)

        def decide() -> tuple[Targets, Plan, CheckPlan]:
            planner = Planner(kernel, survey, method, contents)
            stand_in = standing_for(survey.sample, survey.count)
            targets = choose_targets(
                kernel, stand_in, points, contents, planner.usual_size(GridKind), planner.plan
            )
            plan = planner.plan(targets)
            checks = plan_checks(kernel, survey.sample.xyz, targets, plan, survey.count)
            if len(checks.xyz):
                targets = Targets((*targets, Checks(checks.xyz)))
            return targets, plan, checks

        # One rank decides, since hosts of different kinds might round a close choice differently.
        targets, plan, checks = team.on_root(decide)
        floor = plan.cells.noise_floor(kernel, distance_of(stars.own.xyz))
        raised = sum(team.allgather(int(np.count_nonzero(stars.own.noise < floor))))
        targets = covering_all(targets, stars)
        return cls(model, numbered(stars), contents, targets, plan, checks, raised)

    @property
    def support(self) -> float:
        """How far the kernel reaches, in pc, and so how far predictions are blended."""
        return self.model.prior.kernel.support

    @property
    def has_reference(self) -> bool:
        """Whether small exact solves can say how far the map is from the exact posterior."""
        return not self.model.outliers.fraction

    def remarks(self, catalog: Stars) -> list[str]:
        """What `dustmpi plan` says beneath the model."""
        return [f"(the paper's quick estimate of θ is {quick_variance(catalog, self.plan.cells.size):.3g})"]

    def extra_disk_values(self) -> float:
        """How many numbers a run stores beyond the usual fields and checkpoints."""
        return 3 * len(self.stars) * bool(self.model.outliers.fraction)

    def with_stars(self, stars: Observations) -> Self:
        """The same plan for other stars, which every rank has whole. Collective."""
        return replace(self, stars=numbered(Shared.of(stars, self.stars.team)))

    def members(self, subdomain: int) -> Array:
        """The places, among this rank's stars, of those that a subdomain is solved with. Collective."""
        core = self.plan.subdomains[subdomain].core
        return core.members(self.stars.own.xyz, self.plan.padding, team=self.stars.team)
