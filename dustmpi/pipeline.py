"""The flow: catalogue → fit → plan → solve each subdomain → stitch → map."""

import shutil
import tempfile
import time
import weakref
from contextlib import AbstractContextManager, ExitStack
from pathlib import Path
from typing import Any

from dustmpi.catalog import Catalog
from dustmpi.errors import DustError
from dustmpi.fitting import ResolvedModel, log_warnings, resolve_model
from dustmpi.maps import DustMap
from dustmpi.model import Prior
from dustmpi.models import Modelling
from dustmpi.planning import Job
from dustmpi.planning.forecast import Spent
from dustmpi.planning.schedule import make_schedule
from dustmpi.rejection import reject_outliers
from dustmpi.request import Request
from dustmpi.run import report
from dustmpi.run.resuming import ResumableRun, stitch_array
from dustmpi.run.work import solve_parts
from dustmpi.runtime import Checkpoints, Machine, Shared, Team, progress
from dustmpi.runtime.compiled import using_threads


def run(
    request: Request, output: Path, team: Team, *, overwrite: bool = False, began: float | None = None
) -> None:
    """Make the map, or do one task's share of it. Work that an earlier run finished is kept. Collective."""
    began = began or time.monotonic()
    machine = Machine.survey(team, request.resources)
    with using_threads(machine.threads), _open(request, output, team, overwrite) as resumable:
        target = machine if request.resources.task is None else resumable.planned_for(machine)
        resolved, job = _fit_and_plan(request, machine, resumable.fit_checkpoints(), target)
        resumable.begin(job)
        if resumable.is_finished():
            return
        unsolved = resumable.unsolved(job)
        schedule = make_schedule(job.plan, unsolved, len(job.stars), machine, request.resources)
        report.announce(job, schedule, machine, Spent.since(began, team))
        resumable.write_skeleton(job, resolved.catalog, resolved.record)
        solve_parts(request.model.package.solve, job, schedule, resumable)
        resumable.stitch(resolved.catalog)
    report.summarise_time(progress.take_timings(), time.monotonic() - began)


def plan(
    request: Request,
    output: Path | None,
    team: Team,
    *,
    overwrite: bool = False,
    target: Machine | None = None,
) -> Job:
    """The first half of `run`, perhaps for another machine. A run starts from the fit that `output` keeps."""
    machine = Machine.survey(team, request.resources)
    target = target or machine
    with using_threads(machine.threads):
        if output is None:
            return _fit_and_plan(request, machine, Checkpoints(team), target)[1]
        with _open(request, output, team, overwrite) as resumable:
            target = resumable.planned_for(target)
            resolved, job = _fit_and_plan(request, machine, resumable.fit_checkpoints(), target)
            resumable.begin(job)
            resumable.write_skeleton(job, resolved.catalog, resolved.record, for_array=True)
            return job


def stitch(output: str | Path, *, overwrite: bool = False) -> None:
    """The last step of `run`, for a job array: join the parts that its tasks have written."""
    stitch_array(Path(output), overwrite=overwrite)


def _fit_and_plan(
    request: Request, machine: Machine, checkpoints: Checkpoints, target: Machine
) -> tuple[ResolvedModel, Job]:
    modelling = Modelling(request.model, request.inference, request.method, machine, checkpoints)
    resolved = resolve_model(Shared.of(request.catalog, checkpoints.team), modelling)
    if request.inference.reject_outliers is not None:
        resolved = reject_outliers(resolved, request.inference.reject_outliers, modelling)
    log_warnings(resolved.warnings)
    with progress.stage("plan"):
        stars = resolved.model.measurements(resolved.catalog)
        job = request.model.package.plan(
            resolved.model, stars, request.points, request.method, request.contents, resolved.start, target
        )
    return resolved, job


def _open(
    request: Request, output: Path, team: Team, overwrite: bool
) -> AbstractContextManager[ResumableRun]:
    return ResumableRun.open(output, request.describe(), request.resources, team, overwrite=overwrite)


def solve(
    catalog: Catalog,
    prior: Prior | None = None,
    output: str | Path | None = None,
    *,
    overwrite: bool = False,
    comm: Any = None,
    **options: Any,
) -> DustMap:
    """Map the dust, and return the map, opened. The same call resumes an interrupted run.

    Without a `prior`, one is fitted. Without an `output`, the map is a temporary file that lasts as long as
    the returned object. Given an mpi4py `comm`, all its ranks must make the same call. The `options` are
    the flags of `dustmpi solve`, as in `cell_size=250`; `points` also takes (M, 3) positions or a SkyCoord.
    """
    team = Team(comm)
    with team.failing_together():
        request = Request.create(catalog, prior, options, team)
        if request.resources.task is not None:
            raise DustError("a task of a job array returns no map. Use dustmpi.pipeline.run for it.")
        if output is not None:
            run(request, Path(output), team, overwrite=overwrite)
            return DustMap.open(output)
        if team.size > 1:
            raise DustError("on several ranks, solve needs an output= that all of them can reach.")
        with ExitStack() as stack:
            folder = tempfile.mkdtemp(prefix="dustmpi-")
            stack.callback(shutil.rmtree, folder, ignore_errors=True)
            run(request, Path(folder, "map.h5"), team)
            dust = DustMap.open(Path(folder, "map.h5"))
            weakref.finalize(dust, stack.pop_all().close)
            return dust
