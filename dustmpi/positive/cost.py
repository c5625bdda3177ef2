"""The positive model's solver as the planner sees it: its time and its memory."""

import math
from dataclasses import dataclass

from dustmpi.errors import DustError
from dustmpi.lattice.lattice import nodes_in_box, require_reach
from dustmpi.lattice.rays import Rays, entries_per_ray
from dustmpi.planning.cost import Estimate, Layout, ScheduledSolver
from dustmpi.planning.schedule import resident_bytes
from dustmpi.planning.survey import fair_sample
from dustmpi.positive.linearised import BLOCK
from dustmpi.runtime import Machine, progress, rates
from dustmpi.units import Array

NODES_PER_SPLIT = 9.0  # 8 within a refined region, and more at its edge

# Seconds on one core of the reference machine, over all the steps of the last stage, for one...
_ENTRY = 1.1e-6  # entry of G
_FEW_ROWS = 60_000  # Among more, the iterations grow as the root of their number.
_NODE = 25e-6  # node
_ROW = 50e-6  # row of K, mostly in the preconditioner
_STAR = 15e-6  # star, mostly in tracing its ray
_TARGET = 3e-6  # point, voxel or node of the map
_SAMPLE_BLOCK = 0.4  # A block of samples adds this share.

_ENTRY_BYTES = 26  # in G, in its transpose, and while those are built
_NODE_BYTES = 1200  # its state, the stencils and a few blocks
_ROW_BYTES = 2500  # its row of the preconditioner, the draws from which that is built, and a few blocks
_STAR_BYTES = 400
_PREDICTED_NODE_BYTES = 900
_TARGET_BYTES = 280
_MOST_TARGETS_AT_ONCE = 1e6
_ROWS_PER_NODE, _ENTRIES_PER_ROW = 0.4, 250  # as a rule, before a stage has counted them

_MOST_NODES = 2e8  # of a uniform lattice
_MOST_COUNTED = 3e7  # nodes, which take a few seconds to trace
_TRACED = 50_000  # stars, whose sightlines touch nearly all the nodes that more would


class GaussNewtonSolver(ScheduledSolver):
    name = "iterative"
    exact = False
    most_stars = 20_000_000
    threaded_share = 0.2

    def layouts(self, cost: Estimate, ranks: int, machine: Machine, factorization: str) -> list[Layout]:
        return [Layout("distributed", cost.seconds, cost.private_bytes + cost.divided_bytes / ranks)]


@dataclass(frozen=True)
class Size:
    """Of a stage."""

    stars: float
    nodes: float
    rows: float
    entries: float

    @classmethod
    def of_uniform(cls, sample: Array, stars: float, spacing: float) -> "Size":
        """For so many stars like those at (N, 3) positions."""
        nodes = touched_nodes(sample, spacing)
        rows = min(stars, nodes * _ROWS_PER_NODE)
        return cls(stars, nodes, rows, rows * entries_per_ray(sample, spacing))

    def cost(self, targets: float = 0, predicted_nodes: float = 0, samples: int = 0) -> Estimate:
        blocks = -(-samples // BLOCK)
        iterations = math.sqrt(max(1, self.rows / _FEW_ROWS))
        solving = self.entries * _ENTRY * iterations + self.nodes * _NODE + self.rows * _ROW
        target_seconds, sample_bytes = _TARGET * (1 + _SAMPLE_BLOCK * blocks), 3 * blocks * BLOCK * 4
        in_solve = self.nodes * _NODE_BYTES + self.rows * _ROW_BYTES + self.entries * _ENTRY_BYTES
        in_prediction = (
            predicted_nodes * _PREDICTED_NODE_BYTES + min(targets, _MOST_TARGETS_AT_ONCE) * _TARGET_BYTES
        )
        throughout = self.stars * _STAR_BYTES + max(self.nodes, predicted_nodes) * sample_bytes
        return Estimate(
            cells=self.nodes,
            pairs=0,
            seconds=solving * (1 + _SAMPLE_BLOCK * blocks) + self.stars * _STAR + targets * target_seconds,
            target_seconds=target_seconds,
            private_bytes=rates.PETSC_BYTES,
            divided_bytes=throughout + max(in_solve, in_prediction),
        )


def spare_bytes(cost: Estimate, stars: int, machine: Machine) -> float:
    """On each rank, if all of them share the work. The catalogue has so many `stars`."""
    (layout,) = GaussNewtonSolver().layouts(cost, machine.ranks, machine, "")
    return machine.memory - resident_bytes(stars, machine) - layout.bytes


def affordable_splits(stars: int, machine: Machine) -> float:
    """The most that a stage with all the stars has the memory for. A few are always allowed."""
    rows = NODES_PER_SPLIT * _ROWS_PER_NODE
    each = Size(0, NODES_PER_SPLIT, rows, rows * _ENTRIES_PER_ROW).cost().divided_bytes
    return max(100.0, spare_bytes(Size(stars, 0, 0, 0).cost(), stars, machine) * machine.ranks / each)


def require_room_for_fit(sample: Array, stars: int, spacing: float, machine: Machine) -> None:
    """On a uniform lattice, which cannot be coarsened."""
    if (spare := spare_bytes(Size.of_uniform(sample, stars, spacing).cost(), stars, machine)) < 0:
        raise DustError(
            f"a fit on a lattice of {spacing:g} pc needs about {progress.size(machine.memory - spare)} of "
            f"memory on each rank, and has {progress.size(machine.memory)}. Use a larger --cell-size or "
            "none, or cut the distant stars with --distance-range."
        )


def refuse_too_fine(sample: Array, stars: int, spacing: float) -> None:
    """A uniform lattice, with no ray traced."""
    require_reach(2 * abs(sample).max(), spacing)  # distance errors lengthen the rays
    if (nodes := _most_touched(sample, stars, spacing)) > _MOST_NODES:
        raise DustError(
            f"a lattice of {spacing:g} pc would have up to {nodes:.2g} nodes among these stars, and the "
            f"limit is {_MOST_NODES:.2g}. Raise --cell-size or leave it out, or cut the distant stars with "
            "--distance-range."
        )


def touched_nodes(xyz: Array, spacing: float, traced: int = _TRACED) -> int:
    """About how many nodes the sightlines to (N, 3) stars touch. Very many are projected from fewer."""
    xyz, halvings = fair_sample(xyz, traced), 0
    while _most_touched(xyz, len(xyz), spacing * 2**halvings) > _MOST_COUNTED:
        halvings += 1
    nodes = len(Rays(xyz, spacing * 2**halvings).lattice)
    if halvings:
        growth = nodes / len(Rays(xyz, spacing * 2 ** (halvings + 1)).lattice)
        nodes = math.ceil(min(nodes * growth**halvings, _most_touched(xyz, len(xyz), spacing)))
    return nodes


def _most_touched(xyz: Array, count: int, spacing: float) -> float:
    """`count` such stars touch no more nodes than G has entries, or their box holds."""
    return min(count * entries_per_ray(xyz, spacing), nodes_in_box(xyz, spacing))
