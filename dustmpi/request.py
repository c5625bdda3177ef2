"""The arguments of a solve, sorted into their option classes and checked."""

import os
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from dustmpi.catalog import read_positions
from dustmpi.catalog.stars import AnyCatalog, require_stars
from dustmpi.errors import DustError
from dustmpi.maps.positions import from_xyz
from dustmpi.model import Prior
from dustmpi.models import MethodOptions, ModelOptions, with_prior
from dustmpi.options import Options, refuse_unknown
from dustmpi.planning import OutputOptions
from dustmpi.rejection import InferenceOptions
from dustmpi.run.record import describe_request
from dustmpi.runtime import Resources, Team
from dustmpi.units import Array

OPTIONS: dict[str, type[Options]] = {
    "model": ModelOptions,
    "fitting": InferenceOptions,
    "contents of the map": OutputOptions,
    "method": MethodOptions,
    "resources": Resources,
}


@dataclass(frozen=True)
class Request:
    catalog: AnyCatalog
    points: Array | None
    model: ModelOptions
    inference: InferenceOptions
    contents: OutputOptions
    method: MethodOptions
    resources: Resources

    @classmethod
    def create(cls, catalog: AnyCatalog, prior: Prior | None, options: dict[str, Any], team: Team) -> Self:
        """Collective. `points` may be a table or its name, (M, 3) positions in pc, or a SkyCoord."""
        require_stars(catalog)
        refuse_unknown(options, [name for group in OPTIONS.values() for name in group.names()])
        values, points = dict(with_prior(options, prior)), None
        if not isinstance(values.get("points"), str | os.PathLike | None):
            points = _positions(values.pop("points"))
        groups: list[Any] = [group.pick(values) for group in OPTIONS.values()]
        contents = groups[2]
        if contents.points is not None:
            points = team.on_root(lambda: read_positions(contents.points, contents.points_column))
        elif contents.points_column:
            raise DustError("--points-column would have no effect without a file for --points. Name one.")
        return cls(catalog, points, *groups)

    def describe(self) -> dict[str, Any]:
        """Everything that decides the map, as plain values. Collective, if the catalogue is shared."""
        return describe_request(
            self.catalog, self.points, self.model, self.inference, self.contents, self.method
        )


def _positions(points: Any) -> Array:
    xyz = from_xyz(points).reshape(-1, 3)
    if not len(xyz) or not np.isfinite(xyz).all():
        raise DustError("points must hold at least one position, and only finite ones.")
    return np.array(xyz, np.float64, order="C")
