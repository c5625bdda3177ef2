"""The options that say how the posterior is computed."""

from dataclasses import dataclass

from dustmpi.errors import DustError
from dustmpi.gaussian.cells.kinds import CELL_KINDS
from dustmpi.gaussian.cells.protocol import CellKind, DiscreteKind
from dustmpi.gaussian.solver import SolverKind
from dustmpi.gaussian.solver_kinds import SOLVER_KINDS
from dustmpi.options import Options, option
from dustmpi.runtime import limits


@dataclass(frozen=True, kw_only=True)
class Method(Options):
    """How the posterior is computed."""

    cells: str = option(
        "auto",
        "cut each sightline into cells, as the paper does; share the nodes of a grid among the stars; or, "
        "with the direct solver, take the limit of small cells",
        choices=("auto", *CELL_KINDS),
    )
    cell_size: float | None = option(
        None,
        "the longest cell, or the grid's spacing (default: λ/10 or λ/15, or less as the data need; with "
        "--positive, to suit the stars)",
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
        "auto", "factor K, or use conjugate gradients on it", choices=("auto", *SOLVER_KINDS)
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
        if not any(self.cells_for(solver) for solver in self.solvers):
            raise DustError(
                f"--cells {self.cells} has no cells, so it does not go with --cell-size, --covariance "
                "assembled or --solver iterative. Leave those out, or choose --cells sightline or grid."
            )

    @property
    def solvers(self) -> list[SolverKind]:
        """Those that the options allow."""
        return [kind for name, kind in SOLVER_KINDS.items() if self.solver in ("auto", name)]

    def cells_for(self, solver: SolverKind) -> list[type[CellKind]]:
        """The kinds of cells that the options allow with a solver, the preferred first."""
        kinds = solver.default_cells if self.cells == "auto" else [CELL_KINDS[self.cells]]
        needed = DiscreteKind if self.cell_size or self.covariance == "assembled" else CellKind
        return [kind for kind in kinds if solver.accepts(kind) and issubclass(kind, needed)]
