"""Everything that is decided before the first subdomain is solved."""

from dataclasses import dataclass

from dustmpi.cells.grid import GridKind
from dustmpi.cells.sightline import quick_variance
from dustmpi.domain.targets import Checks, Targets
from dustmpi.model.observations import Model, Observations, Stars
from dustmpi.planning.checks import CheckPlan, plan_checks
from dustmpi.planning.options import Method
from dustmpi.planning.outputs import OutputOptions, choose_targets
from dustmpi.planning.plan import Plan, Planner
from dustmpi.runtime.ranks import Team
from dustmpi.units import Array, distance_of


@dataclass(frozen=True)
class Job:
    model: Model
    stars: Observations
    contents: OutputOptions
    targets: Targets
    plan: Plan
    checks: CheckPlan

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
        kernel, stars = model.prior.kernel, model.observe(catalog)

        def decide() -> tuple[Targets, Plan, CheckPlan]:
            planner = Planner(kernel, stars, method, contents)
            targets = choose_targets(
                kernel, stars, points, contents, planner.usual_size(GridKind), planner.plan
            )
            plan = planner.plan(targets)
            checks = plan_checks(kernel, stars.xyz, targets, plan)
            if len(checks.xyz):
                targets = Targets((*targets, Checks(checks.xyz)))
            return targets, plan, checks

        # One rank decides, since hosts of different kinds might round a close choice differently.
        return cls(model, stars, contents, *team.on_root(decide))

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

    def members(self, subdomain: int) -> Array:
        """The indices of the stars that a subdomain is solved with."""
        return self.plan.subdomains[subdomain].core.members(self.stars.xyz, self.plan.padding)

    def below_noise_floor(self) -> Array:
        """Which stars have errors so small that the plan must raise them."""
        floor = self.plan.cells.noise_floor(self.model.prior.kernel, distance_of(self.stars.xyz))
        return self.stars.noise < floor
