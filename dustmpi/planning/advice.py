"""Estimates for a cluster that the program is not running on."""

import math

from dustmpi.errors import DustError
from dustmpi.planning.forecast import Forecast, Spent
from dustmpi.planning.job import Job
from dustmpi.planning.schedule import make_schedule
from dustmpi.runtime import Machine, Resources

_PATIENCE = 900.0  # seconds; more ranks are suggested until the run is this short
_WORTH_DOUBLING = 0.75  # twice the ranks must cut the time to this share of it
_TIME_MARGIN = 3.0  # the time asked for, over the forecast
_MEMORY_MARGIN = 1.4  # likewise
_WARNING_SECONDS = 300  # before its limit, a job is told to stop


def hypothetical_machine(ranks: int, node_cores: int, node_memory: float, resources: Resources) -> Machine:
    """`ranks` packed onto nodes of this size."""
    threads = resources.threads or 1
    per_node = max(1, min(ranks, node_cores // threads))
    memory = resources.memory * 1e9 if resources.memory else node_memory / per_node
    return Machine(ranks, per_node, threads, memory, node_memory / 2)


def suggest_batch_job(job: Job, spent_seconds: float, node_cores: int, node_memory: float) -> str:
    """sbatch flags for the smallest job that fits and is soon done, with a margin on time and memory."""
    plan, spent = job.plan, Spent(spent_seconds, 0.0)
    advice = f"no job fits on nodes of {node_memory / 1e9:g} GB; use more --subdomains"
    seconds_before = math.inf  # with half as many ranks
    for ranks in (2**power for power in range(1, 12)):
        # Where memory is short, fewer ranks go on a node, each with several cores.
        for threads in (2**power for power in range(node_cores.bit_length())):
            resources = Resources(threads=threads)
            machine = hypothetical_machine(ranks, node_cores, node_memory / _MEMORY_MARGIN, resources)
            try:
                schedule = make_schedule(
                    plan, range(len(plan.subdomains)), len(job.stars), machine, resources
                )
            except DustError:
                continue
            forecast = Forecast.of(job, schedule, machine, spent)
            if forecast.seconds > _WORTH_DOUBLING * seconds_before:
                return advice
            minutes = 5 * math.ceil((_TIME_MARGIN * forecast.seconds + _WARNING_SECONDS) / 300)
            memory = math.ceil(_MEMORY_MARGIN * forecast.memory * machine.ranks_per_node / 1e9)
            nodes = math.ceil(ranks / machine.ranks_per_node)
            advice = (
                f"--nodes={nodes} --ntasks={ranks} --cpus-per-task={threads} "
                f"--mem={memory}G --time={minutes // 60}:{minutes % 60:02d}:00"
            )
            seconds_before = forecast.seconds
            if forecast.seconds < _PATIENCE:
                return advice
            break
    return advice
