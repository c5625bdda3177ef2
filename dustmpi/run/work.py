"""Work through a schedule: into parts on disk for a map, or in memory for a few points."""

import logging
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from dustmpi.domain.blend import Blend
from dustmpi.domain.targets import Points
from dustmpi.errors import Stopped
from dustmpi.gaussian.posterior import Fields
from dustmpi.planning.job import Job
from dustmpi.planning.schedule import Group, Schedule
from dustmpi.run.parts import write_part
from dustmpi.run.resuming import ResumableRun
from dustmpi.run.subdomain import solved
from dustmpi.runtime import progress
from dustmpi.runtime.checkpoints import Checkpoints
from dustmpi.runtime.ranks import Team
from dustmpi.runtime.shared import Shared

log = logging.getLogger(__name__)


def solve_parts(job: Job, schedule: Schedule, run: ResumableRun) -> None:
    """Write a part for each scheduled subdomain. Collective."""
    with _my_group(schedule, run.team) as (group, ranks):
        job = _dealt(job, schedule, ranks)
        began = time.monotonic()
        planned = 0.0  # the forecast seconds of the work done so far
        for done, assignment in enumerate(group.assignments, 1):
            subdomain = assignment.subdomain
            checkpoints = run.subdomain_checkpoints(subdomain, ranks)
            checkpoints.offer()
            write_part(run.workspace.part(subdomain), run.fingerprint, job, assignment, checkpoints)
            if ranks.is_root and checkpoints.folder:
                shutil.rmtree(checkpoints.folder, ignore_errors=True)
            planned += assignment.seconds
            if done < len(group.assignments):
                left = progress.duration((time.monotonic() - began) * (group.seconds / planned - 1))
                whose = " on rank 0" if len(schedule.groups) > 1 else ""
                log.info(
                    "  %d of %d subdomains%s done, about %s left", done, len(group.assignments), whose, left
                )


def solve_points(job: Job, schedule: Schedule, team: Team) -> Fields:
    """The blended fields at the job's points, on every rank, with nothing written. Collective."""
    points = job.targets.find(Points)
    assert points is not None
    mine = []
    with _my_group(schedule, team) as (group, ranks):
        job = _dealt(job, schedule, ranks)
        for assignment in group.assignments:
            weight = job.plan.subdomains[assignment.subdomain].core.weight(points.xyz, job.support)
            if len(index := np.flatnonzero(weight)):
                with solved(job, assignment, Checkpoints(ranks)) as solution:
                    fields = solution.predict(points.xyz[index], integrated=job.contents.integrated)
                if ranks.is_root:
                    mine.append(((index,), weight[index], fields))
    blend = Blend(points.shape)
    for predictions in team.allgather(mine):
        for prediction in predictions:
            blend.add(*prediction)
    return blend.fields


def _dealt(job: Job, schedule: Schedule, ranks: Team) -> Job:
    """The job with the stars that this group's subdomains need, shared among its `ranks`.

    Collective over all the groups, which from then on have no need of each other.
    """
    if len(schedule.groups) == 1:
        return job
    with progress.stage("sort stars"):
        for group in schedule.groups:
            needed = np.zeros(len(job.stars.own), bool)
            for assignment in group.assignments:
                needed[job.members(assignment.subdomain)] = True
            stars = job.stars.keep(np.flatnonzero(needed))
            if stars.team.rank in group.ranks:
                own = stars.select(ranks.local_slice(len(stars)))
            else:
                stars.select(slice(0, 0))
    return replace(job, stars=Shared.joining(own, ranks))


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
