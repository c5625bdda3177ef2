"""Refusing a table that is too large, before it fills the memory."""

from dustmpi.errors import DustError
from dustmpi.runtime import limits
from dustmpi.runtime.machine import address_limit, memory_in_use, physical_memory

CUT_DOWN = "Cut it down to the stars and columns that you need."
_CELL_BYTES = 24  # at the peak, where whole columns are loaded: as parsed, converted and kept


def require_memory(size: float) -> None:
    """Refuse work that needs `size` bytes, if the machine or `ulimit -v` has fewer."""
    _, addressed = memory_in_use()
    # Only half, as threads and allocators reserve addresses that they never fill.
    memory = min(physical_memory(), (address_limit() - addressed) / 2)
    if size > memory:
        raise DustError(
            f"reading it needs about {size / 1e9:,.2f} GB of memory, and there is room for "
            f"{memory / 1e9:,.2f} GB. {CUT_DOWN}"
        )


def require_rows(rows: int) -> None:
    limits.require(rows, limits.STARS, "rows", "Cut the catalogue with --where, or split it by region.")


def require_room(rows: int, columns: int) -> None:
    """Refuse to load whole columns that would not fit."""
    require_rows(rows)
    require_memory(rows * columns * _CELL_BYTES)
