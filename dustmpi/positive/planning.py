"""The plan of a positive map. Its solver and cells are fixed, which leaves the targets and the subdomains."""

from dataclasses import dataclass, replace

import numpy as np

from dustmpi.catalog.stars import AnyCatalog
from dustmpi.domain.core import BLEND, CROSSING, Core
from dustmpi.domain.partition import partition
from dustmpi.domain.targets import Checks, Points, Target, Targets, Voxels, extent
from dustmpi.errors import DustError
from dustmpi.gaussian.cells.grid import GridKind
from dustmpi.gaussian.checks import CheckPlan, plan_checks
from dustmpi.gaussian.planner import Plan, Subdomain
from dustmpi.model.kernel import Kernel
from dustmpi.model.lognormal import PositiveModel, UncertainStars
from dustmpi.model.observations import Observations, Stars, numbered
from dustmpi.planning.cost import Workload
from dustmpi.planning.job import Job
from dustmpi.planning.options import Method
from dustmpi.planning.outputs import OutputOptions
from dustmpi.planning.sky_choice import default_sky, requested_sky
from dustmpi.planning.survey import covering_all, fair_sample, standing_for, surveyed
from dustmpi.positive.cost import PositiveKind
from dustmpi.positive.covariance import white_noise
from dustmpi.positive.integrals import integration_work
from dustmpi.positive.linearised import require_petsc
from dustmpi.positive.prediction import nodes_in_box
from dustmpi.positive.spacing import LatticeChoice, touched_nodes
from dustmpi.positive.state import Start
from dustmpi.runtime import limits, rates
from dustmpi.runtime.ranks import Team
from dustmpi.runtime.shared import Shared
from dustmpi.units import Array, distance_of

_MOST_VOXELS_AT_NODES = 1_000_000  # a default grid is the lattice itself, if that has no more
_USUAL_VOXELS = 200_000
_SAMPLE = 20_000  # stars, and targets, from which the subdomains are cut and priced
_DISTANT_STARS_ABOVE = 1.15  # takes an eighth of the other stars: the share of a normal variable above this
_FEWEST_DISTANT_STARS = 2000
_SAVED_PER_STAR, _SAVED_PER_NODE = 60, 16  # numbers of 8 bytes


@dataclass(frozen=True)
class PositiveJob(Job):
    model: PositiveModel  # type: ignore[assignment]
    stars: Shared[UncertainStars]
    start: Start | None = None  # where the fit left off

    @classmethod
    def prepare(  # type: ignore[override]
        cls,
        catalog: AnyCatalog,
        model: PositiveModel,
        points: Array | None,
        method: Method,
        contents: OutputOptions,
        team: Team,
    ) -> "PositiveJob":
        """Collective. The extinction is always held: it costs little, and nothing else gives its error."""
        check_method(method, contents)
        stars = Shared.of(catalog, team).map(model.observe)
        sample, count = surveyed(stars), len(stars)
        contents = replace(contents, integrated=True)

        def decide() -> tuple[Targets, Plan, CheckPlan]:
            lattices = LatticeChoice(sample.xyz, count)
            cells = GridKind(lattices.spacing_for(model.prior.scales, method.cell_size or model.cell_size))
            targets = _choose_targets(model, sample, count, points, contents, cells.size)
            cells.check_reach(2 * max(np.abs(sample.xyz).max(), np.abs(targets.sample(_SAMPLE)).max()))
            plan = _plan(model, sample, count, cells, targets, method, contents)
            checks: Array = np.empty((0, 3))
            if len(targets) > len(targets.find(Points) or ()):  # they measure what interpolation costs
                checks = plan_checks(model.prior.kernel, sample.xyz, targets, plan, count).xyz
                targets = Targets((*targets, Checks(checks)))
            return targets, plan, CheckPlan(checks, (), 0)

        targets, plan, checks = team.on_root(decide)
        return cls(model, numbered(stars), contents, covering_all(targets, stars), plan, checks)

    @property
    def has_reference(self) -> bool:
        return False

    def remarks(self, catalog: Stars) -> list[str]:
        return []

    def extra_disk_values(self) -> float:
        """The median and log_std in the map and its parts, and the checkpoints of the fit and the solves."""
        nodes = sum(subdomain.cost.cells for subdomain in self.plan.subdomains)
        return 5 * len(self.targets) + _SAVED_PER_STAR * len(self.stars) + _SAVED_PER_NODE * nodes

    def starting_from(self, start: Start) -> "PositiveJob":
        return replace(self, start=start)

    def members(self, subdomain: int) -> Array:
        core = self.plan.subdomains[subdomain].core
        return _members(core, self.stars.own, self.plan.padding, len(self.stars))


def check_method(method: Method, contents: OutputOptions | None = None) -> None:
    """Refuse what only the Gaussian model can do."""
    refused = {
        f"--cells {method.cells}": method.cells not in ("auto", GridKind.name),
        f"--solver {method.solver}": method.solver not in ("auto", PositiveKind.name),
        "--covariance assembled": method.covariance == "assembled",
        "--deflate": method.deflate > 0,
        "--spectrum": contents is not None and contents.spectrum > 0,
    }
    if words := next((words for words, given in refused.items() if given), None):
        raise DustError(
            f"--positive always iterates on a grid, and does not go with {words}. Leave that out."
        )
    require_petsc()


