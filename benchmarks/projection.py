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
NODE_CORES, NODE_MEMORY, THREADS = 64, 512e9, 4


def main():
    random, some = np.random.default_rng(0), STARS // 100
    xyz = to_cartesian(random.uniform(0, 360, some), 0, RADIUS * np.sqrt(random.random(some)))
    xyz[:, 2] = random.uniform(-HEIGHT, HEIGHT, some)
    excess, noise, row = (np.broadcast_to(value, STARS) for value in (0.0, 0.045**2, 0))
    stars, targets = (
        Observations(np.tile(xyz, (100, 1)), excess, noise, row),
        Targets((Grid.covering(xyz, 10, None),)),
    )
    plan = Planner(Prior(150, 4e-6).kernel, stars, Method(solver="iterative"), OutputOptions()).plan(targets)
    print(f"{STARS:,} stars, {len(targets):,} voxels with standard deviations: {plan}")
    print(f"up to {plan.largest:,} stars in a subdomain; {plan.seconds / 3600:.0f} core-hours")
    resources = Resources(threads=THREADS)
    for nodes in 4, 16, 64:
        machine = hypothetical_machine(nodes * NODE_CORES // THREADS, NODE_CORES, NODE_MEMORY, resources)
        try:
            schedule = make_schedule(plan, range(len(plan.subdomains)), STARS, machine, resources)
            time, memory = duration(schedule.seconds), size(schedule.memory)
            print(f"{nodes} nodes: {time}, with {memory} on each of {machine.ranks} ranks")
        except DustError as error:
            print(f"{nodes} nodes: {error}")


if __name__ == "__main__":
    main()
