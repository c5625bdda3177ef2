"""The nested lattices on which a positive map was solved, as its file holds them."""

from collections.abc import Callable
from contextlib import nullcontext
from functools import cached_property
from typing import Any, ClassVar

import h5py
import numpy as np

from dustmpi.maps.boxes import Box
from dustmpi.maps.layout import NODES_IN_CHUNK
from dustmpi.maps.node_fields import Fields, NodeFields
from dustmpi.maps.trust import Trust
from dustmpi.runtime import ALONE, Machine, Resources
from dustmpi.units import Array, distance_of

_POSITIONS_AT_ONCE = 2**20
_PLAIN_AT_ONCE = 2**12
_PLAIN_RAYS = 2**17  # that NumPy walks in about the time that Numba takes to compile
_RAYS_A_POINT = 0.1  # what a point costs it
_MANY = 2**16  # positions, which pay for threads, and cross most of the cells
# For each field, the dataset of the nodes that a map needs in order to give it.
_NEEDS = {
    **dict.fromkeys(("mean", "median", "resolution", "extinction", "trusted_distance"), "mean"),
    **dict.fromkeys(("std", "log_std", "std_ratio", "extinction_std", "placed", "trusted"), "deviations"),
    **dict.fromkeys(("samples", "extinction_samples"), "samples"),
}


class StoredLevels(Box):
    """A `FieldSource`: see sources.py. A chunk of nodes is read when a query first needs it, and kept."""

    title: ClassVar[str] = "levels"

    def __init__(self, group: h5py.Group, trust: h5py.Group, *, plain: bool = False) -> None:
        """If `plain`, queries are answered without Numba, until compiling would have been quicker."""
        self.group = group
        self._plain_rays_left: float = _PLAIN_RAYS if plain else -1
        self._trust_group = trust
        self._lower, self._upper = np.array(group.attrs["lower"]), np.array(group.attrs["upper"])
        self._prior = [group.attrs[name] for name in ("height", "prior_variance", "placement")]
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

    def values(self, field: str, xyz: Array, sample: int | None = None, known: Fields | None = None) -> Array:
        """`known` keeps the fields that are found on the way, for later calls with the same positions."""
        known = {} if known is None or sample is not None else known
        if field in known:
            return known[field].T
        if field == "trusted_distance":
            known[field] = self.trust.toward(xyz)
        elif field == "trusted":
            placed, trusted = (self.values(name, xyz, None, known) for name in ("placed", "trusted_distance"))
            known[field] = placed & (distance_of(xyz) <= trusted)
        else:
            is_integral = field.startswith("extinction") or field == "placed"
            find = NodeFields.along_rays if is_integral else NodeFields.at_points
            found = self._in_runs(
                xyz,
                lambda nodes, rows: find(nodes, xyz.take(rows, axis=0), [field]),
                sample,
                1 if is_integral else _RAYS_A_POINT,
            )
            known.update(found | known)
        return known[field].T if sample is None else known[field][0]

    def extinction_at_stops(self, ends: Array, shares: Array) -> Array:
        """In mag, at (N, P) rising shares of the way to the `ends`."""

        def find(nodes: NodeFields, rows: Array) -> Fields:
            return {
                "extinction": nodes.extinction_at_stops(ends.take(rows, axis=0), shares.take(rows, axis=0)).T
            }

        return self._in_runs(ends, find)["extinction"].T

    def joint_errors(self, direction: Array, distances: Array) -> tuple[Array, Array]:
        return self._node_fields(self._cells_for(1, len(distances) * _RAYS_A_POINT)).joint_errors(
            direction, distances
        )

    def _in_runs(
        self,
        xyz: Array,
        find: Callable[[NodeFields, Array], Fields],
        sample: int | None = None,
        cost: float = 1,
    ) -> Fields:
        """`find(nodes, rows)` for runs of the positions. Those of like direction cross the same cells."""
        cells = self._cells_for(len(xyz), cost)
        threads: Any = nullcontext()
        nodes, order, found = self._node_fields(cells, sample), _by_direction(xyz), Fields()
        if len(xyz) >= _MANY and not self._is_plain:
            from dustmpi.runtime.compiled import using_threads

            threads = using_threads(Machine.survey(ALONE, Resources()).threads)
        at_once = _PLAIN_AT_ONCE if self._is_plain else _POSITIONS_AT_ONCE
        with threads:
            for rows in np.array_split(order, 1 + len(xyz) // at_once):
                for name, values in find(nodes, rows).items():
                    if name not in found:
                        found[name] = np.empty((len(xyz), *values.shape[:-1]), values.dtype)
                    found[name][rows] = values.T
        return {name: values.T for name, values in found.items()}

    def _node_fields(self, cells: Any, sample: int | None = None) -> NodeFields:
        def read(name: str, serials: Array) -> Array:
            rows = self._read(name, serials)
            return rows[:, [sample]] if name == "samples" and sample is not None else rows

        height, prior_variance, placement = self._prior
        return NodeFields(cells, height, prior_variance, placement, read)

    @property
    def _is_plain(self) -> bool:
        return self._plain_rays_left >= 0

    def _cells_for(self, positions: int, cost: float) -> Any:
        """Each position is worth `cost` rays."""
        self._plain_rays_left -= positions * cost
        if self._is_plain:
            return self._plain_cells
        # Imported here, as Gaussian maps and small queries of shrunk ones do without Numba.
        from dustmpi.lattice.nested_rays import Cells

        return self._all_cells if positions >= _MANY else Cells(self._lattice)

    @cached_property
    def _plain_cells(self) -> Any:
        from dustmpi.lattice.plain_rays import PlainCells

        return PlainCells(self.group.attrs["spacing"], self.group["bricks"][:])

    @cached_property
    def _all_cells(self) -> Any:
        """The placement error looks up to twice as far as a position."""
        from dustmpi.lattice.nested_rays import Cells

        return Cells(self._lattice, reach=2 * np.abs([self.lower, self.upper]).max())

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


def _by_direction(xyz: Array) -> Array:
    """An order of the positions through 256 × 256 patches of the sky. NumPy sorts 16 bits in linear time."""
    x, y, z = xyz.T.astype(np.float32, order="C")
    latitude = (1 + z / np.sqrt(x * x + y * y + z * z).clip(1e-18)) * 127.9
    longitude = (1 + np.arctan2(y, x) / np.pi) * 127.9
    return np.argsort(latitude.astype(np.uint16) << 8 | longitude.astype(np.uint16), kind="stable")
