"""The plan of a positive map. Its solver and cells are fixed, which leaves the targets and the subdomains."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dustmpi.domain.core import BLEND, CROSSING, Core
from dustmpi.domain.partition import partition
from dustmpi.domain.targets import Checks, Points, Targets, Voxels, extent
from dustmpi.errors import DustError
from dustmpi.lattice.lattice import nodes_in_box, require_reach
from dustmpi.model.distance_errors import possible_positions
from dustmpi.model.kernel import Kernel
from dustmpi.model.observations import Measurements, Observations
from dustmpi.model.white_noise import white_noise
from dustmpi.planning.checks import stars_covered
from dustmpi.planning.cost import Estimate, Workload
from dustmpi.planning.job import Job
from dustmpi.planning.options import Method
from dustmpi.planning.outputs import MOST_VOXELS, USUAL_VOXELS, OutputOptions, choose_targets
from dustmpi.planning.plan import Plan, Subdomain
from dustmpi.planning.survey import covering_all, fair_sample, standing_for, surveyed
from dustmpi.positive.cost import GaussNewtonSolver, price
from dustmpi.positive.integrals import integration_work
from dustmpi.positive.model import PositiveModel
from dustmpi.positive.spacing import LatticeChoice, touched_nodes
from dustmpi.runtime import limits, petsc
from dustmpi.runtime.shared import Shared
from dustmpi.units import Array, distance_of

_SAMPLE = 20_000  # stars, and targets, from which the subdomains are cut and priced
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
            kernel,
            stand_in,
            points,
            contents,
            lambda _: _default_grid(sample.xyz, contents.bounds, spacing),
            spacing,
        )
        require_reach(2 * np.abs(targets.sample(_SAMPLE)).max(), spacing)
        workload = Workload.of(method, contents, integrated=True)
        chosen = _split(model, sample, len(stars), spacing, targets, workload, method.subdomains)
        if len(targets) > len(targets.find(Points) or ()):
            targets = Targets((*targets, Checks(stars_covered(sample.xyz, targets)[:_CHECKS])))
        return targets, chosen

    targets, chosen = stars.team.on_root(decide)
    return PositiveJob(model, stars, contents, covering_all(targets, stars), chosen)


def cost_of(
    sample: Measurements,
    count: int,
    spacing: float,
    targets: float = 0,
    target_nodes: float = 0,
    samples: int = 0,
) -> Estimate:
    """Of a solve for `count` stars, of which these are a sample."""
    sample = sample.select(fair_sample(np.arange(len(sample)), _SAMPLE))
    nodes = touched_nodes(possible_positions(sample)[0][-1], spacing)  # with the stars at their farthest
    limits.require(
        nodes, limits.CELLS, "nodes in a subdomain", "Raise --cell-size or the finest of --scales."
    )
    return price(count, nodes, integration_work(sample, count, spacing), targets, target_nodes, samples)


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
    sample, target_sample = (
        sample.select(fair_sample(np.arange(len(sample)), _SAMPLE)),
        targets.sample(_SAMPLE),
    )
    # Voxels fill their box, and so as a rule need more nodes than other targets.
    grid = targets.find(Voxels)
    widest, count_nodes = (
        (Targets((grid,)).sample(_SAMPLE), nodes_in_box) if grid else (target_sample, touched_nodes)
    )
    subdomains = []
    for core in partition(sample.xyz, count or 1 + total // solver.most_stars, padding):
        members = sample.select(_members(core, sample, padding, total))
        stars = round(len(members) * total / len(sample))
        its_targets = len(targets) * float(np.mean(core.distance_to(target_sample) <= BLEND * padding))
        near = widest[core.distance_to(widest) <= BLEND * padding]
        cost = cost_of(
            members,
            stars,
            spacing,
            its_targets,
            count_nodes(near, spacing) if len(near) else 0,
            workload.samples,
        )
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


def _default_grid(stars: Array, bounds: tuple[float, ...] | None, spacing: float) -> Voxels:
    """Voxels on the nodes, or on some of them."""
    lower, upper = extent(stars, bounds)
    multiple = 1
    while np.prod((upper - lower) / (multiple * spacing) + 1) > (
        USUAL_VOXELS if multiple > 1 else MOST_VOXELS
    ):
        multiple += 1 + multiple // 16
    return Voxels.covering(stars, multiple * spacing, bounds)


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
