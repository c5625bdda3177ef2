"""The positive model's solver as the planner sees it: its time and its memory."""

from dustmpi.model import Measurements
from dustmpi.model.distance_errors import possible_positions
from dustmpi.planning.cost import Estimate, Layout, ScheduledSolver
from dustmpi.planning.survey import some_rows
from dustmpi.positive.integrals import integration_work
from dustmpi.positive.linearised import BLOCK, PRECONDITIONER_BLOCKS
from dustmpi.positive.prediction import MOST_NODES, evaluated_nodes
from dustmpi.positive.spacing import touched_nodes
from dustmpi.runtime import Machine, limits, rates

SAMPLE = 20_000  # stars, and targets, from which the subdomains are cut and priced

# Seconds on one core of the reference machine, over all the steps of a solve, for one...
_ENTRY = 0.7e-6  # entry of G
_NODE = 25e-6  # node
_STAR = 50e-6  # star, mostly in the preconditioner
_TARGET = 6e-6  # point or voxel; or node on the way to them, if those are more
_SAMPLE_BLOCK = 0.4  # A block of samples adds this share of a solve.
_EASY_CROWDING = 0.4  # stars for each node. Beyond it, the iterations grow as this power of the crowding:
_CROWDING_POWER = 0.7

_NODE_BYTES = 1200  # its state, the stencils and a few blocks
_PREDICTED_NODE_BYTES = 830
_TARGET_BYTES = 280
_STAR_BYTES = 2500  # its state, its row of the preconditioner, and a few blocks


class GaussNewtonSolver(ScheduledSolver):
    name = "iterative"
    exact = False
    most_stars = 4_000_000  # as each takes several kilobytes
    threaded_share = 0.2

    def layouts(self, cost: Estimate, ranks: int, machine: Machine, factorization: str) -> list[Layout]:
        return [Layout("distributed", cost.seconds, cost.private_bytes + cost.divided_bytes / ranks)]


def cost_of(
    sample: Measurements,
    stars: int,
    spacing: float,
    targets: float = 0,
    target_nodes: float = 0,
    samples: int = 0,
) -> Estimate:
    """Of a solve for so many `stars`. The sightlines to its targets touch `target_nodes`."""
    sample = some_rows(sample, SAMPLE)
    nodes = touched_nodes(possible_positions(sample)[0][-1], spacing)  # with the stars at their farthest
    limits.require(
        nodes, limits.CELLS, "nodes in a subdomain", "Raise --cell-size or the finest of --scales."
    )
    work = integration_work(sample, stars, spacing)
    blocks = -(-samples // BLOCK)
    solving = (work.entries * _ENTRY + nodes * _NODE + stars * _STAR) * (1 + _SAMPLE_BLOCK * blocks)
    solving *= max(1, stars / (_EASY_CROWDING * max(nodes, 1))) ** _CROWDING_POWER
    target_seconds = _TARGET * (1 + _SAMPLE_BLOCK * blocks)
    draw_bytes = PRECONDITIONER_BLOCKS * BLOCK * 4  # in single precision
    sample_bytes = 3 * blocks * BLOCK * 4
    state = stars * _STAR_BYTES + nodes * (_NODE_BYTES + sample_bytes)
    evaluated = evaluated_nodes(target_nodes, nodes)
    predicted = evaluated * (_PREDICTED_NODE_BYTES + sample_bytes) + min(targets, MOST_NODES) * _TARGET_BYTES
    return Estimate(
        cells=nodes,
        pairs=0,
        seconds=solving + max(targets, evaluated) * target_seconds,
        target_seconds=target_seconds,
        private_bytes=rates.PETSC_BYTES,
        divided_bytes=state + (stars + nodes) * draw_bytes + work.bytes + predicted,
    )
