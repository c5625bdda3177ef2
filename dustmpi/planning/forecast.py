"""What a whole run will cost. The plan is made after reading and fitting, so their cost is measured."""

import re
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from dustmpi.planning.job import Job
from dustmpi.planning.schedule import Schedule, resident_bytes
from dustmpi.runtime import Machine, Team, pace, rates

_STATUS = Path("/proc/self/status")  # getrusage would count the memory of the parent process too


@dataclass(frozen=True)
class Spent:
    """On starting, reading, fitting and planning."""

    seconds: float
    memory: float  # bytes at the peak, on the rank that needed most

    @classmethod
    def since(cls, began: float, team: Team) -> Self:
        """`began` is a time of `time.monotonic`. Collective."""
        peak = re.search(r"VmHWM:\s*(\d+) kB", _STATUS.read_text() if _STATUS.exists() else "")
        mine = np.array([time.monotonic() - began, 1024 * int(peak[1]) if peak else 0])
        return cls(*team.max(mine).tolist())


@dataclass(frozen=True)
class Forecast:
    """Of the time from start to end, and of the memory of the rank that needs most."""

    spent: float  # seconds
    references: float
    subdomains: float
    stitch: float
    memory: float  # bytes

    @classmethod
    def of(cls, job: Job, schedule: Schedule, machine: Machine, spent: Spent) -> Self:
        (references, reference_bytes), stars = job.reference_cost(machine.ranks), len(job.stars)
        values = len(job.targets) * job.contents.values_per_point
        stitch = values * (rates.BLENDED_VALUE / machine.ranks + rates.WRITTEN_VALUE)
        stitch = (stitch + stars * rates.WRITTEN_STAR) * pace.slowness(job.plan.solver.name)
        for_references = resident_bytes(stars, machine) + reference_bytes
        memory = max(spent.memory, for_references, schedule.memory)
        return cls(spent.seconds, references, schedule.seconds, stitch, memory)

    @property
    def seconds(self) -> float:
        return self.spent + self.references + self.subdomains + self.stitch
