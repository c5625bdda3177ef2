"""The flow: catalogue → model → plan → a part for each subdomain → stitched map."""

import logging
import shutil
import tempfile
import time
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dustmpi.catalog import Catalog
from dustmpi.errors import DustError
from dustmpi.inference.resolve import resolve_model
from dustmpi.maps import DustMap
from dustmpi.model.observations import Model
from dustmpi.model.prior import Prior
from dustmpi.planning.job import Job
from dustmpi.planning.schedule import balance, make_schedule
from dustmpi.request import Request
from dustmpi.run import record, report
from dustmpi.run.stitch import stitch_parts
from dustmpi.run.work import solve_parts
from dustmpi.run.workspace import Workspace, read_fingerprint
from dustmpi.runtime import progress
from dustmpi.runtime.checkpoints import Checkpoints
from dustmpi.runtime.compiled import using_threads
from dustmpi.runtime.files import check_writable
from dustmpi.runtime.machine import Machine
from dustmpi.runtime.ranks import Team

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Prepared:
    model: Model
    job: Job
    machine: Machine
    fingerprint: str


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

    Without a `prior`, one is fitted. Without an `output`, the map is a temporary file for as long as the
    returned object does. Given an mpi4py `comm`, all its ranks must make the same call. The `options` are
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


def run(
    request: Request, output: Path, team: Team, *, overwrite: bool = False, began: float | None = None
) -> None:
    """Solve the subdomains that have no part yet, and stitch; or do one task's share of them. Collective."""
    began, resources, workspace = began or time.monotonic(), request.resources, Workspace(output)
    with prepared(request, workspace, team, overwrite=overwrite) as ready:
        job, fingerprint = ready.job, ready.fingerprint
        if team.on_root(lambda: _stitched_already(workspace, fingerprint, overwrite)):
            return
        seconds = [subdomain.cost.seconds for subdomain in job.plan.subdomains]
        share = balance(seconds, resources.tasks or 1)[resources.task or 0]
        wanted = team.on_root(lambda: workspace.missing(fingerprint, share))
        schedule = make_schedule(job.plan, wanted, len(job.stars), ready.machine, resources)
        log.info("\n".join(report.describe_plan(ready.model, job, schedule, ready.machine)))
        report.warn_of_coarseness(job)
        if len(wanted) < len(share) or any(workspace.folder.glob("checkpoints/subdomain-*")):
            log.info("Resuming: %d of %d subdomains are done.", len(share) - len(wanted), len(share))
        solve_parts(job, schedule, team, workspace, fingerprint, resources.checkpoint_interval)
        if resources.task is None:
            team.on_root(lambda: _finish(workspace, overwrite))
        else:
            log.info("Task %d is done. When all are, run: dustmpi stitch %s", resources.task, output)
    report.summarise_time(progress.take_timings(), time.monotonic() - began)


def stitch(output: str | Path, *, overwrite: bool = False) -> None:
    """Join the parts that the tasks of a job array have written."""
    workspace = Workspace(Path(output))
    check_writable(workspace.output, overwrite=overwrite)
    if not workspace.folder.is_dir():
        raise DustError(
            f"there is no {workspace.folder} to stitch. Give the name that the solve had after -o."
        )
    with workspace.locked(shared=False, keep=True):
        _finish(workspace, overwrite)


@contextmanager
def prepared(
    request: Request, workspace: Workspace | None, team: Team, *, overwrite: bool
) -> Iterator[Prepared]:
    """Settle the model and the plan. With a workspace, hold its lock and leave the map's skeleton there."""
    machine, described = Machine.survey(team, request.resources), request.describe()
    shared, folder = request.resources.task is not None, None
    with ExitStack() as stack:
        stack.enter_context(using_threads(machine.threads))
        if workspace is not None:
            team.on_root(lambda: workspace.check_output(overwrite=overwrite))
            team.on_root(lambda: stack.enter_context(workspace.locked(shared=shared)))
            team.on_root(lambda: workspace.claim(described, overwrite=overwrite, shared=shared))
            workspace.require_visible(team)
            folder = workspace.checkpoints(f"fit-{record.fingerprint(described)}")
        checkpoints = Checkpoints(team, folder, request.resources.checkpoint_interval)
        resolved = resolve_model(
            request.catalog, request.model, request.inference, request.method, machine, checkpoints
        )
        with progress.stage("plan"):
            arguments = resolved.catalog, resolved.model, request.points, request.method, request.contents
            job = Job.prepare(*arguments, team)
        fingerprint = record.job_fingerprint(described, resolved.model, job)

        def lay_out(workspace: Workspace) -> None:
            workspace.require_room(report.disk_bytes(job))
            if not workspace.holds(workspace.skeleton, fingerprint):
                attributes = {"settings": described, "fingerprint": fingerprint, **resolved.record}
                record.write_skeleton(workspace.skeleton, resolved.catalog, resolved.model, job, attributes)

        if workspace is not None:
            team.on_root(lambda: lay_out(workspace))
        yield Prepared(resolved.model, job, machine, fingerprint)


def _stitched_already(workspace: Workspace, fingerprint: str, overwrite: bool) -> bool:
    """A run can be killed between writing its map and clearing its parts."""
    if overwrite or read_fingerprint(workspace.output) != fingerprint:
        check_writable(workspace.output, overwrite=overwrite)
        return False
    log.info("Resuming: %s is already whole.", workspace.output)
    workspace.remove()
    return True


def _finish(workspace: Workspace, overwrite: bool) -> None:
    with progress.stage("stitch"):
        stitch_parts(workspace, overwrite=overwrite)
    workspace.remove()
    with DustMap.open(workspace.output) as dust:
        report.summarise(workspace.output, dust.attrs)
