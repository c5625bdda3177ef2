"""Compile a Numba kernel once, keep it on disk, and run it on this process's share of the cores."""

import hashlib
import logging
import os
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from threading import current_thread
from typing import Any, TypeVar

import llvmlite.binding
import numba
from numba.core import event
from numba.core.compiler_lock import global_compiler_lock

log = logging.getLogger(__name__)

Result = TypeVar("Result")

# Everything that lets loops vectorise, without the assumption that no value is infinite or NaN.
_FLAGS = {"fastmath": {"contract", "reassoc", "nsz", "arcp", "afn"}, "error_model": "numpy", "nogil": True}
# Numba notices a change to a function's own file only. These files hold functions that others call.
_SHARED_SOURCES = (
    "runtime/compiled.py",
    "runtime/lanes.py",
    "runtime/polynomial.py",
    "model/correlation.py",
    "model/line_integrals.py",
    "model/line_tables.py",
    "linalg/halo.py",
    "linalg/similarity.py",
    "lattice/keys.py",
    "gaussian/merging.py",
)

# Bytes. A smaller file system will not last: where there is no home, Apptainer makes one of 64 MB in memory.
_LASTING_DISK = 2**28
_SECONDS_BETWEEN_NOTICES = 10.0

_threads = 1


@cache
def cache_folder() -> Path | None:
    """The first writable place for compiled code: an image or a home folder may be read-only.

    Each kind of processor has its own folder, as hosts that differ would overwrite each other's entries.
    """
    package = Path(__file__).parents[1]
    processor = llvmlite.binding.get_host_cpu_name() + llvmlite.binding.get_host_cpu_features().flatten()
    digest = hashlib.sha256(processor.encode())
    for name in _SHARED_SOURCES:
        digest.update((package / name).read_bytes())
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111 (never raises)
    places = [
        Path(os.environ.get("NUMBA_CACHE_DIR", "")),
        package / "__pycache__",
        Path(home, "dustmpi"),
        Path(tempfile.gettempdir(), f"dustmpi-{os.getuid()}"),
    ]
    for place in (place for place in places if place.is_absolute()):
        folder = place / f"numba-{digest.hexdigest()[:12]}"
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryFile(dir=folder) as probe:
                probe.write(bytes(2**16))  # a full disk still takes an empty file
            if place == places[-1]:
                return folder if place.stat().st_uid == os.getuid() else None  # never another user's code
            if place == places[0] or shutil.disk_usage(folder).total > _LASTING_DISK:
                return folder
    return None


def compiled(function: Callable[..., Any]) -> Any:
    """Decorator for a Numba function that is cached on disk and releases the GIL.

    Numba numbers the entries of a folder with no lock, so ranks that compile different signatures at once
    can pair one's index with another's code. It also fails on an old entry that names a class since removed.
    So each signature, version of the source file and version of Numba has a folder to itself.
    """
    kernel = numba.njit(**_FLAGS)(function)
    # Read now, as the files may be upgraded before a long run first calls this kernel.
    folder, version = cache_folder(), _digest_of(function.__code__.co_filename)

    def load_or_compile(signature: Any) -> Any:
        with global_compiler_lock, event.install_listener("numba:compile", _notice):
            if folder:
                key = f"{version} {numba.__version__} {signature}"
                theirs = numba.config.CACHE_DIR
                numba.config.CACHE_DIR = str(folder / hashlib.sha256(key.encode()).hexdigest()[:12])
                try:
                    kernel.enable_caching()
                finally:
                    numba.config.CACHE_DIR = theirs
            return type(kernel).compile(kernel, signature)

    kernel.compile = load_or_compile
    return kernel


@cache
def _digest_of(file: str) -> str:
    return hashlib.sha256(Path(file).read_bytes()).hexdigest()


class _CompilingNotice(event.Listener):
    """Says why a first run is slow. Numba raises no such event for a kernel that it loads from disk."""

    def __init__(self) -> None:
        self._kernels: set[Any] = set()
        self._last_said = 0.0

    def on_start(self, compiling: Any) -> None:
        if not self._last_said:
            kept = "Later runs reuse them" if cache_folder() else "Set NUMBA_CACHE_DIR to keep them"
            log.info("Compiling Numba kernels for this processor, as they are needed. %s.", kept)
        elif time.monotonic() - self._last_said > _SECONDS_BETWEEN_NOTICES:
            log.info("  compiling kernels: %d so far", len(self._kernels))
        else:
            return
        self._last_said = time.monotonic()

    def on_end(self, compiling: Any) -> None:
        if (kernel := compiling.data["dispatcher"]).__module__.startswith("dustmpi"):
            self._kernels.add(kernel)


_notice = _CompilingNotice()


def inlined(function: Callable[..., Any]) -> Any:
    """Decorator for a Numba function that becomes part of each Numba kernel that calls it.

    It may not allocate: `_nrt=False` spares it the counting of references to its arrays.
    """
    return numba.njit(forceinline=True, _nrt=False, **_FLAGS)(function)


def thread_count() -> int:
    return _threads


@contextmanager
def using_threads(count: int) -> Iterator[None]:
    """Run Numba kernels, FFTs and every loaded BLAS on `count` threads."""
    import scipy.linalg  # noqa: F401 (loads SciPy's BLAS, so that the limit reaches it)
    from threadpoolctl import threadpool_limits

    global _threads
    before, _threads = _threads, count
    try:
        with threadpool_limits(count):
            yield
    finally:
        _threads = before


def in_threads(work: Callable[[int, int], Result], count: int, chunk: int) -> list[Result]:
    """Call `work(start, stop)` for each `chunk` of range(count), on whichever thread is free."""
    starts = range(0, count, chunk)
    stops = [min(start + chunk, count) for start in starts]
    if _threads == 1 or len(starts) < 2 or current_thread().name.startswith(__name__):  # none within another
        return list(map(work, starts, stops))
    with ThreadPoolExecutor(_threads, thread_name_prefix=__name__) as pool:
        return list(pool.map(work, starts, stops))
