"""What the planner's cost model projects for 100 million stars on a cluster. Nothing is solved.

Run as `python benchmarks/projection.py`. It needs 6 GB.
"""

import numpy as np

from dustmpi import DustError, Prior
from dustmpi.domain.targets import Grid, Targets
from dustmpi.model.observations import Observations
from dustmpi.planning.advice import hypothetical_machine
from dustmpi.planning.options import Method
from dustmpi.planning.outputs import OutputOptions
from dustmpi.planning.plan import Planner
from dustmpi.planning.schedule import make_schedule
from dustmpi.runtime.machine import Resources
from dustmpi.runtime.progress import duration, size
from dustmpi.units import to_cartesian

STARS, RADIUS, HEIGHT = 10**8, 3000, 400  # about as dense as a million stars are in the trial disk
CELL_SIZE = 10  # pc, as in the other benchmarks
# Assumed, and not measured:
NETWORK = 1e9  # bytes a second for each rank
LATENCY = 20e-6  # seconds for a collective call, for each doubling of the ranks
CALLS = 8  # collective, in an iteration
ITERATIONS = 2 * 50  # for the mean, and to check the standard deviations
DISK = 5e8  # bytes a second
# Measured on the trial disk, where the stitch takes about 0.1 s for each field of 418,000 voxels.
STITCHED_VALUE = 0.25e-6  # seconds, on one rank
NODE_CORES, NODE_MEMORY, THREADS = 64, 512e9, 4


def network_seconds(plan, schedule):
    """The catalogue goes to every rank. Each iteration then moves at most a rank's cells, three times."""

    def of_group(group):
        ranks = len(group.ranks)
        cells = sum(plan.subdomains[assignment.subdomain].cost.cells for assignment in group.assignments)
        iteration = 3 * 8 * cells / ranks / NETWORK
        iteration += len(group.assignments) * CALLS * LATENCY * np.log2(ranks)
        return (ITERATIONS * iteration + 8 * cells / NETWORK) * (ranks > 1)

    return 48 * STARS / NETWORK + max(map(of_group, schedule.groups))


def stitch_seconds(voxels):
    """Two fields are written as parts, read, blended, and written again; the stars are written twice."""
    return 2 * voxels * (STITCHED_VALUE + 3 * 8 / DISK) + 2 * 48 * STARS / DISK


def main():
    random, some = np.random.default_rng(0), STARS // 100
    xyz = to_cartesian(random.uniform(0, 360, some), 0, RADIUS * np.sqrt(random.random(some)))
    xyz[:, 2] = random.uniform(-HEIGHT, HEIGHT, some)
    excess, noise, row = (np.broadcast_to(value, STARS) for value in (0.0, 0.045**2, 0))
    stars, targets = (
        Observations(np.tile(xyz, (100, 1)), excess, noise, row),
        Targets((Grid.covering(xyz, 10, None),)),
    )
    plan = Planner(
        Prior(150, 4e-6).kernel, stars, Method(solver="iterative", cell_size=CELL_SIZE), OutputOptions()
    ).plan(targets)
    print(f"{STARS:,} stars, {len(targets):,} voxels with standard deviations: {plan}")
    print(f"up to {plan.largest:,} stars in a subdomain; {plan.seconds / 3600:.1f} core-hours")
    resources = Resources(threads=THREADS)
    for nodes in 4, 16, 64:
        machine = hypothetical_machine(nodes * NODE_CORES // THREADS, NODE_CORES, NODE_MEMORY, resources)
        try:
            schedule = make_schedule(plan, range(len(plan.subdomains)), STARS, machine, resources)
            network, stitch = network_seconds(plan, schedule), stitch_seconds(len(targets))
            print(
                f"{nodes} nodes: {duration(schedule.seconds + network + stitch)}, of which the network takes "
                f"{duration(network)} and the stitch {duration(stitch)}; "
                f"{size(schedule.memory)} on each of {machine.ranks} ranks"
            )
        except DustError as error:
            print(f"{nodes} nodes: {error}")


if __name__ == "__main__":
    main()
