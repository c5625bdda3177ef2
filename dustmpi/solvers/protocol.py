"""What the posterior asks of a solver."""

from dataclasses import dataclass
from typing import Any, Protocol

from dustmpi.cells.grid import GridCells
from dustmpi.cells.protocol import Cells, Sightlines
from dustmpi.cells.sightline import SightlineCells
from dustmpi.model.draws import Draw
from dustmpi.model.line_integrals import ExactSightlines
from dustmpi.model.observations import Observations
from dustmpi.model.prior import Prior
from dustmpi.runtime.checkpoints import Checkpoints
from dustmpi.runtime.ranks import Team
from dustmpi.units import Array

CELLS: dict[str, type[Cells]] = {"sightline": SightlineCells, "grid": GridCells}


@dataclass(frozen=True)
class Problem:
    """One subdomain's system K = G C_J Gᵀ + V, and the ranks that solve it. Each rank has all the stars."""

    prior: Prior
    stars: Observations  # in `similarity_order`
    cells: str  # a key of CELLS, or "continuous" for none
    cell_size: float
    assembled: bool  # whether C_J is stored
    team: Team
    checkpoints: Checkpoints

    def sightlines_to(self, ends: Array) -> Sightlines:
        return self.cells_to(ends) if self.cells in CELLS else ExactSightlines(self.prior, ends, 0.0)

    def cells_to(self, ends: Array) -> Cells:
        return CELLS[self.cells](self.prior, ends, self.cell_size)


class Solver(Protocol):
    """Every method is collective, and takes and returns the same values on every rank."""

    facts: dict[str, Any]  # plain values about the solve, for the map's record

    def integrate_draw(self, draw: Draw) -> Array:
        """The stars' attenuations, (N,), in a field drawn from the prior."""

    def solve(self, data: Array) -> Array:
        """The weights that `predict` needs, with a column for each of the S columns of `data`, (N, S)."""

    def predict(self, xyz: Array, weights: Array, *, integrated: bool, variance: bool) -> tuple[Array, Array]:
        """qᵀK⁻¹ data, (M, S), and the posterior variance or zeros, of ρ at `xyz` or its integral to there."""
