"""What each catalogue does to the extinctions A that it reports, in mag:

    reported = scale × A + offset + noise,   with the noise's σ = inflation × the stated error

A value at the catalogue's floor says only that this was at or below the floor. A map is solved with these
terms held at their fitted values, and their covariance is carried into its errors.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from dustmpi.model.observations import Measurements
from dustmpi.model.white_noise import white_noise
from dustmpi.units import MAG_PER_ATTENUATION, Array

# The weak priors are normal, about 0. These are their spreads: for an offset in mag, and for the ln of a
# scale and of an inflation. Published zero points reach 0.1 mag, and extinction laws differ by up to 20 %.
PRIOR_SPREADS = np.array([0.1, 0.2, 0.7])
NO_FLOOR = -math.inf


class Terms(NamedTuple):
    """Those of each star's catalogue; or plain numbers, if all the stars have the same."""

    offset: Array | float
    scale: Array | float
    inflation: Array | float
    floor: Array | float


NEUTRAL = Terms(0.0, 1.0, 1.0, NO_FLOOR)


@dataclass(frozen=True)
class Systematics:
    """A value for each catalogue, named as the options are. With none, catalogues are taken at their word."""

    offsets: tuple[float, ...] = ()
    relative_scales: tuple[float, ...] = ()
    error_inflations: tuple[float, ...] = ()
    floors: tuple[float, ...] = ()
    systematics_covariance: tuple[float, ...] = ()  # row by row, of the offsets and then the ln of the scales

    def __len__(self) -> int:
        return len(self.offsets)

    def of(self, origin: Array | None) -> Terms:
        """Those of the stars from these catalogues, as `Catalog.origin` numbers them."""
        if not self:
            return NEUTRAL
        columns = self.offsets, self.relative_scales, self.error_inflations, self.floors
        return Terms(*(values[0] if origin is None else np.take(values, origin) for values in columns))

    @property
    def has_floor(self) -> bool:
        return any(floor > NO_FLOOR for floor in self.floors)

    @property
    def point(self) -> Array:
        """(3, catalogues): the coordinates that `PRIOR_SPREADS` is for."""
        return np.array([self.offsets, np.log(self.relative_scales), np.log(self.error_inflations)])

    def at(self, point: Array) -> Self:
        offsets, scales, inflations = (tuple(row.tolist()) for row in (point[0], *np.exp(point[1:])))
        return replace(self, offsets=offsets, relative_scales=scales, error_inflations=inflations)

    @property
    def covariance(self) -> Array:
        size = 2 * len(self)
        return np.reshape(self.systematics_covariance or np.zeros(size**2), (size, size))

    def with_covariance(self, covariance: Array | None) -> Self:
        return replace(self, systematics_covariance=() if covariance is None else tuple(covariance.flat))

    @property
    def errors(self) -> dict[str, list[float]]:
        """1 σ, by the name of the option."""
        of_offsets, of_log_scales = np.sqrt(self.covariance.diagonal()).reshape(2, -1)
        return {
            "offsets": of_offsets.tolist(),
            "relative_scales": (of_log_scales * self.relative_scales).tolist(),
        }

    def members(self, stars: Measurements) -> Array:
        """(catalogues, N): which stars each has."""
        origin = np.zeros(len(stars), int) if stars.origin is None else stars.origin
        return origin == np.arange(len(self))[:, None]

    def response(self, stars: Measurements, predicted: Array) -> Array:
        """B, (2 catalogues, N): how the `predicted` attenuations answer each offset and each ln scale."""
        members = self.members(stars)
        return np.vstack([members / (MAG_PER_ATTENUATION * self.of(stars.origin).scale), members * predicted])

    def error_modes(self, stars: Measurements, predicted: Array) -> Array:
        """(N, modes): independent 1 σ errors of the terms, as changes of the stars' attenuations."""
        if not (is_uncertain := self.covariance.diagonal() > 0).any():
            return np.empty((len(stars), 0))
        values, axes = np.linalg.eigh(self.covariance[np.ix_(is_uncertain, is_uncertain)])
        root = axes * np.sqrt(values.clip(0)) @ axes.T  # the symmetric one, which has no choice of signs
        return np.einsum("tn,tm->nm", self.response(stars, predicted)[is_uncertain], root)

    @property
    def options(self) -> dict[str, Any]:
        """Those that state it."""
        values = {name: list(values) for name, values in vars(self).items() if values}
        return values and values | {"floors": floor_options(self.floors)}

    @property
    def record(self) -> dict[str, Any]:
        """The root attributes of the map."""
        values = {name: np.array(values) for name, values in vars(self).items() if values}
        errors = {f"{name[:-1]}_errors": np.array(errors) for name, errors in self.errors.items() if self}
        return values | errors

    def table(self, names: Sequence[str], inflation_errors: Sequence[float] = ()) -> str:
        """A line for each catalogue. A term with no error is fixed."""

        def cell(value: str, error: float) -> str:
            return f"{value} ± {error:.2g}" if error else value

        rows = [["catalogue", "offset (mag)", "scale", "error inflation"]]
        for number, name in enumerate(names):
            offset, scale, inflation, _ = self.of(np.array(number))
            errors = [each[number] for each in (*self.errors.values(), inflation_errors or [0] * len(self))]
            rows.append([name, *map(cell, (f"{offset:+.4f}", f"{scale:.4g}", f"{inflation:.3g}"), errors)])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join("   ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def mode_draws(modes: int, seed: int, samples: range) -> Array:
    """(modes, samples): how much of each of the `error_modes` a sample has, the same in every subdomain."""
    return white_noise(np.arange(modes), seed, "systematics", samples)


def floor_options(floors: Sequence[float]) -> list[float | str]:
    return ["none" if floor == NO_FLOOR else float(floor) for floor in floors]
