"""A quicker start and end for a process that is the program's own. Every rank pays for both in full."""

import atexit
import gc

_OBJECTS_BETWEEN_COLLECTIONS = 100_000  # at its own 700, Python searches the libraries as they load


def trim_overheads() -> None:
    """Changes the whole process, so it is for commands and not for calls from Python."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)  # or it would search them for garbage once more as it ends
