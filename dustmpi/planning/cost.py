"""What is asked of a solver, what it says that will cost, and how ranks can share the work."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Self

from dustmpi.planning.options import Method
from dustmpi.planning.outputs import OutputOptions
from dustmpi.runtime import Machine

PIECE_SECONDS = 8.0  # on one core, for the targets that are predicted at a time; a stop waits for them


@dataclass(frozen=True, kw_only=True)
class Workload:
    """What is asked of a solver, besides the mean density."""

    std: bool
    integrated: bool
    samples: int
    tolerance: float  # the rms error of the mean, in σ, at which an iteration stops
    max_iterations: int
    deflate: int = 0  # eigenvectors to take out of an iteration

    @classmethod
    def of(cls, method: Method, contents: OutputOptions, *, integrated: bool) -> Self:
        return cls(
            std=not contents.mean_only,
            integrated=integrated,
            samples=contents.samples,
            tolerance=method.tolerance,
            max_iterations=method.max_iterations,
        )


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """The cost of one subdomain. Times are on one core."""

    cells: float  # J
    pairs: float  # entries of C_J that are stored
    seconds: float
    target_seconds: float  # the part of that for each point or voxel
    private_bytes: float  # on every rank of the group
    divided_bytes: float  # that the group's ranks divide among them
    sample_seconds: float = 0.0  # the part of `seconds` that the samples add
    dense_seconds: float = 0.0  # the part of `seconds` that a direct solver spends on K's factor and with it
    matrix_bytes: float = 0.0  # that they divide too, for a stored G
    block_bytes: float = 0.0  # of the rows of q that a direct solver takes at a time
    tracing_seconds: float | None = None  # what not storing G adds, if that is possible
    by_fan: bool = False  # whether G is factored through a fan of rays, and so never stored


@dataclass(frozen=True)
class Layout:
    """One way for a group of ranks to hold a subdomain."""

    name: str
    seconds: float  # on one core; the ranks divide them
    bytes: float  # on each rank
    remark: str = ""  # for the user, if it is not the usual way


class ScheduledSolver(ABC):
    """What the schedule knows of a solver."""

    name: ClassVar[str]  # after --solver
    exact: ClassVar[bool]  # whether it solves to rounding, and gives exact standard deviations
    most_stars: ClassVar[int]  # in a subdomain, where splitting can keep it so
    threaded_share: ClassVar[float]  # of its work, the part that a rank's threads divide

    @abstractmethod
    def layouts(self, cost: Estimate, ranks: int, machine: Machine, factorization: str) -> list[Layout]:
        """The ways for a group of ranks to hold a subdomain, the fastest first."""
