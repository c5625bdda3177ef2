"""The kinds of cells, by their names after --cells. A new kind is registered here."""

from dustmpi.gaussian.cells.continuous import ContinuousKind
from dustmpi.gaussian.cells.grid import GridKind
from dustmpi.gaussian.cells.protocol import CellKind
from dustmpi.gaussian.cells.sightline import SightlineKind

CELL_KINDS: dict[str, type[CellKind]] = {
    kind.name: kind for kind in (SightlineKind, GridKind, ContinuousKind)
}
