"""Output files that appear whole or not at all."""

import errno
import os
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from dustmpi.errors import DustError

UNFINISHED = ".unfinished-"


def check_writable(path: Path, *, overwrite: bool) -> None:
    """Refuse now, and not after the work, an output that cannot or may not be written."""
    if path.is_dir():
        raise DustError(f"{path} is a folder. Give the name of a file.")
    if path.exists() and not path.is_file():
        raise DustError(f"{path} is a device or a pipe. Give the name of an ordinary file.")
    if path.exists() and not overwrite:
        raise _exists(path)
    if not path.parent.is_dir():
        raise DustError(f"cannot write {path}: there is no folder {path.parent}. Create it first.")
    try:
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise _unwritable(path, error) from error


@contextmanager
def atomic(path: Path, *, overwrite: bool, scratch: Path | None = None) -> Iterator[Path]:
    """Give a temporary name to write to, and rename it to `path` if the block ends well.

    The temporary file has the same suffix, and lies beside `path` or in the folder `scratch`.
    """
    check_writable(path, overwrite=overwrite)
    temporary = (scratch or path.parent) / f"{UNFINISHED}{uuid.uuid4().hex[:12]}-{path.name[-50:]}"
    try:
        yield temporary
        with temporary.open("rb") as written:
            os.fsync(written.fileno())
        if path.exists() and not overwrite:
            raise _exists(path)
        temporary.replace(path)
    except OSError as error:
        raise _unwritable(path, error) from error
    except Exception as error:
        # A writer may stumble as it cleans up after a write that failed.
        if isinstance(error, DustError) or not isinstance(error.__context__, OSError):
            raise
        raise _unwritable(path, error.__context__) from error
    finally:
        temporary.unlink(missing_ok=True)


def _exists(path: Path) -> DustError:
    return DustError(f"{path} already exists. Add --overwrite to replace it, or choose another name.")


def _unwritable(path: Path, error: OSError) -> DustError:
    cause = os.strerror(error.errno).lower() if error.errno else str(error)
    if is_cut_short := "requested and" in cause:  # all that NumPy says of it
        cause = "no space left on the disk, or the file is too large for a limit"
    full = is_cut_short or error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
    cure = "Free some space, or write to another disk." if full else "Choose a folder that you can write to."
    return DustError(f"cannot write {path}: {cause}. {cure}")
