"""The cores and memory that each rank may use."""

import math
import os
import resource
import shutil
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from dustmpi.errors import DustError
from dustmpi.options import Options, option
from dustmpi.runtime.ranks import Team


@dataclass(frozen=True, kw_only=True)
class Resources(Options):
    """What a run may use. None of it changes the map, so it may differ when a run is resumed."""

    threads: int | None = option(
        None, "threads for each rank (default: the ranks on a host share its cores)", metavar="N", at_least=1
    )
    memory: float | None = option(
        None, "memory for each rank (default: the ranks on a host share what is free)", metavar="GB", above=0
    )
    factorization: str = option(
        "auto",
        "for several ranks on one K: share it in each node's memory, or spread it with ScaLAPACK",
        choices=("auto", "shared", "scalapack"),
    )
    checkpoint_interval: float = option(60.0, "how often long work is saved", metavar="SECONDS", at_least=0)
    task: int | None = option(
        None, "in a job array, solve only this share of the subdomains, from 0", metavar="I", at_least=0
    )
    tasks: int | None = option(None, "the number of tasks in the job array", metavar="N", at_least=1)

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.task is None) != (self.tasks is None) or (self.task or 0) >= (self.tasks or 1):
            raise DustError("--task I and --tasks N go together, with I from 0 to N − 1.")


@dataclass(frozen=True)
class Machine:
    """The same on every rank: where ranks differ, it describes the poorest."""

    ranks: int
    ranks_per_node: int
    threads: int
    memory: float  # bytes for each rank
    shared_memory: float  # bytes that the ranks on a node can share, in all

    @classmethod
    def survey(cls, team: Team, resources: Resources) -> Self:
        """Collective."""
        cores = _cores()
        with team.node() as node:
            ranks_here = node.size
            node_cores = min(len(set().union(*node.allgather(cores))), _cpu_quota())
        share_of_cores = max(1, min(len(cores), int(node_cores) // ranks_here))
        resident, addressed = memory_in_use()
        share_of_memory = _node_memory(resident * ranks_here) / ranks_here
        addressable = address_limit() - addressed + resident
        shared = shutil.disk_usage("/dev/shm").free if Path("/dev/shm").is_dir() else math.inf

        def least(value: Any) -> Any:
            return min(team.allgather(value))

        return cls(
            ranks=team.size,
            ranks_per_node=least(ranks_here),
            threads=least(resources.threads or _requested_threads() or share_of_cores),
            memory=least(resources.memory * 1e9 if resources.memory else min(share_of_memory, addressable)),
            shared_memory=least(min(shared, address_limit())),
        )


def _cores() -> set[int]:
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))


def _requested_threads() -> int:
    text = os.environ.get("OMP_NUM_THREADS", "")
    return int(text) if text.isdigit() else 0


def _control_group_files(name: str, old_controller: str = "") -> Iterator[list[str]]:
    """The words in a file of this process's control group, and of each group above it."""
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controller, path = line.split(":", 2)
            if controller == old_controller:
                for group in (Path(path), *Path(path).parents):
                    with suppress(OSError):
                        yield Path(f"/sys/fs/cgroup/{controller}{group}", name).read_text().split()


def _cpu_quota() -> float:
    """The cores that the job was given on this node, which need not show in its affinity."""
    quotas = [int(quota) / int(period) for quota, period in _control_group_files("cpu.max") if quota != "max"]
    with suppress(KeyError, ValueError):
        quotas.append(int(os.environ["SLURM_CPUS_ON_NODE"]))
    return min(quotas, default=math.inf)


def _node_memory(held: float) -> float:
    """What this job may take on the node, including the bytes that it has `held` so far."""
    limits = [physical_memory()]
    with suppress(OSError, IndexError):
        limits.append(
            1024 * int(Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0]) + held
        )
    for words in (
        *_control_group_files("memory.max"),
        *_control_group_files("memory.limit_in_bytes", "memory"),
    ):
        limits += [int(word) for word in words if word.isdigit()]
    with suppress(KeyError, ValueError):  # 0 means all of the node's
        limits.append(2**20 * int(os.environ["SLURM_MEM_PER_NODE"]) or math.inf)
    with suppress(KeyError, ValueError):
        limits.append(
            2**20 * int(os.environ["SLURM_MEM_PER_CPU"]) * int(os.environ["SLURM_CPUS_ON_NODE"]) or math.inf
        )
    return min(limits)


def physical_memory() -> float:
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def address_limit() -> float:
    """The bytes that `ulimit -v` allows."""
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return math.inf if limit == resource.RLIM_INFINITY else limit


def memory_in_use() -> tuple[int, int]:
    """This process's resident and virtual bytes."""
    with suppress(OSError):
        virtual, resident = map(int, Path("/proc/self/statm").read_text().split()[:2])
        return resident * resource.getpagesize(), virtual * resource.getpagesize()
    return 0, 0
