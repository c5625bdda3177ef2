"""The stars as the models read them: what was measured, and the y and V of a linear problem."""

from dataclasses import dataclass
from typing import Protocol

from dustmpi.runtime.shared import Rows
from dustmpi.units import Array


class Stars(Protocol):
    """The part of a `Catalog` that the model reads."""

    @property
    def xyz(self) -> Array: ...
    @property
    def extinction(self) -> Array: ...
    @property
    def extinction_error(self) -> Array: ...
    @property
    def distance_error(self) -> Array | None: ...
    @property
    def row(self) -> Array: ...
    @property
    def origin(self) -> Array | None: ...


@dataclass(frozen=True)
class Measurements(Rows):
    xyz: Array  # (N, 3), pc
    extinction: Array  # mag
    extinction_error: Array  # mag
    distance_error: Array | None  # pc; None if the model ignores it
    row: Array  # in the catalogue; seeds each star's noise in a posterior sample
    number: Array | None = None  # its place in a job, which it keeps however the stars are dealt or sorted
    origin: Array | None = None  # which catalogue it is from; None if there is one


@dataclass(frozen=True)
class Observations(Rows):
    xyz: Array
    residual: Array  # y: the attenuation less the prior's mean
    noise: Array  # the diagonal of V
    row: Array
