"""What lets a run be stopped and resumed: its lock, its fingerprint and its finished parts."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

from dustmpi.catalog import Catalog
from dustmpi.errors import DustError
from dustmpi.maps import DustMap
from dustmpi.planning import Job
from dustmpi.planning.schedule import balance
from dustmpi.run import record, report
from dustmpi.run.stitch import stitch_parts
from dustmpi.run.workspace import Workspace, read_fingerprint
from dustmpi.runtime import ALONE, Checkpoints, Machine, Resources, Shared, Team, fingerprint, progress
from dustmpi.runtime.files import check_writable

log = logging.getLogger(__name__)


class ResumableRun:
    """One run's hold on the workspace of its map. Every method is collective."""

    def __init__(
        self, output: Path, settings: dict[str, Any], resources: Resources, team: Team, overwrite: bool
    ) -> None:
        self.team = team
        self.workspace = Workspace(output)
        self.fingerprint = ""  # of all that decides the map; known once there is a job
        self._settings = settings
        self._resources = resources
        self._overwrite = overwrite

    @classmethod
    @contextmanager
    def open(
        cls, output: Path, settings: dict[str, Any], resources: Resources, team: Team, *, overwrite: bool
    ) -> Iterator[Self]:
        """Lock the workspace, and refuse one that holds the work of other `settings`."""
        run = cls(output, settings, resources, team, overwrite)
        workspace = run.workspace
        shared = resources.task is not None
        with ExitStack() as stack:
            team.on_root(lambda: workspace.check_output(overwrite=overwrite))
            team.on_root(lambda: stack.enter_context(workspace.locked(shared=shared)))
            team.on_root(lambda: workspace.claim(settings, overwrite=overwrite, shared=shared))
            workspace.require_visible(team)
            yield run

    def fit_checkpoints(self) -> Checkpoints:
        return self._checkpoints(f"fit-{fingerprint(self._settings)}", self.team)

    def planned_for(self, machine: Machine) -> Machine:
        """Memory can limit a plan. The tasks of a job array must agree, so they keep the plan's."""
        checkpoints = self.fit_checkpoints()
        if self._resources.task is not None and (saved := checkpoints.load("machine")):
            return replace(machine, ranks=int(saved["ranks"]), memory=float(saved["memory"]))
        checkpoints.save("machine", {"ranks": machine.ranks, "memory": machine.memory})
        return machine

    def subdomain_checkpoints(self, subdomain: int, group: Team) -> Checkpoints:
        """Collective over the group alone."""
        return self._checkpoints(f"subdomain-{subdomain}-{self.fingerprint}", group)

    def _checkpoints(self, name: str, team: Team) -> Checkpoints:
        return Checkpoints(team, self.workspace.checkpoints(name), self._resources.checkpoint_interval)

    def begin(self, job: Job) -> None:
        """Take the job's fingerprint, and check that the disk has room for it."""
        self.fingerprint = record.job_fingerprint(self._settings, job)
        self.team.on_root(lambda: self.workspace.require_room(report.disk_bytes(job)))

    def write_skeleton(
        self, job: Job, catalog: Shared[Catalog], attributes: dict[str, Any], *, for_array: bool = False
    ) -> None:
        """The map without its predictions, with these further attributes; unless it is already there.

        That for a job array holds the stars, as its stitch has no catalogue.
        """
        workspace, with_stars = self.workspace, for_array or self._resources.task is not None

        def is_there() -> bool:
            intact = workspace.holds(workspace.skeleton, self.fingerprint)
            return intact and (workspace.holds_stars() or not with_stars)

        if self.team.on_root(is_there):
            return
        attributes = {"settings": self._settings, "fingerprint": self.fingerprint, **attributes}
        if (reference := job.reference_values()) is not None:
            attributes["reference"] = reference  # for the stitch, which removes it
        record.write_skeleton(workspace.skeleton, catalog, job, attributes, with_stars=with_stars)

    def is_finished(self) -> bool:
        """Whether this very map is already there: a run can be killed between writing it and tidying up."""

        def check() -> bool:
            output = self.workspace.output
            if self._overwrite or read_fingerprint(output) != self.fingerprint:
                check_writable(output, overwrite=self._overwrite)
                return False
            log.info("Resuming: %s is already whole.", output)
            self.workspace.remove()
            return True

        return self.team.on_root(check)

    def unsolved(self, job: Job) -> list[int]:
        """The subdomains that have no part yet; in a job array, those among this task's share."""
        seconds = [subdomain.cost.seconds for subdomain in job.plan.subdomains]
        share = balance(seconds, self._resources.tasks or 1)[self._resources.task or 0]
        missing = self.team.on_root(lambda: self.workspace.missing(self.fingerprint, share))
        if len(missing) < len(share) or any(self.workspace.folder.glob("checkpoints/subdomain-*")):
            log.info("Resuming: %d of %d subdomains are done.", len(share) - len(missing), len(share))
        return missing

    def stitch(self, catalog: Shared[Catalog]) -> None:
        """Write the map; but the tasks of a job array leave that to `stitch_array`."""
        if (task := self._resources.task) is None:
            _finish(self.workspace, self._overwrite, catalog)
        else:
            log.info("Task %d is done. When all are, run: dustmpi stitch %s", task, self.workspace.output)


def stitch_array(output: Path, *, overwrite: bool) -> None:
    workspace = Workspace(output)
    check_writable(output, overwrite=overwrite)
    if not workspace.folder.is_dir():
        raise DustError(
            f"there is no {workspace.folder} to stitch. Give the name that the solve had after -o."
        )
    with workspace.locked(shared=False, keep=True):
        _finish(workspace, overwrite, None)


def _finish(workspace: Workspace, overwrite: bool, catalog: Shared[Catalog] | None) -> None:
    def tidy_and_report() -> None:
        workspace.remove()
        with DustMap.open(workspace.output) as dust:
            report.summarise(dust)

    team = ALONE if catalog is None else catalog.team
    with progress.stage("stitch"):
        stitch_parts(workspace, overwrite=overwrite, team=team, catalog=catalog)
    team.on_root(tidy_and_report)
