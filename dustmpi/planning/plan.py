"""Choose the cells, the solver and the subdomains."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from dustmpi.cells import rays
from dustmpi.domain.core import BLEND, Core
from dustmpi.domain.partition import partition
from dustmpi.domain.targets import Targets
from dustmpi.errors import DustError
from dustmpi.model.observations import Observations
from dustmpi.model.prior import Prior
from dustmpi.planning.costs import FLOP, Estimate, ProblemSize, continuous_cost, direct_cost, iterative_cost
from dustmpi.planning.options import Method, OutputOptions
from dustmpi.runtime import limits, petsc, progress
from dustmpi.units import Array, distance_of

# The plan may not depend on the machine, so these are fixed. Times are seconds on one core.
_QUICK = 20.0  # a direct solve is chosen if it takes less, whatever the alternatives
_QUICK_GIVEN_CELLS = 600.0  # someone who states the paper's g wants that calculation more
_WORTH_APPROXIMATING = 2.0  # subdomains or iteration must be this many times faster than the exact solve
_LARGEST_MATRIX = 8e9  # bytes of a dense K; a quarter of that for an assembled C_J
_LARGEST_ITERATIVE = 4_000_000  # stars in a subdomain, if splitting can keep it so
_MOST_SUBDOMAINS = 1024  # unless the user asks for more
_CELLS_PER_SCALE = {"sightline": 10, "grid": 15, "continuous": 10}
_SAMPLE = 4000  # stars, and targets, from which costs are estimated


@dataclass(frozen=True)
class Subdomain:
    core: Core
    stars: int  # estimated from a sample, as the cost is
    targets: float
    cost: Estimate


@dataclass(frozen=True)
class Plan:
    cells: str
    cell_size: float
    solver: str
    covariance: str
    subdomains: tuple[Subdomain, ...]
    reason: str = ""

    @property
    def seconds(self) -> float:
        return sum(subdomain.cost.seconds for subdomain in self.subdomains)

    @property
    def affordable_growth(self) -> float:
        """The factor by which the targets may grow and leave the run quick, or at most twice its set-up."""
        predicting = sum(part.targets * part.cost.point_seconds for part in self.subdomains)
        set_up = self.seconds - predicting
        return max(0.8 * _QUICK - set_up, set_up) / predicting

    @property
    def largest(self) -> int:
        return max(subdomain.stars for subdomain in self.subdomains)

    @property
    def choices(self) -> dict[str, Any]:
        """For the map's record."""
        choices = {"cells": self.cells, "solver": self.solver, "subdomains": len(self.subdomains)}
        of_cells = {"cell_size": self.cell_size, "covariance": self.covariance}
        return choices if self.cells == "continuous" else choices | of_cells

    def __str__(self) -> str:
        cells = f"{self.cells} cells of {self.cell_size:g} pc, {self.covariance} covariance"
        cells = "continuous sightlines" if self.cells == "continuous" else cells
        return f"{self.solver} solver, {cells}, {progress.counted(len(self.subdomains), 'subdomain')}"


def cell_size_for(cells: str, method: Method, prior: Prior, xyz: Array) -> float:
    """The given size, or a round one that resolves both λ and a typical sightline."""
    if method.cell_size is not None:
        return method.cell_size
    size = min(prior.scale_length, float(np.median(distance_of(_sample(xyz))))) / _CELLS_PER_SCALE[cells]
    digit = 10.0 ** (math.floor(math.log10(size)) - 1)
    return float(f"{math.floor(size / digit + 1e-9) * digit:.2g}")


def make_plan(
    prior: Prior, stars: Observations, targets: Targets, method: Method, contents: OutputOptions
) -> Plan:
    """The paper's calculation if it is quick, and otherwise the cheapest that the options allow."""
    if method.solver == "iterative" or method.covariance == "assembled" or contents.spectrum:
        petsc.require()
    if contents.spectrum and method.cells == "continuous":
        raise DustError("--spectrum needs cells. Use --cells sightline or grid.")
    planner, count = _Planner(prior, stars, targets, method, contents), method.subdomains or 1
    candidates = []
    if method.solver != "direct" and method.cells != "continuous" and petsc.installed():
        candidates.append(planner.iterative("grid" if method.cells == "auto" else method.cells))
    if method.solver != "iterative":
        plan = planner.price("direct", "sightline" if method.cells == "auto" else method.cells, count)
        quick = _QUICK_GIVEN_CELLS if method.cell_size else _QUICK
        if plan.seconds >= quick and method.allows_continuous and not contents.spectrum:
            candidates.append(plan)
            plan = planner.price("direct", "continuous", count)
        if plan.seconds < quick:
            return planner.checked(plan, "a direct solve is exact, and quick at this size")
        candidates += planner.direct(plan, to_beat=min((c.seconds for c in candidates), default=math.inf))

    def score(plan: Plan) -> tuple[bool, float]:
        direct = plan.solver == "direct"
        favour = _WORTH_APPROXIMATING if direct and len(plan.subdomains) == count else 1
        return direct and 8 * plan.largest**2 > _LARGEST_MATRIX, plan.seconds / favour

    best, *others = sorted(candidates, key=score)
    if not others:
        return planner.checked(best, "the options leave only this, and more subdomains would not pay")
    ours, theirs = progress.duration(best.seconds), progress.duration(others[0].seconds)
    return planner.checked(best, f"about {ours} on one core; the next best ({others[0]}) takes {theirs}")


