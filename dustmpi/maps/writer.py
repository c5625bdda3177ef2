"""Write a map file piece by piece, so that no grid has to fit in memory."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import h5py
import numpy as np
from numpy.typing import DTypeLike

from dustmpi.maps.hdf5 import CHECKSUMS
from dustmpi.maps.layout import FIELD_UNITS, GROUP_AXES, NODE_FIELDS, NODES_IN_CHUNK
from dustmpi.maps.trust import Trust
from dustmpi.units import Array

STAR_UNITS = {"row": "", "xyz": "pc", "extinction": "mag", "extinction_error": "mag", "origin": ""}
# The shape of a chunk on disk. Small ones let a query read little more than the values that it needs.
_CHUNKS = {"grid": (16, 16, 16), "sky": (64, 64)}
_ROWS_IN_CHUNK = 4096  # of any other dataset


class MapWriter:
    """Lays out an open HDF5 file as a map."""

    def __init__(self, file: h5py.File) -> None:
        self._file = file
        file.attrs.setdefault("format_version", 1)

    def describe(self, attributes: Mapping[str, Any]) -> None:
        """Set root attributes. Dictionaries are stored as JSON text, and None is left out."""
        for name, value in attributes.items():
            if value is not None:
                self._file.attrs[name] = json.dumps(value, default=str) if isinstance(value, dict) else value

    def write_stars(self, total: int, first: int, columns: Mapping[str, Array]) -> None:
        """Columns, named as in `STAR_UNITS`, for the run of the `total` stars that starts at `first`."""
        for name, values in columns.items():
            if (path := f"stars/{name}") not in self._file:
                self._create(path, (total, *values.shape[1:]), values.dtype, STAR_UNITS[name])
            self._file[path][first : first + len(values)] = values

    def add_outlier_probability(self, probability: Array) -> None:
        """With robust noise: the chance that each of the stars is an outlier."""
        self._add("stars/outlier_probability", probability, "")

    def add_cores(self, lower: Array, upper: Array, stars: Array) -> None:
        """The corners, (S, 3), of each subdomain's core, and how many stars it was solved with."""
        self._add("cores/lower", lower, "pc")
        self._add("cores/upper", upper, "pc")
        self._add("cores/stars", stars, "")

    def add_points(self, xyz: Array) -> None:
        self._add("points/xyz", xyz, "pc")
        self._state_format()

    def add_checks(self, xyz: Array) -> None:
        """The positions, (M, 3), at which the solver's own values are kept to test the interpolation."""
        self._add("checks/xyz", xyz, "pc")

    def add_grid(self, axes: Sequence[Array], voxel: float) -> None:
        """The voxel centres along x, y and z, and the side of a voxel."""
        for name, centres in zip("xyz", axes, strict=True):
            self._add(f"grid/{name}", centres, "pc")
        self._file["grid"].attrs["voxel"] = voxel
        self._state_format()

    def add_sky(self, nside: int, pixels: Array, distances: Array) -> None:
        """NESTED Galactic HEALPix pixels and the distances (pc) of the shells, both ascending."""
        self._add("sky/pixel", pixels, "")
        self._add("sky/distance", distances, "pc")
        self._file["sky"].attrs["nside"] = nside
        self._state_format()

    def add_levels(self, bricks: Array, attributes: Mapping[str, Any]) -> None:
        """The table of a `NestedLattice`, and the attributes of its group."""
        self._add("levels/bricks", bricks, "")
        self._file["levels"].attrs.update(attributes)
        self._state_format()

    def add_trust(self, trust: Trust) -> None:
        self._add("trust/pixel", trust.pixels, "")
        self._add("trust/distance", trust.distances, "pc")
        self._file["trust"].attrs.update(nside=trust.nside, crowded=trust.crowded)

    def write(self, group: str, region: tuple[slice, ...], values: Mapping[str, Array]) -> None:
        """Store fields, named as in `FIELD_UNITS`, in a region of one of the groups in `GROUP_AXES`."""
        for name, block in values.items():
            if name not in self._file[group]:
                self._create_field(group, name, samples=block.shape[: block.ndim - len(region)])
            self._file[group][name][(..., *region)] = block

    def _state_format(self) -> None:
        """A reader of format 1 needs a grid or points. None before 3 answers as finely as the map can."""
        if "levels" in self._file:
            self._file.attrs["format_version"] = 3
        elif "sky" in self._file:
            self._file.attrs["format_version"] = 1 if "grid" in self._file or "points" in self._file else 2

    def _create_field(self, group: str, name: str, samples: tuple[int, ...]) -> None:
        if group == "levels":
            (unit, dtype), count = NODE_FIELDS[name], int(self._file[group].attrs["nodes"].sum())
            self._create(f"levels/{name}", (*samples, count), dtype, unit, (*samples, NODES_IN_CHUNK))
            return
        shape = tuple(len(self._file[group][axis]) for axis in GROUP_AXES[group])
        chunks = (1,) * len(samples) + _CHUNKS.get(group, (_ROWS_IN_CHUNK,))
        self._create(f"{group}/{name}", samples + shape, np.float64, FIELD_UNITS[name], chunks)

    def _add(self, path: str, values: Array, unit: str) -> None:
        values = np.asarray(values)
        self._create(path, values.shape, values.dtype, unit)[...] = values

    def _create(
        self, path: str, shape: tuple[int, ...], dtype: DTypeLike, unit: str, chunks: tuple[int, ...] = ()
    ) -> h5py.Dataset:
        chunks = tuple(map(min, chunks or (_ROWS_IN_CHUNK, *shape[1:]), shape))
        storage = {"chunks": chunks, **CHECKSUMS} if all(shape) else {}
        dataset = self._file.create_dataset(path, shape, dtype, **storage)
        dataset.attrs["unit"] = unit
        return dataset
