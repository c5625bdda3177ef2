"""The kinds of cells, by their names after --cells. A new kind is registered here."""

from dustmpi.cells.continuous import ContinuousKind
from dustmpi.cells.grid import GridKind
from dustmpi.cells.protocol import CellKind
from dustmpi.cells.sightline import SightlineKind

CELL_KINDS: dict[str, type[CellKind]] = {
    kind.name: kind for kind in (SightlineKind, GridKind, ContinuousKind)
}
