"""What the planner's cost model projects for 100 million stars on a cluster. Nothing is solved.

Run as `python benchmarks/projection.py`. Times are those of the reference machine's cores.

Take them as floors: a subdomain's work is divided evenly among its ranks, though each repeats some of it, and
the planner's own time is left out. More nodes gain little, as one rank takes the checksum and writes the map.
"""

from unittest import mock

import numpy as np

from dustmpi import DustError, Prior
from dustmpi.domain.targets import Targets, Voxels
from dustmpi.gaussian.accuracy import Survey
from dustmpi.gaussian.checks import plan_checks
from dustmpi.gaussian.options import GaussianMethod
from dustmpi.gaussian.pricing import Planner
from dustmpi.model.observations import Observations
from dustmpi.planning.advice import hypothetical_machine
from dustmpi.planning.outputs import OutputOptions
from dustmpi.planning.schedule import make_schedule
from dustmpi.planning.survey import MOST_SURVEYED, standing_for
from dustmpi.runtime import pace, rates
from dustmpi.runtime.machine import Resources
from dustmpi.runtime.progress import duration, size
from dustmpi.units import to_cartesian

STARS, RADIUS, HEIGHT = 10**8, 3000, 400  # about 1.4 times as dense as a million stars in the trial disk
CELL_SIZE = 10  # pc, as in the other benchmarks
FIELDS = 2  # the mean and its standard deviation
STAR_BYTES = 56
# Assumed, and not measured:
NETWORK = 1e9  # bytes a second for each rank
LATENCY = 20e-6  # seconds for a collective call, for each doubling of the ranks
CALLS = 8  # collective, in an iteration
ITERATIONS = 2 * 30  # for the mean, and to check the standard deviations
DISK = 5e8  # bytes a second for each rank
NODE_CORES, NODE_MEMORY, THREADS = 64, 512e9, 4


def network_seconds(plan, schedule):
    """A star moves to its group, and in the sort. An iteration moves at most a rank's cells, three times."""

    def of_group(group):
        ranks, subdomains = len(group.ranks), [plan.subdomains[each.subdomain] for each in group.assignments]
        cells, stars = sum(each.cost.cells for each in subdomains), sum(each.stars for each in subdomains)
        iteration = 3 * 8 * cells / ranks / NETWORK + len(subdomains) * CALLS * LATENCY * np.log2(ranks)
        moves = 2 * STAR_BYTES * stars / ranks / NETWORK
        return moves + (ITERATIONS * iteration + 8 * cells / NETWORK) * (ranks > 1)

    return max(map(of_group, schedule.groups))


def stitch_seconds(voxels, ranks):
    """All the ranks read and blend the parts. Rank 0 receives and writes the fields and the stars."""
    values = FIELDS * voxels
    blending = values * (rates.BLENDED_VALUE + 8 / DISK) / ranks
    writing = values * rates.WRITTEN_VALUE + STARS * rates.WRITTEN_STAR
    return blending + writing + (8 * values + STAR_BYTES * STARS) * (1 / NETWORK + 1 / DISK)


def survey():
    """With the cells given, the pilot only sets the padding, so the sample stands in for its stars."""
    random, some = np.random.default_rng(0), MOST_SURVEYED
    xyz = to_cartesian(random.uniform(0, 360, some), 0, RADIUS * np.sqrt(random.random(some)))
    xyz[:, 2] = random.uniform(-HEIGHT, HEIGHT, some)
    sample = Observations(xyz, np.zeros(some), np.full(some, 0.045**2), np.arange(some))
    return Survey(STARS, sample, xyz[:16], standing_for(sample, STARS))


def main():
    kernel, stars = Prior(150, 4e-6).kernel, survey()
    targets = Targets((Voxels.covering(stars.sample.xyz, 10, None),))
    method = GaussianMethod(solver="iterative", cell_size=CELL_SIZE)
    plan = Planner(kernel, stars, method, OutputOptions()).plan(targets)
    checks = plan_checks(kernel, stars.sample.xyz, targets, plan, STARS)
    print(f"{STARS:,} stars, {len(targets):,} voxels with standard deviations: {plan}")
    print(f"up to {plan.largest:,} stars in a subdomain; {plan.seconds / 3600:.1f} core-hours")
    resources = Resources(threads=THREADS)
    for nodes in 4, 16, 64:
        machine = hypothetical_machine(nodes * NODE_CORES // THREADS, NODE_CORES, NODE_MEMORY, resources)
        try:
            schedule = make_schedule(plan, range(len(plan.subdomains)), STARS, machine, resources)
        except DustError as error:
            print(f"{nodes} nodes: {error}")
            continue
        network, stitch = network_seconds(plan, schedule), stitch_seconds(len(targets), machine.ranks)
        start = rates.START + STAR_BYTES * STARS / DISK  # one rank takes the checksum of a single file
        references = checks.seconds / min(machine.ranks, len(checks.clusters))
        print(
            f"{nodes} nodes: {duration(start + references + schedule.seconds + network + stitch)}, of which "
            f"the start takes {duration(start)}, the network {duration(network)} and the stitch "
            f"{duration(stitch)}; {size(schedule.memory)} on each of {machine.ranks} ranks"
        )


if __name__ == "__main__":
    with mock.patch.object(pace, "slowness", return_value=1.0):
        main()
