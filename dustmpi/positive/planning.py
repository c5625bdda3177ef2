"""The plan of a positive map: how far its lattices are refined, its subdomains, and its targets."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dustmpi.domain.cone import Cone, cones
from dustmpi.domain.core import BLEND
from dustmpi.domain.targets import Checks, Levels, Targets
from dustmpi.errors import DustError
from dustmpi.lattice.lattice import require_reach
from dustmpi.lattice.nested import NestedLattice
from dustmpi.maps.caveats import plan_warnings
from dustmpi.model import Measurements
from dustmpi.planning import Job, Method, Plan, Start, Subdomain, Workload
from dustmpi.planning.outputs import OutputOptions
from dustmpi.planning.survey import covering_all, some_rows, stars_covered, surveyed
from dustmpi.positive import refinement
from dustmpi.positive.census import SAMPLE, Census
from dustmpi.positive.cost import GaussNewtonSolver, refuse_too_fine, spare_bytes
from dustmpi.positive.model import PositiveModel
from dustmpi.positive.outputs import box_of, covering_nodes, targets_for
from dustmpi.positive.reference import FINER, References
from dustmpi.positive.state import NODES
from dustmpi.positive.subdomains import PaddedCore, Padding
from dustmpi.runtime import Machine, Shared, petsc
from dustmpi.units import Array, distance_of

_CHECKS = 512  # stars, which measure what the grids' interpolation costs
_SAVED_PER_STAR, _SAVED_PER_NODE = 12, 40  # numbers of 8 bytes
_MOST_POWER = 40
_USUAL_TARGETS = 300_000
_SPARE = 0.1  # of the memory, since the nodes are counted only roughly until the threshold is chosen
_NEGLIGIBLE = 0.03  # Lattices that take only this much of it are not made coarser still.


@dataclass(frozen=True, kw_only=True)
class PositivePlan(Plan):
    lattice: NestedLattice  # the map's, whole on each rank
    is_uniform: bool
    threshold: float  # of refinement.py, and for merging
    angle: float  # of the padding, beyond its length
    total: int  # the stars in all

    def padded(self, subdomain: int) -> PaddedCore:
        core, padding = self.subdomains[subdomain].core, Padding(self.padding, self.angle)
        return PaddedCore(core.distance_to, padding, self.total / len(self.subdomains), self.total)

    def members(self, subdomain: int, stars: Shared[Measurements]) -> Array:
        return self.padded(subdomain).members(stars.own)

    @property
    def cell_record(self) -> dict[str, Any]:
        cells = "grid" if self.is_uniform else "nested"
        return {"cells": cells, "cell_size": self.lattice.finest, "covariance": "matrix-free"}

    @property
    def cell_description(self) -> str:
        if self.is_uniform:
            return f"a lattice of {self.lattice.spacing:.3g} pc"
        return f"nested lattices of {len(self.lattice):,} nodes, down to {self.lattice.finest:.3g} pc"


@dataclass(frozen=True)
class PositiveJob(Job):
    model: PositiveModel
    plan: PositivePlan
    references: References
    distance_error: float | None  # the median, over the distance

    @property
    def record(self) -> dict[str, Any]:
        threshold = None if self.plan.is_uniform else self.plan.threshold
        return {
            "refinement_threshold": threshold,
            "padding_angle": self.plan.angle,
            "relative_distance_error": self.distance_error,
        }

    def reference_values(self) -> dict[str, Any] | None:
        return self.references.values(
            self.model, self.stars, self.start, self.plan.threshold, self.plan.workload
        )

    def reference_cost(self, ranks: int) -> tuple[float, float]:
        share = min(1.0, math.sqrt(FINER) * self.references.stars / len(self.stars))
        return share * self.plan.seconds / ranks, 0.0

    def warnings(self) -> list[str]:
        return plan_warnings(self.record)

    def extra_disk_values(self) -> float:
        """The median and log_std in the map and its parts, and the checkpoints of the stages."""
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
    start: Start,
    machine: Machine,
) -> PositiveJob:
    """The extinction is always held: it costs little, and nothing else gives its error."""
    refuse(*["--spectrum"] * bool(contents.spectrum))
    model = replace(model, cell_size=method.cell_size or model.cell_size)
    team, prior, total, solver = stars.team, model.lattice_prior, len(stars), GaussNewtonSolver()
    surveyed_stars, contents = surveyed(stars), replace(contents, integrated=True)
    if prior.cell_size:
        refuse_too_fine(surveyed_stars.xyz, total, prior.spacing)
    census = Census(prior, some_rows(surveyed_stars, SAMPLE), stars, start)
    count, padding = method.subdomains or 1 + total // solver.most_stars, census.padding

    def decide() -> tuple[list[PaddedCore], list[Cone], float, Targets]:
        """On one rank, since hosts of different kinds might round a close choice differently."""
        cores = cones(census.stars.xyz, census.work, count)
        regions = [PaddedCore(core.distance_to, padding, total / count, total) for core in cores]
        threshold = 1.0 if prior.cell_size else _affordable_threshold(census, regions, contents, machine)
        nodes = round(sum(census.size(region, threshold).nodes for region in regions))
        return regions, cores, threshold, targets_for(prior, surveyed_stars.xyz, nodes, points, contents)

    regions, cores, threshold, targets = team.on_root(decide)
    sizes = team.on_root(lambda: [census.size(region, threshold) for region in regions])
    require_reach(2 * np.abs(target_sample := targets.sample(SAMPLE)).max(), prior.spacing)
    box = box_of(targets, surveyed_stars.xyz, contents)
    if prior.cell_size:
        wanted = refinement.first_nodes(prior, stars.own)
    else:
        wanted = refinement.refined(prior, start[NODES], threshold)
    solved = NestedLattice.around(prior.spacing, wanted, team)
    lattice = solved.with_nodes(covering_nodes(prior, targets, box)).whole()
    if count == 1 and threshold == 1:  # otherwise the count that chose the threshold stands
        sizes = [replace(sizes[0], nodes=len(solved))]

    subdomains = []
    for core, size in zip(cores, sizes, strict=True):
        share = float(np.mean(core.distance_to(target_sample) <= BLEND * model.prior.kernel.support))
        its_targets = share * (len(targets) + len(lattice) * (box is not None))
        cost = size.cost(its_targets, size.nodes + share * (len(lattice) - len(solved)), contents.samples)
        subdomains.append(Subdomain(core, round(size.stars), its_targets, cost))
    chosen = PositivePlan(
        solver=solver,
        workload=Workload.of(method, contents, integrated=True),
        subdomains=tuple(subdomains),
        padding=padding.length,
        reason="the positive model is a series of iterative solves, on lattices that follow the stars",
        lattice=lattice,
        is_uniform=bool(prior.cell_size),
        threshold=threshold,
        angle=padding.angle,
        total=total,
    )
    references = References.among(census.stars.xyz, total)
    checks = np.vstack(
        [references.checks, stars_covered(surveyed_stars.xyz, targets)[: _CHECKS * (box is not None)]]
    )
    levels = [] if box is None else [Levels(lattice, *box, prior.height, prior.variance, prior.is_nested)]
    targets = covering_all(Targets((*targets, *levels, Checks(checks))), stars)
    errors = census.stars.distance_error
    relative = None if errors is None else float(np.median(errors / distance_of(census.stars.xyz)))
    return PositiveJob(model, stars, contents, targets, chosen, references, relative, start=start)


def _affordable_threshold(
    census: Census, regions: list[PaddedCore], contents: OutputOptions, machine: Machine
) -> float:
    """1, or else the least power of √2 at which each subdomain fits in the memory of all the ranks."""

    def spare(threshold: float) -> float:
        """A share of the memory."""
        sizes = (census.size(region, threshold) for region in regions)
        costs = (size.cost(_USUAL_TARGETS / len(regions), size.nodes, contents.samples) for size in sizes)
        return min(spare_bytes(cost, regions[0].total, machine) for cost in costs) / machine.memory

    thresholds = [round(2 ** (power / 2), 2) for power in range(_MOST_POWER)]
    wanted = min(_SPARE, spare(thresholds[-1]) - _NEGLIGIBLE)
    return next(threshold for threshold in thresholds if spare(threshold) >= wanted)
