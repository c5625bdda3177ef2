"""Save work in progress, and stop in good order when a batch system asks."""

import logging
import math
import os
import signal
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from dustmpi.errors import Stopped
from dustmpi.runtime.files import atomic
from dustmpi.runtime.ranks import Team
from dustmpi.units import Array

log = logging.getLogger(__name__)

State = Mapping[str, Any]  # arrays, or whatever np.asarray takes without pickling

_SECONDS_BETWEEN_LOOKS = 1.0  # for the stop file, which lies on a shared file system

_signals: list[int] = []


def stop_reason(*, look_for_file: bool = True) -> str:
    """What has asked this process to stop, if anything has: a signal, or the file DUSTMPI_STOP_FILE.

    The file serves where a signal would also end something that the run needs, such as a container's mount.
    """
    if _signals:
        return signal.Signals(_signals[0]).name
    name = os.environ.get("DUSTMPI_STOP_FILE")
    return f"the file {name}" if look_for_file and name and Path(name).exists() else ""


@contextmanager
def deferring_signals() -> Iterator[None]:
    """Make SIGTERM and SIGUSR1 end the run at its next `Checkpoints.offer`, and not at once."""
    before = {
        number: signal.signal(number, lambda received, frame: _signals.append(received))
        for number in (signal.SIGTERM, signal.SIGUSR1)
    }
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler or signal.SIG_DFL)
        _signals.clear()


class Checkpoints:
    """Named states in a folder, written by a team's root. With no folder nothing is kept. Collective."""

    def __init__(self, team: Team, folder: Path | None = None, interval: float = 60.0) -> None:
        self.team = team
        self.folder = folder
        self.interval = interval  # seconds between saves
        self._saved = time.monotonic()
        self._looked = -math.inf

    def load(self, name: str) -> dict[str, Array] | None:
        """The state last saved under `name`, or None if there is none or it is damaged."""
        return None if self.folder is None else self.team.on_root(lambda: self._read(name))

    def save(self, name: str, state: State) -> None:
        """Save the root's `state`."""
        if self.folder is not None:
            self.team.on_root(lambda: self._write(name, state))
        self._saved = time.monotonic()

    def offer(self, name: str = "", state: Callable[[], State] | None = None) -> None:
        """A point where the run may stop: raises `Stopped` if any rank has a `stop_reason`.

        Before that, and whenever `interval` seconds have passed, `state()` is called on all ranks and saved.
        """
        now = time.monotonic()
        look = self.team.is_root and now - self._looked > _SECONDS_BETWEEN_LOOKS
        if look:
            self._looked = now
        mine = stop_reason(look_for_file=look), now - self._saved > self.interval
        reasons, dues = zip(*self.team.allgather(mine), strict=True)
        if state is not None and self.folder is not None and (any(reasons) or any(dues)):
            self.save(name, state())
        if any(reasons):
            kept = " The work so far is saved: run the same command again to resume." if self.folder else ""
            raise Stopped(f"stopped by {max(reasons)}.{kept}")

    def _path(self, name: str) -> Path:
        assert self.folder is not None
        return self.folder / f"{name}.npz"

    def _read(self, name: str) -> dict[str, Array] | None:
        try:
            with self._path(name).open("rb") as file, np.load(file) as saved:
                # Each array has a checksum, but a damaged index could hide some.
                return {key: saved[key] for key in saved["_names"].tolist()}
        except FileNotFoundError:
            return None
        except MemoryError:
            raise
        except Exception:  # zipfile and NumPy each raise many kinds, by which byte is wrong
            log.warning("the checkpoint %s is damaged; its work will be redone.", self._path(name))
            return None

    def _write(self, name: str, state: State) -> None:
        self._path(name).parent.mkdir(parents=True, exist_ok=True)
        with atomic(self._path(name), overwrite=True) as temporary:
            np.savez(temporary, _names=list(state), **state)
