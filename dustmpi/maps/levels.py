"""The nested lattices on which a positive map was solved: its fields at any point, and along any sightline.

The nodes hold densities without the vertical profile exp(−|z| / height). docs/format.md describes them.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import h5py
import numpy as np

from dustmpi.maps.boxes import Box
from dustmpi.maps.layout import NODES_IN_CHUNK
from dustmpi.maps.trust import Trust
from dustmpi.units import MAG_PER_ATTENUATION, Array, distance_of

Fields = dict[str, Array]  # named as in the map file; the last axis runs over the positions

_POSITIONS_AT_ONCE = 2**19
_WINDOW = np.linspace(-1, 1, 5)  # in the stars' spacing
_UNPLACED = 3.0  # A placement error of so many times the linearised one says that the map may be wrong there.
# For each field, the dataset of the nodes that a map needs in order to give it.
_NEEDS = {
    **dict.fromkeys(("mean", "median", "resolution", "extinction", "trusted_distance"), "mean"),
    **dict.fromkeys(("std", "log_std", "std_ratio", "extinction_std", "trusted"), "deviations"),
    **dict.fromkeys(("samples", "extinction_samples"), "samples"),
}


@dataclass(frozen=True)
class NodeFields:
    """The map's fields from its nodes. `read(name, serials)` gives a block with a row for each of those."""

    lattice: Any  # a NestedLattice
    height: float  # pc
    prior_variance: float  # of ln ρ
    placement: bool  # whether extinction_std takes in the placement error
    read: Callable[[str, Array], Array]

    def at_points(self, xyz: Array, names: Collection[str]) -> Fields:
        """At least those of the `names` that are fields of the density."""
        # Imported here, as a Gaussian map is read without Numba.
        from dustmpi.lattice.nested_rays import NestedPoints

        points, profile = NestedPoints(self.lattice, xyz), np.exp(-np.abs(xyz[:, 2]) / self.height)
        profile = profile.clip(np.finfo(np.float32).tiny)

        def interpolated(name: str) -> Array:
            return points.interpolate(self.read(name, points.nodes)).T.astype(float)

        mean, variance = profile * interpolated("mean")[0], interpolated("log_variance")[0]
        fields = {
            "mean": mean,
            "median": mean * np.exp(-variance / 2),
            "std": mean * np.sqrt(relative_variance(variance, self.prior_variance)),
            "log_std": np.sqrt(variance),
            "std_ratio": np.sqrt(variance / self.prior_variance),
            "resolution": points.spacings,
        }
        return fields | ({"samples": profile * interpolated("samples")} if "samples" in names else {})

    def along_rays(self, xyz: Array, names: Collection[str]) -> Fields:
        """Likewise of the extinction. With its std come the linear error and the placement error."""
        from dustmpi.lattice.nested_rays import NestedRays

        fields = self._with_errors(xyz) if "extinction_std" in names else {}
        for name, dataset in ("extinction", "mean"), ("extinction_samples", "samples"):
            if name in names and name not in fields:
                rays = NestedRays(self.lattice, xyz, self.height)
                sums = rays.integrate(self.read(dataset, rays.nodes)).T.astype(float)
                fields[name] = sums[0] if dataset == "mean" else sums
        return {name: MAG_PER_ATTENUATION * values for name, values in fields.items()}

    def _with_errors(self, xyz: Array) -> Fields:
        """The linearised posterior only scales the dust that the map has, and cannot move a cloud far.

        But the stars place dust no better than they are spaced. Whatever stands out of the smooth dust within
        that spacing of a position could lie on either side of it, and half of that is the placement error.
        """
        from dustmpi.lattice.nested_rays import NestedPoints, NestedRays

        points = NestedPoints(self.lattice, xyz)
        spacing = points.interpolate(self.read("star_spacing", points.nodes))[:, 0].astype(float)
        share = np.minimum(spacing / distance_of(xyz).clip(1e-30), 1)
        rays = NestedRays(self.lattice, xyz, self.height, share, _WINDOW)
        mean = self.read("mean", rays.nodes)
        block = np.hstack(
            [mean, self.read("unresolved", rays.nodes), mean * self.read("deviations", rays.nodes)]
        )

        def reduce(sums: Array) -> Array:
            here, steps = sums[:, len(_WINDOW) // 2].astype(float), np.diff(sums[..., 0], axis=1)
            linear = np.sqrt(
                here[:, 1] + np.einsum("ns,ns->n", here[:, 2:], here[:, 2:]) / (block.shape[1] - 2)
            )
            return np.stack([here[:, 0], linear, np.sum(steps.T - steps.min(axis=1), axis=0) / 2], axis=1)

        extinction, linear, placement = rays.integrate(block, reduce).T
        errors = {"linear_error": linear, "placement_error": placement}
        std = np.maximum(linear, placement) if self.placement else linear
        return {"extinction": extinction, "extinction_std": std, **errors}


def relative_variance(variance: Array, prior_variance: float) -> Array:
    """That of ρ over its mean, from that of ln ρ.

    It is a log-normal's where the data say nothing. Where they limit sums of ρ, they cut off that long upper
    tail, and the linearised posterior's own value is the better one.
    """
    return variance + np.minimum(variance / prior_variance, 1) ** 2 * (np.expm1(variance) - variance)


class StoredLevels(Box):
    """A `FieldSource`: see sources.py. A chunk of nodes is read when a query first needs it, and kept."""

    title: ClassVar[str] = "levels"

    def __init__(self, group: h5py.Group, trust: h5py.Group) -> None:
        self.group = group
        self._trust_group = trust
        self._lower, self._upper = np.array(group.attrs["lower"]), np.array(group.attrs["upper"])
        self._kept: dict[str, tuple[Array, Array]] = {}  # a dataset's rows, and which chunks have been read

    @property
    def lower(self) -> Array:
        return self._lower

    @property
    def upper(self) -> Array:
        return self._upper

    @property
    def sizes(self) -> dict[float, int]:
        """The number of nodes of each spacing, in pc."""
        counts = self.group.attrs["nodes"].tolist()
        return {self.group.attrs["spacing"] * 2**level: count for level, count in enumerate(counts) if count}

    def gives(self, field: str) -> bool:
        return field in _NEEDS and _NEEDS[field] in self.group

    def values(self, field: str, xyz: Array, sample: int | None = None) -> Array:
        if field == "trusted_distance":
            return self.trust.toward(xyz)

        def read(name: str, serials: Array) -> Array:
            rows = self._read(name, serials)
            return rows[:, [sample]] if name == "samples" and sample is not None else rows

        height, prior_variance, placement = map(
            self.group.attrs.get, ("height", "prior_variance", "placement")
        )
        fields = NodeFields(self._lattice, height, prior_variance, placement, read)

        def find(run: Array) -> Array:
            if field != "trusted":
                return (fields.along_rays if field.startswith("extinction") else fields.at_points)(
                    run, [field]
                )[field]
            errors = fields.along_rays(run, ["extinction_std"])
            is_placed = errors["placement_error"] <= _UNPLACED * errors["linear_error"]
            return is_placed & (distance_of(run) <= self.trust.toward(run))

        values = np.concatenate(
            [*map(find, np.array_split(xyz, 1 + len(xyz) // _POSITIONS_AT_ONCE))], axis=-1
        ).T
        return values if sample is None else values[:, 0]

    @cached_property
    def trust(self) -> Trust:
        return Trust.read(self._trust_group)

    @cached_property
    def _lattice(self) -> Any:
        from dustmpi.lattice.nested import NestedLattice

        return NestedLattice.from_table(self.group.attrs["spacing"], self.group["bricks"][:])

    def _read(self, name: str, serials: Array) -> Array:
        if name not in self._kept:
            *columns, count = self.group[name].shape
            rows = np.empty(
                (count, *(columns or [1])), self.group[name].dtype
            )  # takes memory as it is filled
            self._kept[name] = rows, np.zeros(-(-count // NODES_IN_CHUNK), bool)
        rows, is_read = self._kept[name]
        wanted = (np.bincount(serials // NODES_IN_CHUNK, minlength=len(is_read)) > 0) & ~is_read
        runs = np.flatnonzero(np.diff(wanted, prepend=False, append=False)).reshape(-1, 2)
        for first, stop in runs * NODES_IN_CHUNK:
            rows[first:stop] = np.atleast_2d(self.group[name][..., first:stop]).T
        is_read |= wanted
        return rows.take(serials, axis=0).astype(np.float32, copy=False)
