"""The SHA-256 of the input files, taken in the background.

Several files give that of their joined hex digests.
"""

import hashlib
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from pathlib import Path
from threading import Thread

from dustmpi.catalog.formats import locate, naming
from dustmpi.errors import DustError
from dustmpi.runtime import Team


def start_checksum(names: Sequence[str | Path], team: Team) -> Callable[[], str]:
    """The collective call that waits for a file's hex digest; for several, that of their joined digests.

    A file's digest cannot be divided, but the ranks share out the files.
    """
    own: Future[list[str]] = Future()

    def take() -> None:
        try:
            own.set_result([_sha256(name) for name in names[team.local_slice(len(names))]])
        except DustError as error:
            own.set_exception(error)

    def wait() -> str:
        digests = [digest for share in team.allgather(team.together(own.result)) for digest in share]
        return digests[0] if len(digests) == 1 else hashlib.sha256("".join(digests).encode()).hexdigest()

    Thread(target=take, daemon=True).start()  # an executor's thread would delay the exit after an error
    return wait


def _sha256(name: str | Path) -> str:
    with naming(name), locate(name).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
