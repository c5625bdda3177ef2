"""The options that say how the posterior of any model is computed."""

from dataclasses import dataclass

from dustmpi.options import Options, length_option, option
from dustmpi.runtime import limits


@dataclass(frozen=True, kw_only=True)
class Method(Options):
    cell_size: float | None = length_option(
        "the longest cell, or the grid's spacing (default: λ/10 or λ/15, or less as the data need; with "
        "--positive, to suit the stars)"
    )
    subdomains: int | None = option(
        None,
        "how many overlapping subdomains to solve in; 1 is the global solve (default: auto)",
        metavar="auto|COUNT",
        at_least=1,
        at_most=limits.SUBDOMAINS,
        auto=True,
    )
    tolerance: float = option(
        0.01,
        "iterate until the rms error of the mean is this many σ",
        metavar="SIGMA",
        at_least=1e-9,
        at_most=1,
    )
    max_iterations: int = option(2000, "give up, with an error, after this many", metavar="N", at_least=1)
