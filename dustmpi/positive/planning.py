"""The plan of a positive map. Its solver and cells are fixed, which leaves the targets and the subdomains."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dustmpi.domain.core import BLEND, CROSSING, Core
from dustmpi.domain.partition import partition
from dustmpi.domain.targets import Checks, Points, Targets, Voxels, extent
from dustmpi.errors import DustError
from dustmpi.lattice.lattice import nodes_in_box, require_reach
from dustmpi.model import Kernel, Measurements, Observations
from dustmpi.model.white_noise import white_noise
from dustmpi.planning import Job, Method, Plan, Subdomain, Workload
from dustmpi.planning.outputs import MOST_VOXELS, USUAL_VOXELS, OutputOptions, choose_targets
from dustmpi.planning.survey import covering_all, some_rows, standing_for, stars_covered, surveyed
from dustmpi.positive.cost import SAMPLE, GaussNewtonSolver, cost_of
from dustmpi.positive.model import PositiveModel
from dustmpi.positive.spacing import LatticeChoice, touched_nodes
from dustmpi.runtime import Shared, petsc
from dustmpi.units import Array, distance_of

_CHECKS = 512  # stars, which measure what interpolation costs
_DISTANT_STARS_ABOVE = 1.15  # takes an eighth of the other stars: the share of a normal variable above this
_FEWEST_DISTANT_STARS = 2000
_SAVED_PER_STAR, _SAVED_PER_NODE = 60, 16  # numbers of 8 bytes


@dataclass(frozen=True, kw_only=True)
class PositivePlan(Plan):
    spacing: float  # of the lattice, pc
    total: int  # the stars in all

    def members(self, subdomain: int, stars: Shared[Measurements]) -> Array:
        return _members(self.subdomains[subdomain].core, stars.own, self.padding, self.total)

    @property
    def cell_record(self) -> dict[str, Any]:
        return {"cells": "grid", "cell_size": self.spacing, "covariance": "matrix-free"}

    @property
    def cell_description(self) -> str:
        return f"a lattice of {self.spacing:.3g} pc"


@dataclass(frozen=True)
class PositiveJob(Job):
    model: PositiveModel
    plan: PositivePlan

    def extra_disk_values(self) -> float:
        """The median and log_std in the map and its parts, and the checkpoints of the fit and the solves."""
        nodes = sum(subdomain.cost.cells for subdomain in self.plan.subdomains)
        return 5 * len(self.targets) + _SAVED_PER_STAR * len(self.stars) + _SAVED_PER_NODE * nodes


def refuse(*flags: str) -> None:
    """Any flags that only the Gaussian model has a use for, and a missing PETSc."""
    if flags:
        raise DustError(
            f"--positive always iterates on a grid, and does not go with {flags[0]}. Leave that out."
        )
    if not petsc.installed():
        raise DustError(f"--positive needs PETSc, and petsc4py is not installed. {petsc.INSTALL}")


def plan(
    model: PositiveModel,
    stars: Shared[Measurements],
    points: Array | None,
    method: Method,
    contents: OutputOptions,
) -> PositiveJob:
    """The extinction is always held: it costs little, and nothing else gives its error."""
    refuse(*["--spectrum"] * bool(contents.spectrum))
    sample, contents = surveyed(stars), replace(contents, integrated=True)

    def decide() -> tuple[Targets, PositivePlan]:
        lattices = LatticeChoice(sample.xyz, len(stars))
        spacing = lattices.spacing_for(model.prior.scales, method.cell_size or model.cell_size)
        kernel, stand_in = _gaussian_stand_in(model, sample, len(stars))
        targets = choose_targets(
            kernel, stand_in, points, contents, lambda _: _default_grid(sample, contents, spacing), spacing
        )
        require_reach(2 * np.abs(targets.sample(SAMPLE)).max(), spacing)
        workload = Workload.of(method, contents, integrated=True)
        chosen = _split(model, sample, len(stars), spacing, targets, workload, method.subdomains)
        if len(targets) > len(targets.find(Points) or ()):
            targets = Targets((*targets, Checks(stars_covered(sample.xyz, targets)[:_CHECKS])))
        return targets, chosen

    targets, chosen = stars.team.on_root(decide)
    return PositiveJob(model, stars, contents, covering_all(targets, stars), chosen)


def _members(core: Core, stars: Measurements, padding: float, total: int) -> Array:
    """The indices of the stars near a core or behind it, and of a thin sample of all the others.

    The long scales reach across the whole field, and that sample is enough to pin them.
    """
    near = (core.distance_to(stars.xyz) <= padding) | core.crossed_by(stars.xyz, CROSSING * padding)
    sampled = white_noise(stars.row, 0, "distant stars", range(1))[:, 0] > _DISTANT_STARS_ABOVE
    return np.flatnonzero(near | sampled | (total <= _FEWEST_DISTANT_STARS))


def _split(
    model: PositiveModel,
    sample: Measurements,
    total: int,
    spacing: float,
    targets: Targets,
    workload: Workload,
    count: int | None,
) -> PositivePlan:
    solver, padding = GaussNewtonSolver(), model.prior.kernel.support
    sample, target_sample = some_rows(sample, SAMPLE), targets.sample(SAMPLE)
    # Voxels fill their box, and so as a rule need more nodes than other targets.
    grid = targets.find(Voxels)
    widest = Targets((grid,)).sample(SAMPLE) if grid else target_sample
    subdomains = []
    for core in partition(sample.xyz, count or 1 + total // solver.most_stars, padding):
        members = sample.select(_members(core, sample, padding, total))
        stars = round(len(members) * total / len(sample))
        its_targets = len(targets) * float(np.mean(core.distance_to(target_sample) <= BLEND * padding))
        near = widest[core.distance_to(widest) <= BLEND * padding]
        target_nodes = (nodes_in_box if grid else touched_nodes)(near, spacing) if len(near) else 0
        cost = cost_of(members, stars, spacing, its_targets, target_nodes, workload.samples)
        subdomains.append(Subdomain(core, stars, its_targets, cost))
    reason = "the positive model is a series of iterative solves, on a lattice that holds its finest scale"
    return PositivePlan(
        solver=solver,
        workload=workload,
        subdomains=tuple(subdomains),
        padding=padding,
        reason=reason,
        spacing=spacing,
        total=total,
    )


def _default_grid(stars: Measurements, contents: OutputOptions, spacing: float) -> Voxels:
    """Voxels on the nodes, or on some of them."""
    (lower, upper), multiple, most = extent(stars.xyz, contents.bounds), 1, MOST_VOXELS
    while np.prod((upper - lower) / (multiple * spacing) + 1) > most:
        multiple, most = multiple + 1 + multiple // 16, USUAL_VOXELS
    return Voxels.covering(stars.xyz, multiple * spacing, contents.bounds)


def _gaussian_stand_in(model: PositiveModel, stars: Measurements, total: int) -> tuple[Kernel, Observations]:
    """A Gaussian process with about as much fine structure, by which a sky grid's resolution is chosen."""
    distance, likelihood = distance_of(stars.xyz), model.likelihood
    density = max(likelihood.residual(stars, 0.0).mean() / distance.mean(), 1e-7)
    noise = likelihood.noise(
        stars, 0.0 if stars.distance_error is None else (density * stars.distance_error) ** 2
    )
    kernel = Kernel(model.prior.kernel.scale_length, density**2 * sum(model.prior.log_variances))
    sample = Observations(stars.xyz, likelihood.residual(stars, density * distance), noise.total, stars.row)
    return kernel, standing_for(sample, total)
