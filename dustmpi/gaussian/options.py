"""The options of the Gaussian model's fit and of its solvers."""

from dataclasses import dataclass

from dustmpi.errors import DustError
from dustmpi.gaussian import blocks
from dustmpi.gaussian.cells.kinds import CELL_KINDS
from dustmpi.gaussian.cells.protocol import CellKind, DiscreteKind
from dustmpi.gaussian.solver import SolverKind
from dustmpi.gaussian.solver_kinds import SOLVER_KINDS
from dustmpi.options import Options, option
from dustmpi.planning import Method


@dataclass(frozen=True, kw_only=True)
class FitOptions(Options):
    """How the model is fitted."""

    fit_alpha: bool = option(False, "also fit α, between 0.2 and 1.9")
    fit_blocks: int = option(
        96,
        f"beyond {blocks.MOST_EXACT:,} stars, fit on at most this many blocks of about 128 stars",
        metavar="N",
        at_least=2 * blocks.SCOUTING,
    )


@dataclass(frozen=True, kw_only=True)
class GaussianMethod(Method):
    cells: str = option(
        "auto",
        "cut each sightline into cells, as the paper does; share the nodes of a grid among the stars; or, "
        "with the direct solver, take the limit of small cells",
        choices=("auto", *CELL_KINDS),
    )
    covariance: str = option(
        "auto",
        "store the covariance of the cells as a sparse PETSc matrix, or apply it without storing it",
        choices=("auto", "assembled", "matrix-free"),
    )
    solver: str = option(
        "auto", "factor K, or use conjugate gradients on it", choices=("auto", *SOLVER_KINDS)
    )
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
