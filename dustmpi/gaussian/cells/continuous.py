"""No cells at all: the limit of small ones, from the tables of model/line_integrals.py."""

from functools import cached_property
from typing import Any, Self

from dustmpi.gaussian.cells.cost import SightlineCost, sightline_pair_seconds
from dustmpi.gaussian.cells.protocol import CellKind, Sightlines
from dustmpi.model import Kernel
from dustmpi.model.draws import Draw
from dustmpi.model.line_integrals import JITTER, attenuation_variance, covariances
from dustmpi.runtime import rates
from dustmpi.units import Array, distance_of


class ContinuousKind(CellKind):
    name = "continuous"

    def sightlines(self, kernel: Kernel, ends: Array) -> "ExactSightlines":
        return ExactSightlines(kernel, ends, 0.0)

    def cost(self, kernel: Kernel, sample: Array, stars: int) -> "ContinuousCost":
        return ContinuousCost(kernel, 0.0, sample, stars)

    def describe(self, covariance: str) -> str:
        return "continuous sightlines"

    def record(self, covariance: str) -> dict[str, Any]:
        return super().record(covariance) | {"cell_size": 0.0}

    def noise_floor(self, kernel: Kernel, distance: Array) -> Array:
        return JITTER * attenuation_variance(kernel, distance)


class ExactSightlines(Sightlines):
    """The tables give their covariances, however long they are beside λ."""

    def with_points(self, xyz: Array, out: Array) -> None:
        covariances(self.kernel, xyz, self.ends, integrated=False, out=out)

    def with_sightlines(self, other: Self, out: Array, diagonal: int | None = None) -> None:
        covariances(self.kernel, other.ends, self.ends, integrated=True, out=out, diagonal=diagonal)

    def variance(self) -> Array:
        return attenuation_variance(self.kernel, distance_of(self.ends))

    def integrate_draw(self, draw: Draw) -> Array:
        return draw.attenuation(self.ends)


class ContinuousCost(SightlineCost):
    @cached_property
    def cells(self) -> float:
        return 0.0

    @cached_property
    def pairs(self) -> float:
        return 0.0

    def build_seconds(self, *, assembled: bool) -> float:
        return self.stars**2 / 2 * sightline_pair_seconds(self.kernel, self.sample, self.sample)

    def build_bytes(self, *, assembled: bool) -> float:
        return 0.0

    def density_seconds(self, targets: Array) -> float:
        return self.stars * rates.TABLE_LOOK_UP

    def extinction_seconds(self, targets: Array, samples: int) -> float:
        pair = sightline_pair_seconds(self.kernel, targets, self.sample)
        return self.stars * pair + samples * rates.DRAW_AT_POINT

    def draw_seconds(self) -> float:
        return 2 * self.stars * rates.DRAW_AT_POINT  # an integral takes two cosines for each wave
