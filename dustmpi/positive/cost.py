"""The positive model's solver as the planner sees it: a series of iterative solves."""

from dustmpi.gaussian.iterative.kind import IterativeKind
from dustmpi.planning.cost import Estimate, Workload
from dustmpi.positive.integrals import IntegrationWork
from dustmpi.positive.linearised import BLOCK, PRECONDITIONER_BLOCKS
from dustmpi.positive.prediction import MOST_NODES, evaluated_nodes
from dustmpi.runtime import rates

# Seconds on one core of the reference machine, over all the steps of a solve, for one...
_ENTRY = 0.7e-6  # entry of G
_NODE = 25e-6  # node
_STAR = 50e-6  # star, mostly in the preconditioner
_TARGET = 6e-6  # point or voxel; or node on the way to them, if those are more
_SAMPLE_BLOCK = 0.4  # A block of samples adds this share of a solve.
_EASY_CROWDING = 0.4  # stars for each node. Beyond it, the iterations grow as this power of the crowding:
_CROWDING_POWER = 0.7

_SINGLE_BYTES = 4
_NODE_BYTES = 1200  # on every rank: its state, the stencils and a few blocks
_PREDICTED_NODE_BYTES = 830
_TARGET_BYTES = 280
_SEARCHED_STAR_BYTES = 100  # on every rank, while the preconditioner's neighbours are found
_OWN_STAR_BYTES = 2400  # its state, its row of the preconditioner, and a few blocks


class PositiveKind(IterativeKind):
    most_stars = 4_000_000  # as each takes several kilobytes
    threaded_share = 0.2

    def price(
        self,
        stars: int,
        nodes: float,
        work: IntegrationWork,
        targets: float,
        target_nodes: float,
        workload: Workload,
    ) -> Estimate:
        """The cost of one subdomain. The sightlines to its targets touch `target_nodes`."""
        blocks = -(-workload.samples // BLOCK)
        solving = (work.entries * _ENTRY + nodes * _NODE + stars * _STAR) * (1 + _SAMPLE_BLOCK * blocks)
        solving *= max(1, stars / (_EASY_CROWDING * max(nodes, 1))) ** _CROWDING_POWER
        target_seconds = _TARGET * (1 + _SAMPLE_BLOCK * blocks)
        draw_bytes = PRECONDITIONER_BLOCKS * BLOCK * _SINGLE_BYTES
        sample_bytes = 3 * blocks * BLOCK * _SINGLE_BYTES
        private = stars * _SEARCHED_STAR_BYTES + nodes * (_NODE_BYTES + sample_bytes) + rates.PETSC_BYTES
        evaluated = evaluated_nodes(target_nodes, nodes)
        predicted = (
            evaluated * (_PREDICTED_NODE_BYTES + sample_bytes) + min(targets, MOST_NODES) * _TARGET_BYTES
        )
        return Estimate(
            cells=nodes,
            pairs=0,
            seconds=solving + max(targets, evaluated) * target_seconds,
            target_seconds=target_seconds,
            private_bytes=private,
            divided_bytes=stars * _OWN_STAR_BYTES + (stars + nodes) * draw_bytes + predicted,
            matrix_bytes=work.bytes,
        )
