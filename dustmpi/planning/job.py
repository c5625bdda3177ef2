"""Everything that is decided before the first subdomain is solved."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from dustmpi.domain.targets import Targets
from dustmpi.model import Measurements, Model
from dustmpi.planning.outputs import OutputOptions
from dustmpi.planning.plan import Plan
from dustmpi.runtime import Shared
from dustmpi.units import Array

Start = Mapping[str, Array]  # where a fit left off: records, of which each rank holds some


@dataclass(frozen=True)
class Job:
    """A model's own kind of job may say more than these defaults do."""

    model: Model[Any]
    stars: Shared[Measurements]  # numbered
    contents: OutputOptions
    targets: Targets
    plan: Plan
    start: Start = field(default_factory=dict, kw_only=True)
    raised_errors: int = field(default=0, kw_only=True)  # the stars whose errors are too small for the plan

    @property
    def support(self) -> float:
        """How far the kernel reaches, in pc, and so how far predictions are blended."""
        return float(self.model.prior.kernel.support)

    @property
    def record(self) -> dict[str, Any]:
        """Root attributes of the map, beyond the model's and the plan's."""
        return {}

    def members(self, subdomain: int) -> Array:
        """As `Plan.members`."""
        return self.plan.members(subdomain, self.stars)

    def reference_values(self) -> dict[str, Any] | None:
        """What the exact posterior has at the checks, if that can be found. Collective."""
        return None

    def reference_cost(self, ranks: int) -> tuple[float, float]:
        """The seconds that so many ranks take for that, and the bytes of each."""
        return 0.0, 0.0

    def remarks(self) -> list[str]:
        """What `dustmpi plan` says beneath the model. Collective."""
        return []

    def warnings(self) -> list[str]:
        """What the user should know before the solve."""
        return []

    def extra_disk_values(self) -> float:
        """How many numbers a run stores beyond the usual fields and checkpoints."""
        return 3 * len(self.stars) * bool(self.model.outliers.fraction)
