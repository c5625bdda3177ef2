"""The folder MAP.h5.parts, which holds a run's work until the map is whole.

request.json     what was asked for, so that the work of other data or settings is never mixed in
skeleton.hdf5    the map without its predictions; for a job array, with its stars
00000.h5, ...    the finished parts
checkpoints/     the fit, and unfinished subdomains
lock             held by whoever works here
"""

import json
import logging
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py

from dustmpi.errors import DustError
from dustmpi.maps.hdf5 import is_intact
from dustmpi.runtime import Team, progress
from dustmpi.runtime.files import UNFINISHED, atomic, check_writable
from dustmpi.runtime.locks import file_lock

log = logging.getLogger(__name__)


class Workspace:
    """Its methods are for one rank, unless they say otherwise."""

    def __init__(self, output: Path) -> None:
        self.output = output
        self.folder = Path(f"{output}.parts")
        self.skeleton = self.folder / "skeleton.hdf5"
        self._request = self.folder / "request.json"

    def part(self, subdomain: int) -> Path:
        return self.folder / f"{subdomain:05d}.h5"

    def checkpoints(self, name: str) -> Path:
        return self.folder / "checkpoints" / name

    def check_output(self, *, overwrite: bool) -> None:
        """Refuse an output that exists, unless parts beside it suggest that this very run wrote it."""
        check_writable(self.output, overwrite=overwrite or self.folder.is_dir())
        if self.folder.is_file():
            raise DustError(f"{self.folder} is a file, and the parts need a folder of that name. Move it.")

    def require_visible(self, team: Team) -> None:
        """Collective."""
        seen = team.allgather(self.folder.is_dir())
        if not all(seen):
            raise DustError(
                f"host {team.hosts()[seen.index(False)]} cannot see {self.folder}. "
                "Write the map to a file system that all the hosts share."
            )

    @contextmanager
    def locked(self, *, shared: bool, keep: bool = False) -> Iterator[None]:
        """Keep other runs out; the tasks of a job array share the lock.

        After a failure, a folder with no work in it is removed, unless told to `keep` it.
        Where the file system has no locks the map is still safe, as files are written under unique names.
        """
        refusal = f"another run is writing {self.output}. Wait for it, or choose another output."
        with file_lock(self.folder / "lock", shared=shared, refusal=refusal) as held:
            if held and not shared:  # or they may be another run's
                self._remove_unfinished()
            try:
                yield
            except Exception:
                if not (shared or keep or self._holds_work() or any(self.folder.glob("checkpoints/*/*.npz"))):
                    self.remove()
                raise
        with suppress(OSError):  # NFS keeps a folder until its last open file is closed
            self.folder.rmdir()

    def claim(self, request: dict[str, Any], *, overwrite: bool, shared: bool) -> None:
        """Make this the folder of `request`, keeping earlier work only if that was for the same."""
        earlier = None
        with suppress(OSError, ValueError):
            earlier = json.loads(self._request.read_text("utf-8"))
        if earlier == request:
            return
        if earlier is not None:  # without the record, the fingerprints in the files still tell work apart
            changes = ", ".join(
                f"{name} was {earlier.get(name)} and is now {value}"
                if name != "data"
                else "the input differs"
                for name, value in request.items()
                if earlier.get(name) != value
            )
            if shared or (self._holds_work() and not overwrite):
                cure = "run 'dustmpi plan --overwrite'" if shared else "add --overwrite"
                raise DustError(
                    f"{self.folder} holds the work of a run with other settings or data: {changes}. "
                    f"Repeat the earlier command to resume it, or {cure} to start afresh."
                )
            if self._holds_work():
                log.info("Discarding the work in %s: %s.", self.folder, changes)
            self._clear()
        with atomic(self._request, overwrite=True) as temporary:
            temporary.write_text(json.dumps(request, indent=1), "utf-8")

    def missing(self, fingerprint: str, subdomains: list[int]) -> list[int]:
        """Those of the subdomains that have no intact part."""
        # Listing the folder makes NFS forget that a part, since written by another host, was absent.
        present = set(self.folder.iterdir())
        parts = {subdomain: self.part(subdomain) for subdomain in subdomains}
        return [n for n, part in parts.items() if part not in present or not self.holds(part, fingerprint)]

    def holds(self, path: Path, fingerprint: str) -> bool:
        """Whether a part or the skeleton is there, whole, and of this run."""
        if not path.exists():
            return False
        if not is_intact(path):
            log.warning("%s is damaged, and must be redone.", path)
            return False
        if read_fingerprint(path) != fingerprint:
            log.warning("%s belongs to other data or settings, and must be redone.", path)
            return False
        return True

    def holds_stars(self) -> bool:
        """Whether an intact skeleton has them."""
        with h5py.File(self.skeleton, "r", locking=False) as file:
            return "stars" in file

    def require_room(self, count: float) -> None:
        """For `count` bytes in all, of which an earlier run may have written some."""
        free = shutil.disk_usage(self.folder).free
        count -= sum(part.stat().st_size for part in self.folder.glob("[0-9]*.h5"))
        if count > free:
            raise DustError(
                f"{self.output} and its parts need about {progress.size(count)} of disk space, and only "
                f"{progress.size(free)} is free. Free some, write to another disk, or raise --voxel."
            )

    def remove(self) -> None:
        self._clear()
        self._remove_unfinished()
        (self.folder / "lock").unlink(missing_ok=True)
        with suppress(OSError):  # anything else in there is the user's
            self.folder.rmdir()

    def _remove_unfinished(self) -> None:
        for leftover in list(self.folder.rglob(f"{UNFINISHED}*")):
            leftover.unlink(missing_ok=True)

    def _holds_work(self) -> bool:
        return any(self.folder.glob("[0-9]*.h5")) or any(self.folder.glob("checkpoints/subdomain-*/*.npz"))

    def _clear(self) -> None:
        shutil.rmtree(self.folder / "checkpoints", ignore_errors=True)
        for path in (*self.folder.glob("[0-9]*.h5"), self.skeleton, self._request):
            path.unlink(missing_ok=True)


def read_fingerprint(path: Path) -> str | None:
    with suppress(OSError), h5py.File(path, "r", locking=False) as file:
        return file.attrs.get("fingerprint")
    return None
