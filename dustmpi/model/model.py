"""What a model of either kind is: a prior on the dust, and a likelihood of the stars."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np

from dustmpi.model.kernel import Kernel
from dustmpi.model.likelihood import Likelihood
from dustmpi.model.observations import Measurements
from dustmpi.model.outliers import Outliers
from dustmpi.runtime import Shared
from dustmpi.units import Array

AnyPrior = TypeVar("AnyPrior")


@dataclass(frozen=True)
class Model(ABC, Generic[AnyPrior]):
    """Its `str` describes it to the user. Its prior has a `kernel`, which says what is near."""

    prior: AnyPrior
    likelihood: Likelihood = field(default_factory=Likelihood)

    name: ClassVar[str]
    choice: ClassVar[str]  # as in "Use ..."
    merit: ClassVar[str] = ""  # why to use it where another predicts as well

    @property
    @abstractmethod
    def record(self) -> dict[str, Any]:
        """The root attributes of the map."""

    def with_errors(self, margin: Callable[[str], str]) -> str:
        """Its description as a fit's result. `margin` gives what follows the value of an option."""
        return str(self)

    def with_likelihood(self, **changes: Any) -> Self:
        return replace(self, likelihood=replace(self.likelihood, **changes))

    def measurements(self, catalog: Shared[Any]) -> Shared[Measurements]:
        """The stars, numbered by their present places. Collective."""
        return catalog.map(lambda own: replace(self.likelihood.measurements(own), number=catalog.numbers))

    def sorting_kernel(self, stars: Shared[Measurements]) -> Kernel:
        """The one by which a solve's stars are sorted. Collective."""
        return self.prior.kernel  # type: ignore[attr-defined]

    def possible_positions(self, stars: Measurements) -> tuple[Array, Array]:
        """(P, N, 3) places where the model takes each star to be, and the chance of each of the P."""
        return stars.xyz[None], np.ones(1)

    def noise_at_positions(self, stars: Measurements) -> Array:
        """The variance of an inlier's attenuation about the map's at those places."""
        return self.likelihood.noise(stars).total

    @property
    def scatter(self) -> float:
        return self.likelihood.scatter

    @property
    def distance_errors(self) -> bool:
        return self.likelihood.distance_errors

    @property
    def outliers(self) -> Outliers:
        return self.likelihood.outliers
