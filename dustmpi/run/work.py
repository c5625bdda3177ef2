"""Work through a schedule: into parts on disk for a map, or in memory for a few points."""

import logging
import shutil
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from dustmpi.errors import Stopped
from dustmpi.planning import Job
from dustmpi.planning.schedule import Group, Schedule
from dustmpi.run.parts import write_part
from dustmpi.run.resuming import ResumableRun
from dustmpi.run.subdomain import Solve, solved
from dustmpi.runtime import OWN_ROWS, Checkpoints, Team, progress
from dustmpi.runtime.shared import Rows, Shared, Table
from dustmpi.units import Array

log = logging.getLogger(__name__)


def solve_parts(solve: Solve, job: Job, schedule: Schedule, run: ResumableRun) -> None:
    """Write a part for each scheduled subdomain. Collective."""
    with _my_group(schedule, run.team) as (group, ranks):
        job = _dealt(job, schedule, ranks)
        began = time.monotonic()
        planned = 0.0  # the forecast seconds of the work done so far
        for done, assignment in enumerate(group.assignments, 1):
            subdomain = assignment.subdomain
            checkpoints = run.subdomain_checkpoints(subdomain, ranks)
            checkpoints.offer()
            write_part(solve, run.workspace.part(subdomain), run.fingerprint, job, assignment, checkpoints)
            if ranks.is_root and checkpoints.folder:
                shutil.rmtree(checkpoints.folder, ignore_errors=True)
            planned += assignment.seconds
            if done < len(group.assignments):
                left = progress.duration((time.monotonic() - began) * (group.seconds / planned - 1))
                whose = " on rank 0" if len(schedule.groups) > 1 else ""
                log.info(
                    "  %d of %d subdomains%s done, about %s left", done, len(group.assignments), whose, left
                )


@dataclass(frozen=True)
class _Points(Rows):
    xyz: Array
    number: Array


def solve_points(solve: Solve, job: Job, schedule: Schedule, xyz: Array, names: Sequence[str]) -> Array:
    """The blended fields with these `names` at this rank's positions, with nothing written. Collective."""
    team = job.stars.team
    points = Shared.joining(_Points(xyz, team.offset(len(xyz)) + np.arange(len(xyz))), team)

    def weight(subdomain: int, xyz: Array) -> Array:
        return job.plan.subdomains[subdomain].core.weight(xyz, job.support)

    numbers: list[Array] = [np.empty(0, int)]
    values: list[Array] = [np.empty((0, len(names)))]
    with _my_group(schedule, team) as (group, ranks):
        job = _dealt(job, schedule, ranks)
        groups = _needed_by_group(
            points, lambda subdomain: np.flatnonzero(weight(subdomain, xyz)), schedule, ranks
        )
        for assignment in group.assignments:
            if len(near := groups.keep(weight(assignment.subdomain, groups.own.xyz) > 0)):
                with solved(solve, job, assignment, Checkpoints(ranks)) as posterior:
                    for run, mine in near.runs():
                        fields = posterior.fields(run.xyz, integrated=job.contents.integrated)
                        weighted = weight(assignment.subdomain, run.xyz) * [fields[name] for name in names]
                        numbers.append(run.number[mine])
                        values.append(weighted.T[mine])
    return points.add_up(np.concatenate(numbers), np.concatenate(values)).T


def _dealt(job: Job, schedule: Schedule, ranks: Team) -> Job:
    """The job with its start, and the stars that this group's subdomains need, shared among its `ranks`.

    Collective over all the groups, which from then on have no need of each other.
    """
    places, sizes = np.transpose(
        [(n, len(group.ranks)) for group in schedule.groups for n in range(len(group.ranks))]
    )
    start = {
        name: job.stars.team.exchange(rows, len(rows) * places // sizes, len(rows) * (places + 1) // sizes)
        for name, rows in job.start.items()
        if name.startswith(OWN_ROWS) and len(schedule.groups) > 1
    }
    with progress.stage("sort stars"):
        return replace(
            job, start={**job.start, **start}, stars=_needed_by_group(job.stars, job.members, schedule, ranks)
        )


def _needed_by_group(
    table: Shared[Table], members: Callable[[int], Array], schedule: Schedule, ranks: Team
) -> Shared[Table]:
    """`members` gives the places, among this rank's rows, of those that a subdomain needs."""
    if len(schedule.groups) == 1:
        return table
    for group in schedule.groups:
        needed = np.zeros(len(table.own), bool)
        for assignment in group.assignments:
            needed[members(assignment.subdomain)] = True
        rows = table.keep(np.flatnonzero(needed))
        if table.team.rank in group.ranks:
            own = rows.select(ranks.local_slice(len(rows)))
        else:
            rows.select(slice(0, 0))
    return Shared.joining(own, ranks)


@contextmanager
def _my_group(schedule: Schedule, team: Team) -> Iterator[tuple[Group, Team]]:
    """A group that is told to stop waits here for the others, so that they too can save their work."""
    number = next(number for number, group in enumerate(schedule.groups) if team.rank in group.ranks)
    stopped = None
    with team.split(number) as ranks:
        try:
            yield schedule.groups[number], ranks
        except Stopped as error:
            stopped = str(error)
    if team.size > 1:
        with progress.stage("wait for other ranks"):
            team.sleeping_barrier()
    for message in filter(None, team.allgather(stopped)):
        raise Stopped(message)
