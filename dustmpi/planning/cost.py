"""What the planner tells a kind of solver about a subdomain, and what it is told in return."""

import math
from dataclasses import dataclass
from functools import cached_property

from dustmpi.gaussian.cells.cost import SightlineCost
from dustmpi.gaussian.cells.protocol import CellKind
from dustmpi.model.kernel import Kernel
from dustmpi.units import Array

PIECE_SECONDS = 8.0  # on one core, for the targets that are predicted at a time; a stop waits for them


@dataclass(frozen=True, kw_only=True)
class Workload:
    """What is asked of a solver, besides the mean density."""

    std: bool
    integrated: bool
    samples: int
    tolerance: float  # the rms error of the mean, in σ, at which an iteration stops
    max_iterations: int
    deflate: int  # eigenvectors to take out of an iteration


@dataclass(frozen=True)
class ProblemSize:
    """A subdomain as the cost model sees it: its counts, and fair samples of its positions."""

    kernel: Kernel
    cells: CellKind
    stars: int
    star_sample: Array
    precision: float  # the mean of 1 / V
    targets: float  # points and voxels
    target_sample: Array
    rays: float  # those of the targets that also hold the extinction
    ray_sample: Array

    @cached_property
    def cell_cost(self) -> SightlineCost:
        return self.cells.cost(self.kernel, self.star_sample, self.stars)

    @cached_property
    def ray_cost(self) -> SightlineCost:
        """That of the sightlines to the targets, if there are any."""
        return self.cells.cost(self.kernel, self.ray_sample, math.ceil(self.rays))

    @property
    def ray_share(self) -> float:
        return min(self.rays / max(self.targets, 1), 1)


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