def fit_bytes(stars: UncertainStars, spacing: float, ranks: int) -> float:
    """The memory that each rank needs to fit the model to these stars."""
    sample = stars.select(fair_sample(np.arange(len(stars)), _SAMPLE))
    workload = Workload(std=True, integrated=False, samples=0, tolerance=0, max_iterations=0, deflate=0)
    work = integration_work(sample, len(stars), spacing)
    cost = PositiveKind().price(len(stars), _nodes_of(sample, spacing), work, 0, 0, workload)
    return rates.PROCESS_BYTES + cost.private_bytes + (cost.divided_bytes + cost.matrix_bytes) / ranks


def _nodes_of(stars: UncertainStars, spacing: float) -> int:
    return touched_nodes(stars.possible_positions()[0][-1], spacing)  # at their farthest


def _members(core: Core, stars: Observations, padding: float, total: int) -> Array:
    """The indices of the stars near a core or behind it, and of a thin sample of all the others.

    The long scales reach across the whole field, and that sample is enough to pin them.
    """
    near = (core.distance_to(stars.xyz) <= padding) | core.crossed_by(stars.xyz, CROSSING * padding)
    sampled = white_noise(stars.row, 0, "distant stars", range(1))[:, 0] > _DISTANT_STARS_ABOVE
    return np.flatnonzero(near | sampled | (total <= _FEWEST_DISTANT_STARS))


def _plan(
    model: PositiveModel,
    sample: UncertainStars,
    total: int,
    cells: GridKind,
    targets: Targets,
    method: Method,
    contents: OutputOptions,
) -> Plan:
    solver = PositiveKind()
    workload = Workload(
        std=not contents.mean_only,
        integrated=True,
        samples=contents.samples,
        tolerance=method.tolerance,
        max_iterations=method.max_iterations,
        deflate=0,
    )
    padding = model.prior.kernel.support
    sample = sample.select(fair_sample(np.arange(len(sample)), _SAMPLE))
    target_sample = targets.sample(_SAMPLE)
    # Voxels fill their box, and so as a rule need more nodes than other targets.
    grid = targets.find(Voxels)
    widest, count_nodes = (Targets((grid,)), nodes_in_box) if grid else (targets, touched_nodes)
    widest_sample = widest.sample(_SAMPLE)
    subdomains = []
    for core in partition(sample.xyz, method.subdomains or 1 + total // solver.most_stars, padding):
        members = sample.select(_members(core, sample, padding, total))
        count = round(len(members) * total / len(sample))
        nodes = _nodes_of(members, cells.size)
        limits.require(
            nodes, limits.CELLS, "nodes in a subdomain", "Raise --cell-size or the finest of --scales."
        )
        work = integration_work(members, count, cells.size)
        its_targets = len(targets) * float(np.mean(core.distance_to(target_sample) <= BLEND * padding))
        near = widest_sample[core.distance_to(widest_sample) <= BLEND * padding]
        target_nodes = count_nodes(near, cells.size) if len(near) else 0
        cost = solver.price(count, nodes, work, its_targets, target_nodes, workload)
        subdomains.append(Subdomain(core, count, its_targets, cost))
    return Plan(
        solver,
        cells,
        assembled=False,
        workload=workload,
        subdomains=tuple(subdomains),
        padding=padding,
        subdomain_error=0.0,
        carries_unresolved=False,
        reason="the positive model is a series of iterative solves, on a lattice that holds its finest scale",
    )


def _choose_targets(
    model: PositiveModel,
    stars: UncertainStars,
    total: int,
    points: Array | None,
    contents: OutputOptions,
    spacing: float,
) -> Targets:
    """Those that were asked for; or else voxels on the nodes, or on some of them and with a sky grid.

    The `stars` are a sample of the `total`.
    """
    asked: list[Target] = [] if points is None else [Points(points)]
    if contents.nside or contents.shell:
        asked.append(requested_sky(*_gaussian_stand_in(model, stars, total), contents.nside, contents.shell))
    if asked and not (contents.voxel or contents.bounds):
        return Targets(tuple(asked))
    grid = Voxels.covering(
        stars.xyz, contents.voxel or _default_voxel(stars.xyz, contents, spacing), contents.bounds
    )
    if contents.voxel or contents.bounds or grid.voxel == spacing:
        return Targets((*asked, grid))
    sky = default_sky(*_gaussian_stand_in(model, stars, total), grid, integrated=True)
    return Targets((grid,) if sky is None else (grid, sky))


def _default_voxel(stars: Array, contents: OutputOptions, spacing: float) -> float:
    lower, upper = extent(stars, contents.bounds)

    def count(voxel: float) -> float:
        return float(np.prod((upper - lower) / voxel + 1))

    if count(spacing) <= _MOST_VOXELS_AT_NODES:
        return spacing
    multiple = 2
    while count(multiple * spacing) > _USUAL_VOXELS:
        multiple += 1 + multiple // 16
    return multiple * spacing


def _gaussian_stand_in(
    model: PositiveModel, stars: UncertainStars, total: int
) -> tuple[Kernel, Observations]:
    """A Gaussian model with about as much fine structure, by which a sky grid's resolution is chosen."""
    distance = distance_of(stars.xyz)
    density = max(stars.excess.mean() / distance.mean(), 1e-7)
    noise = stars.noise + (density * stars.distance_error) ** 2
    kernel = Kernel(model.prior.kernel.scale_length, density**2 * sum(model.prior.log_variances))
    sample = Observations(stars.xyz, stars.excess - density * distance, noise, stars.row)
    return kernel, standing_for(sample, total)
