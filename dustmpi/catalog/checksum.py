"""The SHA-256 of the input files, taken in the background."""

import hashlib
import mmap
import threading
from collections.abc import Sequence
from pathlib import Path

from dustmpi.catalog.formats import locate, naming
from dustmpi.catalog.sharing import on_each
from dustmpi.errors import DustError
from dustmpi.runtime.ranks import Team

_WINDOW = 2**24  # bytes that are mapped, and so resident, at once


class Checksum:
    """Starts at once, in a thread. A file's digest cannot be divided, but the ranks share out the files."""

    def __init__(self, names: Sequence[str | Path], team: Team) -> None:
        self._team = team
        self._digests: list[str] = []
        self._failure: DustError | None = None
        self._is_cancelled = False
        self._thread = threading.Thread(
            target=self._run, args=[names[team.local_slice(len(names))]], daemon=True
        )
        self._thread.start()

    def cancel(self) -> None:
        self._is_cancelled = True

    def result(self) -> str:
        """A file's hex digest; for several files, that of their joined digests. Collective."""
        digests = [digest for share in on_each(self._team, self._wait) for digest in share]
        return digests[0] if len(digests) == 1 else hashlib.sha256("".join(digests).encode()).hexdigest()

    def _wait(self) -> list[str]:
        self._thread.join()
        if self._failure:
            raise self._failure
        return self._digests

    def _run(self, names: Sequence[str | Path]) -> None:
        try:
            for name in names:
                with naming(name):
                    self._digests.append(self._sha256(locate(name)))
        except DustError as error:
            self._failure = error

    def _sha256(self, path: Path) -> str:
        digest = hashlib.sha256()
        size = path.stat().st_size
        with path.open("rb") as file:
            for start in range(0, size, _WINDOW):  # mapping spares the copy that reading makes
                if self._is_cancelled:
                    break
                length = min(_WINDOW, size - start)
                with mmap.mmap(file.fileno(), length, access=mmap.ACCESS_READ, offset=start) as window:
                    digest.update(window)
        return digest.hexdigest()
