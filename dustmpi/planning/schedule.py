"""Deal a plan's subdomains to groups of ranks, or refuse a plan that cannot fit."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from dustmpi.errors import DustError
from dustmpi.planning import costs
from dustmpi.planning.plan import Plan
from dustmpi.runtime import petsc, progress
from dustmpi.runtime.machine import Machine, Resources

_SCALAPACK_SLOWDOWN = 4.0
_THREAD_SHARE = {"direct": 0.95, "iterative": 0.6}  # of the work, the part that a rank's threads divide


@dataclass(frozen=True)
class Assignment:
    """How a group of ranks solves one subdomain."""

    subdomain: int
    layout: str  # of a direct solver's K: "shared" on each node, "private" to each rank, or "scalapack"
    store_rays: bool
    seconds: float
    memory: float  # bytes for each rank


@dataclass(frozen=True)
class Group:
    ranks: range
    assignments: tuple[Assignment, ...]

    @property
    def seconds(self) -> float:
        return sum(assignment.seconds for assignment in self.assignments)


@dataclass(frozen=True)
class Schedule:
    groups: tuple[Group, ...]
    seconds: float  # of the whole run
    memory: float  # bytes, on the rank that needs most


def balance(weights: Sequence[float], hands: int) -> list[list[int]]:
    """Indices of `weights` in piles of even weight: the heaviest first, each onto the lightest pile."""
    piles: list[list[int]] = [[] for _ in range(hands)]
    loads = [0.0] * hands
    for index in sorted(range(len(weights)), key=lambda index: -weights[index]):
        lightest = loads.index(min(loads))
        piles[lightest].append(index)
        loads[lightest] += weights[index] + 1e-9
    return piles


def make_schedule(
    plan: Plan, wanted: Sequence[int], stars: int, machine: Machine, resources: Resources
) -> Schedule:
    """Each `wanted` subdomain goes to one rank, or to a group if it needs one or ranks are to spare."""
    base = costs.START_BYTES + costs.BYTES_PER_STAR * stars
    waiting = costs.START_SECONDS + costs.SECONDS_PER_STAR * stars

    def assign(subdomain: int, ranks: int) -> Assignment:
        ways = _layouts(plan, subdomain, ranks, base, machine, resources.factorization)
        return next(
            (way for way in ways if way.memory <= machine.memory), min(ways, key=lambda way: way.memory)
        )

    if not wanted:
        return Schedule((Group(range(machine.ranks), ()),), waiting, base)
    for least in range(1, machine.ranks + 1):
        if all(assign(subdomain, least).memory <= machine.memory for subdomain in wanted):
            break
    else:
        raise _does_not_fit(
            plan, max(assign(subdomain, machine.ranks).memory for subdomain in wanted), machine
        )

    seconds = [plan.subdomains[subdomain].cost.seconds for subdomain in wanted]
    piles = balance(seconds, min(len(wanted), machine.ranks // least))
    sizes, loads = [least] * len(piles), [sum(seconds[index] for index in pile) for pile in piles]
    for _ in range(machine.ranks - sum(sizes)):
        sizes[max(range(len(piles)), key=lambda pile: loads[pile] / sizes[pile])] += 1
    groups = tuple(
        Group(
            range(sum(sizes[:n]), sum(sizes[: n + 1])),
            tuple(assign(wanted[index], sizes[n]) for index in pile),
        )
        for n, pile in enumerate(piles)
    )
    memory = max(assignment.memory for group in groups for assignment in group.assignments)
    return Schedule(groups, waiting + max(group.seconds for group in groups), memory)


def _layouts(
    plan: Plan, subdomain: int, ranks: int, base: float, machine: Machine, factorization: str
) -> list[Assignment]:
    """The ways for a group to solve a subdomain, fastest first."""
    cost, threaded = plan.subdomains[subdomain].cost, _THREAD_SHARE[plan.solver]
    pace = (1 - threaded + threaded / machine.threads) / ranks

    def way(layout: str, divided_by: int, seconds: float, store_rays: bool = True) -> Assignment:
        memory = base + cost.private + (cost.divided + cost.rays * store_rays) / divided_by
        return Assignment(subdomain, layout, store_rays, seconds * pace, memory)

    if plan.solver == "iterative":
        traced = [way("", ranks, cost.seconds + cost.tracing_seconds, False)] if plan.cells == "grid" else []
        return [way("", ranks, cost.seconds), *traced]
    spread = way("scalapack", ranks, _SCALAPACK_SLOWDOWN * cost.seconds)
    if factorization == "scalapack":
        petsc.require()
        return [spread]
    ways = [way("private", 1, cost.seconds * math.sqrt(ranks))]
    if ranks > 1 and cost.divided < 0.9 * machine.shared_memory:
        ways.insert(0, way("shared", min(ranks, machine.ranks_per_node), cost.seconds))
    return [*ways, spread] if ranks > 1 and factorization == "auto" and petsc.installed() else ways


def _does_not_fit(plan: Plan, needed: float, machine: Machine) -> DustError:
    cures = ["more ranks on more nodes", "more --subdomains", "a larger --cell-size"]
    if plan.solver == "direct":
        cures.insert(0, "--solver iterative --cells grid")
    elif plan.cells == "sightline":
        cures.insert(0, "--cells grid")
    if plan.covariance == "assembled":
        cures.insert(0, "--covariance matrix-free")
    install = "" if petsc.installed() else f" The iterative solver needs PETSc. {petsc.INSTALL}"
    return DustError(
        f"this run ({plan}) needs about {progress.size(needed)} of memory on each of "
        f"{progress.counted(machine.ranks, 'rank')}, and has {progress.size(machine.memory)}. "
        f"Use {', '.join(cures)}, or fewer stars (--subsample).{install}"
    )
