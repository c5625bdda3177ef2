"""A quicker start and end for a process that is the program's own. Every rank pays for both in full."""

import atexit
import gc
from typing import Any

_NEWEST_NUMBA = 0, 68  # whose private methods are known to be as `_load_cached` expects
_OBJECTS_BETWEEN_COLLECTIONS = 100_000  # at its own 700, Python searches the libraries as they load


def trim_overheads() -> None:
    """Changes the whole process, so it is for commands and not for calls from Python."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)  # or it would search them for garbage once more as it ends
    import numba.core.caching

    if numba.version_info.short <= _NEWEST_NUMBA:
        numba.core.caching.Cache.load_overload = _load_cached


def _load_cached(cache: Any, signature: Any, context: Any) -> Any:
    """Numba's own first imports all that it can compile, which a loop that is on disk has no use for."""
    from numba.core.runtime import rtsys

    rtsys.initialize(context)
    with cache._guard_against_spurious_io_errors():
        return cache._load_overload(signature, context)
