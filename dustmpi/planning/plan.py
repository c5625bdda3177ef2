"""How a map is to be computed: the solver, the subdomains, and what each will cost."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

from dustmpi.domain.core import Core
from dustmpi.model import Measurements
from dustmpi.planning.cost import Estimate, ScheduledSolver, Workload
from dustmpi.runtime import Shared, progress
from dustmpi.units import Array


@dataclass(frozen=True)
class Subdomain:
    core: Core
    stars: int  # estimated from a sample, as the cost is
    targets: float
    cost: Estimate


@dataclass(frozen=True, kw_only=True)
class Plan(ABC):
    solver: ScheduledSolver
    workload: Workload
    subdomains: tuple[Subdomain, ...]
    padding: float  # pc: a subdomain takes every star this close to its core
    reason: str = ""

    @abstractmethod
    def members(self, subdomain: int, stars: Shared[Measurements]) -> Array:
        """The places, among this rank's stars, of those that a subdomain is solved with. Collective."""

    @property
    @abstractmethod
    def cell_record(self) -> dict[str, Any]:
        """The root attributes `cells`, `cell_size` and `covariance`."""

    @property
    @abstractmethod
    def cell_description(self) -> str:
        """The same in a few words."""

    @property
    def leaner_flags(self) -> list[str]:
        """Those that would make it need less memory."""
        return []

    @property
    def seconds(self) -> float:
        return sum(subdomain.cost.seconds for subdomain in self.subdomains)

    @property
    def target_seconds(self) -> float:
        """The part of `seconds` that grows with the number of targets."""
        return sum(subdomain.targets * subdomain.cost.target_seconds for subdomain in self.subdomains)

    @property
    def sample_seconds(self) -> float:
        """The part of `seconds` that the samples add."""
        return sum(subdomain.cost.sample_seconds for subdomain in self.subdomains)

    @property
    def largest(self) -> int:
        """The most stars in a subdomain."""
        return max(subdomain.stars for subdomain in self.subdomains)

    @property
    def choices(self) -> dict[str, Any]:
        """For the map's record."""
        return {**self.cell_record, "solver": self.solver.name, "subdomains": len(self.subdomains)}

    def __str__(self) -> str:
        subdomains = progress.counted(len(self.subdomains), "subdomain")
        return f"{self.solver.name} solver, {self.cell_description}, {subdomains}"
