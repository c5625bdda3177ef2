"""The options of a solve, apart from the catalogue's and the model's."""

from dataclasses import dataclass
from pathlib import Path

from dustmpi.errors import DustError
from dustmpi.options import Options, option
from dustmpi.runtime import limits


@dataclass(frozen=True, kw_only=True)
class Method(Options):
    """How the posterior is computed."""

    cells: str = option(
        "auto",
        "cut each sightline into cells, as the paper does; share the nodes of a grid among the stars; or, "
        "with the direct solver, take the limit of small cells",
        choices=("auto", "sightline", "grid", "continuous"),
    )
    cell_size: float | None = option(
        None,
        "g: the longest cell, or the grid's spacing (default: λ/10 or λ/15, and less for nearby stars)",
        metavar="PC",
        above=0,
        unit="pc",
    )
    covariance: str = option(
        "auto",
        "store the covariance of the cells as a sparse PETSc matrix, or apply it without storing it",
        choices=("auto", "assembled", "matrix-free"),
    )
    solver: str = option(
        "auto", "factor K, or use conjugate gradients on it", choices=("auto", "direct", "iterative")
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
    deflate: int = option(
        0,
        "take this many leading eigenvectors out of the iteration, by SLEPc; for many samples of hard data",
        metavar="N",
        at_least=0,
        at_most=1000,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.cells == "continuous" and not self.allows_continuous:
            raise DustError(
                "--cells continuous has no cells, so it does not go with --cell-size, --covariance assembled "
                "or --solver iterative. Leave those out, or choose --cells sightline or grid."
            )

    @property
    def allows_continuous(self) -> bool:
        needs_cells = self.cell_size or self.covariance == "assembled" or self.solver == "iterative"
        return self.cells in ("auto", "continuous") and not needs_cells


@dataclass(frozen=True, kw_only=True)
class OutputOptions(Options):
    """What the map holds."""

    points: Path | None = option(  # noqa: RUF009
        None,
        "predict at these positions: columns x, y, z in pc, or as a catalogue gives them",
        metavar="TABLE",
    )
    points_column: dict[str, str] = option(  # noqa: RUF009
        {}, "like --column, for the table of --points", metavar="ROLE=NAME[:UNIT]"
    )
    voxel: float | None = option(
        None,
        "predict on a grid of cubes with this side (default, without --points: coarse enough to finish soon)",
        metavar="PC",
        above=0,
        unit="pc",
    )
    bounds: tuple[float, float, float, float, float, float] | None = option(
        None,
        "the outer edges of the grid, in pc (default: around the stars and the Sun)",
        metavar=("X0", "X1", "Y0", "Y1", "Z0", "Z1"),
        unit="pc",
    )
    integrated: bool = option(
        False, "also predict the extinction from the Sun to each point and voxel, in mag"
    )
    mean_only: bool = option(False, "skip the standard deviations")
    samples: int = option(
        0, "draw this many posterior samples", metavar="S", at_least=0, at_most=limits.SAMPLES
    )
    seed: int = option(0, "the seed of the samples", metavar="N", at_least=0)
    spectrum: int = option(
        0,
        "report this many leading eigenvalues of K, its condition number, and the modes the data constrain",
        metavar="N",
        at_least=0,
        at_most=1000,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.bounds and any(
            low >= high for low, high in zip(self.bounds[::2], self.bounds[1::2], strict=True)
        ):
            raise DustError("--bounds takes X0 X1 Y0 Y1 Z0 Z1, with each lower edge below its upper edge.")

    @property
    def values_per_point(self) -> int:
        return (1 + self.integrated) * (2 - self.mean_only + self.samples)
