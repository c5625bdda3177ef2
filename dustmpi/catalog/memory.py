"""Refusing a table that is too large, before it fills the memory."""

import os
import resource
from pathlib import Path

from dustmpi.errors import DustError
from dustmpi.runtime import limits

CUT_DOWN = "Cut it down to the stars and columns that you need."
_CELL_BYTES = 24  # at the peak, where whole columns are loaded: as parsed, converted and kept


def address_cap() -> int | None:
    """The bytes that `ulimit -v` allows, if it is set."""
    cap = resource.getrlimit(resource.RLIMIT_AS)[0]
    return None if cap == resource.RLIM_INFINITY else cap


def require_memory(size: float) -> None:
    """Refuse work that needs `size` bytes, if the machine or `ulimit -v` has fewer."""
    page = os.sysconf("SC_PAGE_SIZE")
    memory = os.sysconf("SC_PHYS_PAGES") * page
    if cap := address_cap():
        usage = Path("/proc/self/statm")
        free = cap - (int(usage.read_text().split()[0]) * page if usage.exists() else 0)
        memory = min(memory, free // 2)  # threads and allocators reserve addresses that they never fill
    if size > memory:
        raise DustError(
            f"reading it needs about {size / 1e9:,.2f} GB of memory, and there is room for "
            f"{memory / 1e9:,.2f} GB. {CUT_DOWN}"
        )


def require_rows(rows: int) -> None:
    limits.require(rows, limits.STARS, "rows", "Split the catalogue by region, or thin it.")


def require_room(rows: int, columns: int) -> None:
    """Refuse to load whole columns that would not fit."""
    require_rows(rows)
    require_memory(rows * columns * _CELL_BYTES)
