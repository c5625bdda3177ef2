"""The job of a Gaussian map: its targets, its plan, and the checks of its total error."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dustmpi.domain.targets import Checks, Sky, Target, Targets, Voxels, extent
from dustmpi.gaussian.accuracy import Survey
from dustmpi.gaussian.cells.grid import GridKind
from dustmpi.gaussian.cells.sightline import quick_variance
from dustmpi.gaussian.checks import CheckPlan, plan_checks, reference_values
from dustmpi.gaussian.model import GaussianModel
from dustmpi.gaussian.options import GaussianMethod
from dustmpi.gaussian.pricing import GaussianPlan, Planner
from dustmpi.model import Measurements
from dustmpi.model.line_integrals import JITTER
from dustmpi.planning import Job, Plan, Start
from dustmpi.planning.outputs import MOST_VOXELS, USUAL_VOXELS, OutputOptions, choose_targets
from dustmpi.planning.sky_choice import default_sky, requested_sky
from dustmpi.planning.survey import MOST_SURVEYED, covering_all, standing_for
from dustmpi.runtime import Machine, Shared
from dustmpi.runtime.progress import counted
from dustmpi.units import Array, distance_of

# The default grid is the finest that is soon done.
_FEWEST_VOXELS = 40_000
_VOXEL_IN_SPACINGS = 4  # of grid cells, for a voxel that resolves the kernel
_QUICK_SECONDS = 16.0  # on one core


@dataclass(frozen=True)
class GaussianJob(Job):
    model: GaussianModel
    plan: GaussianPlan
    checks: CheckPlan

    def reference_values(self) -> dict[str, Any] | None:
        return (
            reference_values(self.checks, self.model, self.stars)
            if self.model.likelihood.is_gaussian
            else None
        )

    def reference_cost(self, ranks: int) -> tuple[float, float]:
        return self.checks.seconds / max(min(ranks, len(self.checks.clusters)), 1), self.checks.bytes

    def remarks(self) -> list[str]:
        variance = quick_variance(self.stars.sample(MOST_SURVEYED), self.plan.cells.size)
        return [f"(the paper's quick estimate of θ is {variance:.3g})"]

    def warnings(self) -> list[str]:
        return [
            f"the errors of {counted(self.raised_errors, 'star')} are raised to {math.sqrt(JITTER):.2g} of "
            "the prior's spread along the sightline, as continuous sightlines resolve no less. Add a "
            "--scatter, or use --cells sightline to keep them."
        ] * bool(self.raised_errors)


def plan(
    model: GaussianModel,
    stars: Shared[Measurements],
    points: Array | None,
    method: GaussianMethod,
    contents: OutputOptions,
    start: Start | None = None,
    machine: Machine | None = None,
) -> GaussianJob:
    """The same stars give the same plan on every machine."""
    kernel, survey = model.prior.kernel, Survey.of(model, stars)

    def decide() -> tuple[Targets, GaussianPlan, CheckPlan]:
        planner, xyz = Planner(kernel, survey, method, contents), survey.sample.xyz

        def default_grid(asked: list[Target]) -> Voxels:
            spacing = planner.usual_size(GridKind)
            return _default_grid(
                xyz, contents.bounds, spacing, lambda grid: planner.plan(Targets((*asked, grid)))
            )

        def sky(grid: Voxels | None) -> Sky | None:
            sample = standing_for(survey.sample, survey.count)
            if grid is None:
                return requested_sky(kernel, sample, contents.nside, contents.shell)
            return default_sky(kernel, sample, grid, integrated=contents.integrated)

        targets = choose_targets(xyz, points, contents, default_grid, sky)
        chosen = planner.plan(targets)
        checks = plan_checks(kernel, xyz, targets, chosen, survey.count)
        return Targets((*targets, Checks(checks.xyz))) if len(checks.xyz) else targets, chosen, checks

    # One rank decides, since hosts of different kinds might round a close choice differently.
    targets, chosen, checks = stars.team.on_root(decide)
    floor = chosen.cells.noise_floor(kernel, distance_of(stars.own.xyz))
    raised = stars.team.total(np.count_nonzero(model.observe(stars.own).noise < floor) if floor.any() else 0)
    return GaussianJob(
        model, stars, contents, covering_all(targets, stars), chosen, checks, raised_errors=int(raised)
    )


def _default_grid(
    stars: Array, bounds: tuple[float, ...] | None, spacing: float, price: Callable[[Voxels], Plan]
) -> Voxels:
    def least_voxel(count: float) -> float:
        return _least_voxel(count, stars, bounds, spacing)

    coarse = Voxels.covering(stars, least_voxel(_FEWEST_VOXELS), bounds)
    affordable = np.clip(len(coarse) * _affordable_growth(price(coarse)), _FEWEST_VOXELS, MOST_VOXELS)
    enough = min(least_voxel(USUAL_VOXELS), _VOXEL_IN_SPACINGS * spacing)
    return Voxels.covering(stars, max(least_voxel(affordable), enough), bounds)


def _affordable_growth(price: Plan) -> float:
    """The factor by which the targets may grow and leave the run quick, or at most twice its set-up."""
    set_up = price.seconds - price.target_seconds
    return max(_QUICK_SECONDS - set_up, set_up) / price.target_seconds


def _least_voxel(count: float, stars: Array, bounds: tuple[float, ...] | None, spacing: float) -> float:
    """The least voxel for a grid of at most `count`. As a multiple of `spacing`, it allows an FFT."""
    lower, upper = extent(stars, bounds)
    ladder = spacing * np.append([1 / 4, 1 / 2], np.unique(np.rint(np.geomspace(1, 1e9, 400))))
    return float(next((v for v in ladder if np.prod((upper - lower) / v + 1) <= count), ladder[-1]))
