"""A lock on a file, which keeps out other processes, on any host, and other threads of this one."""

import errno
import fcntl
import os
import threading
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO

from dustmpi.errors import DustError

_PATIENCE = 3.0  # seconds, for the ranks of a killed run to die

# POSIX gives a lock to the whole process, which loses it on closing any descriptor of that file. So rivals
# within this process are turned away before they open it. For each path: whether each holder shares it.
_holders: defaultdict[Path, list[bool]] = defaultdict(list)
_holders_mutex = threading.Lock()


@contextmanager
def file_lock(path: Path, *, shared: bool, refusal: str) -> Iterator[bool]:
    """Hold `path`, or raise the `refusal`. Gives False where the file system has no locks.

    A holder may remove the file and its folder as it ends, so each try makes them anew.
    """
    deadline = time.monotonic() + _PATIENCE
    while time.monotonic() < deadline:
        with ExitStack() as stack:
            is_ours = False
            if _join_holders(path.resolve(), shared, stack):
                with suppress(FileNotFoundError):
                    path.parent.mkdir(exist_ok=True)
                    file = stack.enter_context(path.open("a+"))
                    taken = _take(file, shared)
                    is_ours = taken is not False and os.path.samestat(os.fstat(file.fileno()), path.stat())
            if is_ours:
                yield bool(taken)
                return
        time.sleep(0.1)
    raise DustError(refusal)


def _join_holders(path: Path, shared: bool, until: ExitStack) -> bool:
    with _holders_mutex:
        holders = _holders[path]
        if holders and not (shared and all(holders)):
            return False
        holders.append(shared)
        until.callback(holders.pop)
        return True


def _take(file: IO[str], shared: bool) -> bool | None:
    """Whether the lock was had; None if the file system has no locks.

    It is a record lock: those span a cluster on GPFS, where flock's reach only one node.
    """
    try:
        fcntl.lockf(file, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
    except OSError as error:
        return False if error.errno in (errno.EAGAIN, errno.EACCES) else None
    return True
