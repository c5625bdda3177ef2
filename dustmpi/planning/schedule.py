"""Assign a plan's subdomains to groups of ranks, or refuse a plan that cannot fit."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

from dustmpi.errors import DustError
from dustmpi.planning.cost import Estimate, Layout
from dustmpi.planning.plan import Plan
from dustmpi.runtime import Machine, Resources, pace, petsc, progress, rates


@dataclass(frozen=True)
class Assignment:
    """How a group of ranks solves one subdomain."""

    subdomain: int
    layout: Layout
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
    seconds: float  # until the last subdomain is solved
    memory: float  # bytes, on the rank that needs most


def balance(weights: Sequence[float], count: int) -> list[list[int]]:
    """Indices of `weights` in piles of even weight: the heaviest first, each onto the lightest pile."""
    piles: list[list[int]] = [[] for _ in range(count)]
    loads = [0.0] * count
    for index in sorted(range(len(weights)), key=lambda index: -weights[index]):
        lightest = loads.index(min(loads))
        piles[lightest].append(index)
        loads[lightest] += weights[index] + 1e-9
    return piles


def resident_bytes(stars: int, machine: Machine) -> float:
    """What a rank holds all through a run."""
    return rates.PROCESS_BYTES + rates.CATALOG_STAR_BYTES * stars / machine.ranks


def make_schedule(
    plan: Plan, wanted: Sequence[int], stars: int, machine: Machine, resources: Resources
) -> Schedule:
    """Each `wanted` subdomain goes to one rank, or to a group if it needs one or ranks are to spare."""
    base = resident_bytes(stars, machine)
    threaded = plan.solver.threaded_share
    own_pace, lapack_pace = pace.slowness(plan.solver.name), pace.slowness(pace.LAPACK)

    def slowness(cost: Estimate) -> float:
        """A rank's time here, for a second of one core's work on the reference machine."""
        dense = cost.dense_seconds / cost.seconds if cost.dense_seconds else 0.0
        return (dense * lapack_pace + (1 - dense) * own_pace) * (1 - threaded + threaded / machine.threads)

    def assign(subdomain: int, ranks: range) -> Assignment:
        """The fastest layout that fits, or else the smallest."""
        cost = plan.subdomains[subdomain].cost
        layouts = plan.solver.layouts(cost, len(ranks), _as_seen_by(ranks, machine), resources.factorization)
        fitting = [layout for layout in layouts if base + layout.bytes <= machine.memory]
        layout = fitting[0] if fitting else min(layouts, key=lambda layout: layout.bytes)
        seconds = layout.seconds * slowness(cost) / len(ranks)
        return Assignment(subdomain, layout, seconds, base + layout.bytes)

    if not wanted:
        return Schedule((Group(range(machine.ranks), ()),), 0.0, base)
    for least in range(1, machine.ranks + 1):
        if all(assign(subdomain, range(least)).memory <= machine.memory for subdomain in wanted):
            break
    else:
        raise _does_not_fit(
            plan, max(assign(subdomain, range(machine.ranks)).memory for subdomain in wanted), machine
        )

    seconds = [plan.subdomains[subdomain].cost.seconds for subdomain in wanted]
    piles = balance(seconds, min(len(wanted), machine.ranks // least))
    loads = [sum(seconds[index] for index in pile) for pile in piles]
    sizes = [least] * len(piles)  # of the groups; each spare rank joins the one with most to do
    for _ in range(machine.ranks - sum(sizes)):
        sizes[max(range(len(piles)), key=lambda pile: loads[pile] / sizes[pile])] += 1
    runs = [range(sum(sizes[:n]), sum(sizes[: n + 1])) for n in range(len(piles))]
    groups = tuple(
        Group(ranks, tuple(assign(wanted[index], ranks) for index in pile))
        for ranks, pile in zip(runs, piles, strict=True)
    )
    memory = max(assignment.memory for group in groups for assignment in group.assignments)
    if memory > machine.memory:  # a group that straddles two nodes shares less than was counted on
        raise _does_not_fit(plan, memory, machine)
    return Schedule(groups, rates.LOADING * own_pace + max(group.seconds for group in groups), memory)


def _as_seen_by(group: range, machine: Machine) -> Machine:
    """The machine for a group of ranks, on the node where it has fewest. Ranks fill one node after another.

    All the groups on a node draw on its one store of shared memory, so each gets its ranks' part of that.
    """
    fewest = min(Counter(rank // machine.ranks_per_node for rank in group).values())
    return replace(
        machine, ranks_per_node=fewest, shared_memory=machine.shared_memory * fewest / machine.ranks_per_node
    )


def _does_not_fit(plan: Plan, needed: float, machine: Machine) -> DustError:
    cures = [*plan.leaner_flags, "more ranks on more nodes", "more --subdomains", "a larger --cell-size"]
    install = "" if petsc.installed() else f" The iterative solver needs PETSc. {petsc.INSTALL}"
    return DustError(
        f"this run ({plan}) needs about {progress.size(needed)} of memory on each of "
        f"{progress.counted(machine.ranks, 'rank')}, and has {progress.size(machine.memory)}. "
        f"Use {', '.join(cures)}, or fewer stars (--subsample).{install}"
    )
