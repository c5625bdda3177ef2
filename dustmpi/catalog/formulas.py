"""Cells that a spreadsheet would run as formulas, if it opened a CSV or TSV file."""

import logging
import re
from collections import Counter
from typing import Any

import numpy as np

from dustmpi.catalog.numbers import strings

log = logging.getLogger(__name__)

# With no operator, bracket or reference after the sign, a cell can do nothing: -3.5e-2, -47:49:36, +41°16′.
_HARMLESS = re.compile(
    r"""[-+=@]+|[+-](inf|infinity|nan)|[+-] ?[.,]?\d([eEdD][+-]\d|[^-+*/^&=<>(!|@\[{])*|="[^"]*\"""",
    re.IGNORECASE,
)


def is_formula(cell: str) -> bool:
    cell = cell.strip()
    return cell.startswith(("=", "+", "-", "@")) and not _HARMLESS.fullmatch(cell)


def defused(cell: str) -> str:
    return f"'{cell}" if is_formula(cell) else cell


def defuse_table(table: Any) -> None:
    """Put an apostrophe before each cell and heading of an astropy table that is a formula."""
    counts = Counter[str]()
    for name in table.colnames:
        column = table[name]
        if column.dtype.kind in "SU" and column.ndim == 1:
            cells = strings(np.ma.filled(column.value, ""))
            if count := sum(map(is_formula, cells)):
                table[name] = list(map(defused, cells))
                counts[name] += count
        if is_formula(name):
            table.rename_column(name, defused(name))
            counts[name] += 1
    report_defused(counts)


def report_defused(counts: Counter[str]) -> None:
    """`counts` are by column."""
    if counts:
        log.warning(
            "an apostrophe now keeps a spreadsheet from running cells as formulas: %s. To leave them as they "
            "were, write .ecsv or .fits.",
            ", ".join(f"{count:,} in '{name}'" for name, count in counts.items()),
        )