class _Planner:
    def __init__(
        self, prior: Prior, stars: Observations, targets: Targets, method: Method, contents: OutputOptions
    ) -> None:
        self._prior, self._stars, self._method, self._contents = prior, stars, method, contents
        self._targets, self._target_sample = len(targets), targets.sample(_SAMPLE)
        self._precision = float(np.mean(1 / stars.noise))

    def direct(self, plan: Plan, to_beat: float) -> Iterator[Plan]:
        """`plan`, then ever more subdomains while that shrinks them and might pay."""
        yield plan
        # However space is cut, each star is factored with those within λ of it, and with several times more.
        sample, count = _sample(self._stars.xyz), len(self._stars)
        crowd = count * np.median(np.mean(cdist(sample[:16], sample) < self._prior.scale_length, axis=1))
        if self._method.subdomains or 2 * count * crowd**2 * FLOP > to_beat:
            return
        while len(plan.subdomains) < _MOST_SUBDOMAINS and plan.seconds > _QUICK / 2:
            if 8 * plan.largest**2 < _LARGEST_MATRIX:
                to_beat = min(to_beat, plan.seconds)
            coarser, plan = plan, self.price("direct", plan.cells, 2 * len(plan.subdomains))
            before, after = (np.mean([part.stars for part in p.subdomains]) for p in (coarser, plan))
            if after > 0.9 * before and len(coarser.subdomains) > 2:
                return
            yield plan
            # The first cuts gain little. Later gains shrink, so four more like the last is a generous hope.
            hope = plan.seconds * min(plan.seconds / coarser.seconds, 1) ** 4
            if len(plan.subdomains) >= 16 and hope > to_beat:
                return

    def iterative(self, cells: str) -> Plan:
        """One subdomain is exact and cheapest. Splitting only keeps each within reach of a few nodes."""
        plan = self.price("iterative", cells, self._method.subdomains or 1)
        while self._method.subdomains is None and plan.largest > _LARGEST_ITERATIVE:
            finer = self.price("iterative", cells, 2 * len(plan.subdomains))
            if finer.largest > 0.85 * plan.largest and len(plan.subdomains) > 2:
                break
            plan = finer
        return plan

    def price(self, solver: str, cells: str, count: int) -> Plan:
        """The plan with these choices, and the cheaper of the allowed ways to apply C_J."""
        size = cell_size_for(cells, self._method, self._prior, self._stars.xyz)
        sample = _sample(self._stars.xyz, max(_SAMPLE, 40 * count))
        cores = partition(sample, count, self._prior.scale_length)
        sizes = [self._size(core, sample, cells, size) for core in cores]

        def plan(covariance: str) -> Plan:
            costs = [self._cost(solver, problem, covariance == "assembled") for problem in sizes]
            subdomains = map(Subdomain, cores, [c.stars for c in sizes], [c.targets for c in sizes], costs)
            return Plan(cells, size, solver, covariance, tuple(subdomains))

        if self._method.covariance != "auto":
            return plan(self._method.covariance)
        if cells == "continuous" or not petsc.installed():
            return plan("matrix-free")
        if any(12 * problem.pairs > _LARGEST_MATRIX / 4 for problem in sizes):
            return plan("matrix-free")
        return min(plan("matrix-free"), plan("assembled"), key=lambda plan: plan.seconds)

    def _size(self, core: Core, sample: Array, cells: str, size: float) -> ProblemSize:
        scale_length, thinning = self._prior.scale_length, len(self._stars) / len(sample)
        members = sample[core.members(sample, scale_length, thinning)]
        near = self._target_sample[core.distance_to(self._target_sample) <= BLEND * scale_length]
        stars, targets = round(len(members) * thinning), self._targets * len(near) / _SAMPLE
        return ProblemSize(self._prior, cells, size, stars, members[:_SAMPLE], self._precision, targets, near)

    def _cost(self, solver: str, problem: ProblemSize, assembled: bool) -> Estimate:
        if problem.cells == "continuous":
            return continuous_cost(problem, self._contents)
        if solver == "direct":
            return direct_cost(problem, self._contents, assembled=assembled)
        return iterative_cost(problem, self._contents, self._method.tolerance, assembled=assembled)

    def checked(self, plan: Plan, reason: str) -> Plan:
        farthest = max(
            np.abs(self._stars.xyz).max(), np.abs(self._target_sample).max() * self._contents.integrated
        )
        if plan.cells != "continuous" and farthest / plan.cell_size > rays.REACH:
            raise DustError(
                f"a sightline of {farthest:,.0f} pc crosses more than the limit of {rays.REACH:,} cells of "
                f"{plan.cell_size:g} pc. Raise --cell-size, or cut the distant stars with --distance-range."
            )
        cells = max(subdomain.cost.cells for subdomain in plan.subdomains)
        limits.require(cells, limits.CELLS, "cells in a subdomain", "Raise --cell-size, or use --cells grid.")
        return replace(plan, reason=reason)


def _sample(xyz: Array, count: int = _SAMPLE) -> Array:
    return xyz[np.random.default_rng(0).choice(len(xyz), min(len(xyz), count), replace=False)]
