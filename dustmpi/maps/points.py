"""The values that a map holds at the positions given to `--points`."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import h5py
import numpy as np

from dustmpi.units import Array

_SAME_POINT = 1e-3  # pc


@dataclass(frozen=True, eq=False)
class StoredPoints:
    """A `FieldSource` that answers at its own points alone: see sources.py."""

    title: ClassVar[str] = "points"

    group: h5py.Group

    def gives(self, field: str) -> bool:
        return field in self.group

    def contains(self, xyz: Array) -> Array:
        found = np.asarray(np.isfinite(xyz).all(axis=-1))
        gap, _ = self._tree.query(xyz[found], distance_upper_bound=_SAME_POINT)
        found[found] = np.isfinite(gap)
        return found

    def reach(self, directions: Array) -> Array:
        return np.zeros(directions.shape[:-1])

    def values(self, field: str, xyz: Array, sample: int | None = None) -> Array:
        _, nearest = self._tree.query(xyz, distance_upper_bound=_SAME_POINT)
        return self.group[field][... if sample is None else sample].T[nearest]

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self.group["xyz"][:])
