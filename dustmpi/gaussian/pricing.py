"""How it is to be computed: of the ways that are accurate enough, the one that costs least.

The choice depends on the data, the options and whether PETSc is installed, and never on the ranks or the
memory. Splitting pays only if a padded core has far fewer stars than the whole. It never has when λ is as
large as the survey, and seldom in a pencil beam, where every star tells about every other's foreground.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from dustmpi.domain.core import BLEND
from dustmpi.domain.targets import Targets
from dustmpi.errors import DustError
from dustmpi.gaussian.accuracy import GOOD_ENOUGH, ErrorForecast, Survey, usual_cell_size
from dustmpi.gaussian.cells.protocol import CellKind, DiscreteKind
from dustmpi.gaussian.options import GaussianMethod
from dustmpi.gaussian.solver import ProblemSize, SolverKind
from dustmpi.model import Kernel, Measurements
from dustmpi.planning import Estimate, OutputOptions, Plan, Subdomain, Workload
from dustmpi.planning.survey import SAMPLED, fair_sample
from dustmpi.runtime import Shared, limits, petsc, progress
from dustmpi.units import Array, distance_of

# The plan may not depend on the machine, so these are fixed. Times are seconds on one core.
_QUICK = 20.0  # an exact solve is chosen if it takes less, whatever the alternatives
_QUICK_GIVEN_CELLS = 600.0  # someone who states the paper's g wants that calculation more
_WORTH_APPROXIMATING = 2.0  # subdomains or iteration must be this many times faster than the exact solve
_MOST_PAIRS = 1.67e8  # in a C_J that is assembled unasked: 2 GB
_PADDED_SHARE = 1 / 3  # of a solver's most stars: no padding is widened to give a subdomain more
_MOST_SUBDOMAINS = 1024  # unless the user asks for more


@dataclass(frozen=True, kw_only=True)
class GaussianPlan(Plan):
    solver: SolverKind
    cells: CellKind
    assembled: bool  # whether C_J is stored
    subdomain_error: float  # σ, as forecast
    counts_missed: bool  # whether what the cells miss counts as variance; not if the user set their size

    def members(self, subdomain: int, stars: Shared[Measurements]) -> Array:
        return self.subdomains[subdomain].core.members(stars.own.xyz, self.padding, team=stars.team)

    def missed_variance(self, kernel: Kernel, xyz: Array) -> Array:
        """That of the attenuation to (M, 3) positions, measured or predicted."""
        return (
            self.cells.missed_variance(kernel, distance_of(xyz)) if self.counts_missed else np.zeros(len(xyz))
        )

    @property
    def is_exact(self) -> bool:
        return self.solver.exact and len(self.subdomains) == 1 and not isinstance(self.cells, DiscreteKind)

    @property
    def covariance(self) -> str:
        return "assembled" if self.assembled else "matrix-free"

    @property
    def cell_record(self) -> dict[str, Any]:
        return self.cells.record(self.covariance)

    @property
    def cell_description(self) -> str:
        return self.cells.describe(self.covariance)

    @property
    def leaner_flags(self) -> list[str]:
        is_leanest = (self.solver.name, self.cells.name) == ("iterative", "grid")
        flags = {
            "--covariance matrix-free": self.assembled,
            "--solver iterative --cells grid": not is_leanest,
        }
        return [flag for flag, helps in flags.items() if helps]


class Planner:
    """Prices the ways to solve for some stars, from a sample of them."""

    def __init__(
        self, kernel: Kernel, survey: Survey, method: GaussianMethod, contents: OutputOptions
    ) -> None:
        self._kernel = kernel
        self._survey = survey
        self._method = method
        self._contents = contents
        self._precision = float(np.mean(1 / survey.sample.noise))
        self._sample = fair_sample(survey.sample.xyz, SAMPLED)
        self._accuracy = ErrorForecast(kernel, survey, self._sample)
        self._cells: dict[type[CellKind], CellKind] = {}
        self._plans: dict[Targets, GaussianPlan] = {}

    def usual_size(self, kind: type[CellKind]) -> float:
        """That of the cells before any refinement, in pc."""
        return self._method.cell_size or usual_cell_size(kind, self._kernel, self._sample)

    def plan(self, targets: Targets) -> GaussianPlan:
        """An exact solve if that is quick, and otherwise the cheapest that the options allow."""
        if targets not in self._plans:
            self._plans[targets] = self._checked(self._choose(targets), targets)
        return self._plans[targets]

    def _choose(self, targets: Targets) -> GaussianPlan:
        count = self._method.subdomains or 1
        quick = _QUICK_GIVEN_CELLS if self._method.cell_size else _QUICK
        unsplit = []
        for solver, kind in self._allowed():
            unsplit.append(self._price(solver, kind, count, targets))
            if solver.exact and unsplit[-1].seconds < quick:
                return replace(unsplit[-1], reason=f"a {solver.name} solve is exact, and quick at this size")
        candidates = [self._split_to_fit(plan, targets) for plan in unsplit]
        for plan in unsplit:
            rivals = [other for other in candidates if other is not plan and not self._shortfall(other)]
            to_beat = min((other.seconds for other in rivals), default=math.inf)
            candidates += self._split_to_save_time(plan, targets, to_beat)

        def score(plan: GaussianPlan) -> tuple[bool, int, float]:
            exact = plan.solver.exact
            favour = _WORTH_APPROXIMATING if exact and len(plan.subdomains) == count else 1
            too_large = exact and plan.largest > plan.solver.most_stars
            return too_large, self._shortfall(plan), plan.seconds / favour

        if len(candidates) == 1:
            return replace(
                candidates[0], reason="the options leave only this, and more subdomains would not pay"
            )
        best, *others = sorted(candidates, key=score)
        ours, theirs = progress.duration(best.seconds), progress.duration(others[0].seconds)
        is_worse = self._shortfall(others[0]) > self._shortfall(best)
        verdict = "is less accurate" if is_worse else f"takes {theirs}"
        return replace(best, reason=f"about {ours} on one core; the next best ({others[0]}) {verdict}")

    def _shortfall(self, plan: GaussianPlan) -> int:
        """0 if a plan is accurate enough, or else how many times its error must be halved to be so.

        Cells of a size that the user gave are the model that was asked for, and count as exact.
        """
        of_cells = 0.0 if self._method.cell_size else self._accuracy.cell_error(plan.cells)
        return math.ceil(math.log2(max(math.hypot(of_cells, plan.subdomain_error) / GOOD_ENOUGH, 1)))

    def _allowed(self) -> list[tuple[SolverKind, type[CellKind]]]:
        """Each solver that the options and the installation allow, with its best kind of cells."""
        method, spectrum = self._method, self._contents.spectrum
        if method.covariance == "assembled" or spectrum or all(kind.needs_petsc for kind in method.solvers):
            petsc.require()
        solvers = [kind for kind in method.solvers if petsc.installed() or not kind.needs_petsc]
        needed = DiscreteKind if spectrum else CellKind
        kinds = [
            [kind for kind in method.cells_for(solver) if issubclass(kind, needed)] for solver in solvers
        ]
        if not any(kinds):
            raise DustError("--spectrum needs cells. Use --cells sightline or grid.")
        return [(solver, its[0]) for solver, its in zip(solvers, kinds, strict=True) if its]

    def _split_to_fit(self, plan: GaussianPlan, targets: Targets) -> GaussianPlan:
        """For a solver that gains no time by it, as few subdomains as keep each of them small enough."""
        if self._method.subdomains or self._least_seconds_when_split(plan.solver) < math.inf:
            return plan
        while plan.largest > plan.solver.most_stars:
            finer = self._doubled(plan, targets)
            if finer.largest > 0.85 * plan.largest and len(plan.subdomains) > 2:
                break
            plan = finer
        return plan

    def _split_to_save_time(
        self, plan: GaussianPlan, targets: Targets, to_beat: float
    ) -> Iterator[GaussianPlan]:
        """Ever more subdomains, while that shrinks them and might beat the best time so far."""
        if self._method.subdomains or self._least_seconds_when_split(plan.solver) >= to_beat:
            return
        while len(plan.subdomains) < _MOST_SUBDOMAINS and plan.seconds > _QUICK / 2:
            if plan.largest < plan.solver.most_stars and not self._shortfall(plan):
                to_beat = min(to_beat, plan.seconds)
            coarser, plan = plan, self._doubled(plan, targets)
            before, after = (np.mean([part.stars for part in each.subdomains]) for each in (coarser, plan))
            if after > 0.9 * before and len(coarser.subdomains) > 2:
                return
            yield plan
            # The first cuts gain little. Later gains shrink, so four more like the last is a generous hope.
            hope = plan.seconds * min(plan.seconds / coarser.seconds, 1) ** 4
            if len(plan.subdomains) >= 16 and hope > to_beat:
                return

    def _least_seconds_when_split(self, solver: SolverKind) -> float:
        sample = self._sample
        near = float(np.median(np.mean(cdist(sample[:16], sample) < self._kernel.support, axis=1)))
        return solver.least_seconds_when_split(self._survey.count, self._survey.count * near)

    def _doubled(self, plan: GaussianPlan, targets: Targets) -> GaussianPlan:
        return self._price(plan.solver, type(plan.cells), 2 * len(plan.subdomains), targets)

    def _price(self, solver: SolverKind, kind: type[CellKind], count: int, targets: Targets) -> GaussianPlan:
        """The plan with these choices, and the cheaper of the allowed ways to apply C_J."""
        method = self._method
        if kind not in self._cells:
            self._cells[kind] = kind(method.cell_size) if method.cell_size else self._accuracy.cells(kind)
        cells = self._cells[kind]
        split = self._accuracy.split(count, _PADDED_SHARE * solver.most_stars)
        rays = Targets(tuple(each for each in targets if each.integrated or self._contents.integrated))
        target_sample = targets.sample(SAMPLED)
        ray_sample = rays.sample(SAMPLED) if len(rays) else target_sample[:0]
        ray_sample = ray_sample[distance_of(ray_sample) > 0]
        sizes = []
        for core, members in zip(split.cores, split.members, strict=True):
            near, near_rays = (
                xyz[core.distance_to(xyz) <= BLEND * self._kernel.support]
                for xyz in (target_sample, ray_sample)
            )
            size = ProblemSize(
                self._kernel,
                cells,
                stars=round(len(members) * split.thinning),
                star_sample=members[:SAMPLED],
                precision=self._precision,
                targets=len(targets) * len(near) / SAMPLED,
                target_sample=near,
                rays=len(rays) * len(near_rays) / SAMPLED,
                ray_sample=near_rays,
            )
            sizes.append(size)
        workload = replace(
            Workload.of(method, self._contents, integrated=len(rays) > 0), deflate=method.deflate
        )

        def plan(*, assembled: bool) -> GaussianPlan:
            subdomains = tuple(
                Subdomain(core, size.stars, size.targets, _estimate(solver, size, workload, assembled))
                for core, size in zip(split.cores, sizes, strict=True)
            )
            return GaussianPlan(
                solver=solver,
                cells=cells,
                assembled=assembled,
                workload=workload,
                subdomains=subdomains,
                padding=split.padding,
                subdomain_error=split.error,
                counts_missed=not method.cell_size,
            )

        if self._method.covariance != "auto":
            return plan(assembled=self._method.covariance == "assembled")
        matrix_free = plan(assembled=False)
        if not (issubclass(kind, DiscreteKind) and petsc.installed()):
            return matrix_free
        assembled = plan(assembled=True)
        fits = all(subdomain.cost.pairs <= _MOST_PAIRS for subdomain in assembled.subdomains)
        return assembled if fits and assembled.seconds < matrix_free.seconds else matrix_free

    def _checked(self, plan: GaussianPlan, targets: Targets) -> GaussianPlan:
        farthest_target = np.abs(targets.sample(SAMPLED)).max() * plan.workload.integrated
        plan.cells.check_reach(max(np.abs(self._survey.sample.xyz).max(), farthest_target))
        cells = max(subdomain.cost.cells for subdomain in plan.subdomains)
        limits.require(cells, limits.CELLS, "cells in a subdomain", "Raise --cell-size, or use --cells grid.")
        return plan


def _estimate(solver: SolverKind, size: ProblemSize, workload: Workload, assembled: bool) -> Estimate:
    cost = solver.estimate(size, workload, assembled=assembled)
    if not workload.samples:
        return cost
    without = solver.estimate(size, replace(workload, samples=0), assembled=assembled)
    return replace(cost, sample_seconds=cost.seconds - without.seconds)
