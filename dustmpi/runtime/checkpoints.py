"""Save work in progress, and stop in good order when a batch system asks."""

import hashlib
import json
import logging
import math
import os
import signal
import time
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from zipfile import ZipFile

import numpy as np

from dustmpi.errors import Stopped
from dustmpi.runtime.files import atomic
from dustmpi.runtime.ranks import Team
from dustmpi.units import Array

log = logging.getLogger(__name__)

State = Mapping[str, Any]  # arrays, or whatever np.asarray takes without pickling

# The ranks share the rows of this entry of a state, and of any whose name begins alike. Each saves its own.
OWN_ROWS = "own_rows"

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

    def __init__(
        self, team: Team, folder: Path | None = None, interval: float = 60.0, prefix: str = ""
    ) -> None:
        self.team = team
        self.folder = folder
        self.interval = interval  # seconds between saves
        self._prefix = prefix
        self._saved = time.monotonic()
        self._looked = -math.inf

    def named(self, prefix: str) -> "Checkpoints":
        """The same folder, in which the name of each state begins with `prefix`."""
        return Checkpoints(self.team, self.folder, self.interval, self._prefix + prefix)

    def load(self, name: str, rows: int | None = None) -> dict[str, Array] | None:
        """The state last saved under `name`, or None if there is none or it is damaged.

        Of a shared entry this rank gets so many `rows`, or an even share, whichever ranks saved it.
        """
        state = None if self.folder is None else self.team.on_root(lambda: self._read(name))
        if state is None or "_pieces" not in state:
            return state
        pieces, first = state.pop("_pieces"), self.team.offset(rows or 0)
        for key in _shared_entries(state):
            edges = state[key]
            wanted = self.team.local_slice(edges[-1]) if rows is None else slice(first, first + rows)
            if self.team.any((own := self._read_rows(pieces, key, edges, wanted)) is None):
                return None
            state[key] = np.asarray(own)
        return state

    def save(self, name: str, state: State) -> None:
        """Save the root's `state`, and each rank's own rows of the shared entries."""
        if self.folder is not None and _shared_entries(state):
            self._save_in_pieces(name, state)
        elif self.folder is not None:
            self.team.on_root(lambda: self._write(name, state))
        self._saved = time.monotonic()

    def _save_in_pieces(self, name: str, state: State) -> None:
        """The pieces get new names, so the last state stands until the root's file names them all."""
        shared, piece = {key: state[key] for key in _shared_entries(state)}, f"{name}.{uuid.uuid4().hex[:12]}"
        self.team.together(lambda: self._write(piece, shared))
        pieces = self.team.allgather(piece)
        edges = {key: np.cumsum([0, *self.team.allgather(len(rows))]) for key, rows in shared.items()}

        def commit() -> None:
            self._write(name, {**state, **edges, "_pieces": pieces})
            pattern = self._path(f"{name}.*")
            for path in set(pattern.parent.glob(pattern.name)) - set(map(self._path, pieces)):
                path.unlink(missing_ok=True)

        self.team.on_root(commit)

    def _read_rows(self, pieces: Array, key: str, edges: Array, rows: slice) -> Array | None:
        runs = []
        for piece, first, last in zip(pieces, edges[:-1], edges[1:], strict=True):
            if first <= rows.stop and last >= rows.start:  # so that even no rows have their shape
                if (saved := self._read(piece)) is None:
                    return None
                runs.append(saved[key][max(rows.start - first, 0) : rows.stop - first].copy())
        return np.concatenate(runs)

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
        return self.folder / f"{self._prefix}{name}.npz"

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
        # As np.savez does; but on a full disk that leaves its archive open, to fail again at exit.
        with atomic(self._path(name), overwrite=True) as temporary, ZipFile(temporary, "w") as archive:
            for key, values in {"_names": list(state), **state}.items():
                with archive.open(f"{key}.npy", "w", force_zip64=True) as member:
                    np.save(member, values, allow_pickle=False)


def _shared_entries(state: State) -> list[str]:
    return [key for key in state if key.startswith(OWN_ROWS)]


def fingerprint(*values: Any) -> str:
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()[:16]
