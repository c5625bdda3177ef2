"""How this kind of processor compares with the one on which the rates were measured.

Forecasts are scaled by it. Plans are not, as the same data must give the same map on every machine.
"""

import json
import math
from contextlib import suppress
from pathlib import Path

from dustmpi.errors import DustError
from dustmpi.runtime.compiled import cache_folder
from dustmpi.runtime.files import atomic

LAPACK = "LAPACK"


def slowness(part: str) -> float:
    """The time of LAPACK's or a solver's work here, over that on the reference machine. 1 until measured."""
    with suppress(OSError, ValueError, KeyError, TypeError, DustError):
        saved = float(json.loads(_path().read_text())[part])
        if 0 < saved < math.inf:
            return saved
    return 1.0


def save(slownesses: dict[str, float]) -> Path:
    with atomic(_path(), overwrite=True) as temporary:
        temporary.write_text(json.dumps(slownesses))
    return _path()


def _path() -> Path:
    """Beside the compiled code, where each kind of processor has a folder."""
    if (folder := cache_folder()) is None:
        raise DustError("no folder is writable to keep the rates in. Set NUMBA_CACHE_DIR.")
    return folder / "pace.json"
