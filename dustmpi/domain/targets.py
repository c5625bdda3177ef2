"""Where the posterior is evaluated. Each kind of target fills one group of the map file."""

import hashlib
import logging
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, Self, TypeVar

import h5py
import numpy as np

from dustmpi.domain.core import BLEND, Core
from dustmpi.domain.regions import Selection
from dustmpi.lattice.keys import indices_of
from dustmpi.lattice.nested import NestedLattice
from dustmpi.maps import healpix
from dustmpi.maps.writer import MapWriter
from dustmpi.runtime import limits
from dustmpi.runtime.progress import counted
from dustmpi.units import Array

log = logging.getLogger(__name__)


class Target(ABC):
    """An array of positions. Its `str` describes it to the user."""

    group: ClassVar[str]
    integrated: ClassVar[bool] = False  # whether it holds the extinction even without --integrated
    further_values: ClassVar[int] = 0  # at each position, beyond the usual fields

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]: ...

    @abstractmethod
    def at(self, *indices: Array) -> Array:
        """The positions, (..., 3) in pc, at arrays of indices along each axis, which broadcast together."""

    @abstractmethod
    def near(self, core: Core, support: float) -> Selection:
        """At least the positions at which the core's prediction has any weight."""

    @abstractmethod
    def write(self, writer: MapWriter) -> None:
        """Store what `read` needs."""

    @classmethod
    @abstractmethod
    def read(cls, group: h5py.Group) -> Self: ...

    def positions(self, selection: Selection) -> Array:
        return self.at(*np.ix_(*selection))

    def __len__(self) -> int:
        return math.prod(self.shape)


@dataclass(frozen=True, eq=False)
class Points(Target):
    xyz: Array  # (M, 3), pc

    group = "points"

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.xyz),)

    def at(self, *indices: Array) -> Array:
        return self.xyz[indices]

    def near(self, core: Core, support: float) -> Selection:
        return (np.flatnonzero(core.weight(self.xyz, support)),)

    def write(self, writer: MapWriter) -> None:
        writer.add_points(self.xyz)

    @classmethod
    def read(cls, group: h5py.Group) -> Self:
        return cls(group["xyz"][:])

    def __str__(self) -> str:
        return counted(len(self), "point")


class Checks(Points):
    """Positions at which the solver's own values are kept, to measure what interpolation costs."""

    group = "checks"
    integrated = True

    def write(self, writer: MapWriter) -> None:
        writer.add_checks(self.xyz)

    def __str__(self) -> str:
        return counted(len(self), "check")


@dataclass(frozen=True)
class Voxels(Target):
    first: tuple[float, ...]  # the centre of voxel [0, 0, 0], pc
    counts: tuple[int, ...]
    voxel: float

    group = "grid"

    @classmethod
    def covering(cls, stars: Array, voxel: float, bounds: tuple[float, ...] | None) -> Self:
        """The grid within `bounds`, or else one around the stars with a voxel centred on the Sun."""
        lower, upper = extent(stars, bounds)
        if bounds:
            first = lower + voxel / 2
            counts = np.maximum(np.ceil((upper - lower) / voxel - 1e-9), 1)
            if not np.allclose(counts * voxel, upper - lower):
                edges = ", ".join(f"{edge:g}" for edge in lower + counts * voxel)
                log.info("To hold whole voxels, the grid's upper edges are %s pc.", edges)
        else:
            first = np.rint(lower / voxel) * voxel
            counts = np.rint(upper / voxel) - np.rint(lower / voxel) + 1
        limits.require(
            math.prod(counts.tolist()), limits.VOXELS, "voxels", "Raise --voxel or narrow --bounds."
        )
        return cls(tuple(map(float, first)), tuple(map(int, counts)), voxel)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.counts

    @property
    def axes(self) -> list[Array]:
        """The voxel centres along x, y and z."""
        return [first + self.voxel * np.arange(n) for first, n in zip(self.first, self.counts, strict=True)]

    def at(self, *indices: Array) -> Array:
        return self.first + self.voxel * np.stack(np.broadcast_arrays(*indices), axis=-1)

    def near(self, core: Core, support: float) -> Selection:
        axes = zip(self.axes, *core.corners(BLEND * support), strict=True)
        return tuple(np.flatnonzero((axis >= low) & (axis <= high)) for axis, low, high in axes)

    def write(self, writer: MapWriter) -> None:
        writer.add_grid(self.axes, self.voxel)

    @classmethod
    def read(cls, group: h5py.Group) -> Self:
        first = tuple(float(group[axis][0]) for axis in "xyz")
        return cls(first, tuple(len(group[axis]) for axis in "xyz"), float(group.attrs["voxel"]))

    def __str__(self) -> str:
        return f"{' × '.join(map(str, self.shape))} voxels of {self.voxel:g} pc"


@dataclass(frozen=True, eq=False)
class Sky(Target):
    """HEALPix pixels by shells of distance. It follows the sightlines, as voxels cannot."""

    nside: int
    pixels: Array  # NESTED, Galactic and ascending
    distances: Array  # of the shells, pc

    group = "sky"
    integrated = True

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.pixels), len(self.distances)

    def at(self, *indices: Array) -> Array:
        pixel, shell = indices
        return healpix.pixel_directions(self.nside, self.pixels[pixel]) * self.distances[shell][..., None]

    def near(self, core: Core, support: float) -> Selection:
        pixels = np.zeros(len(self.pixels), bool)
        shells = np.zeros(len(self.distances), bool)
        directions = healpix.pixel_directions(self.nside, self.pixels)
        for shell, distance in enumerate(self.distances):
            reached = core.weight(distance * directions, support) > 0
            pixels |= reached
            shells[shell] = reached.any()
        return np.flatnonzero(pixels), np.flatnonzero(shells)

    def write(self, writer: MapWriter) -> None:
        writer.add_sky(self.nside, self.pixels, self.distances)

    @classmethod
    def read(cls, group: h5py.Group) -> Self:
        return cls(int(group.attrs["nside"]), group["pixel"][:], group["distance"][:])

    def __str__(self) -> str:
        pixels = f"{counted(len(self.pixels), 'pixel')} (nside {self.nside})"
        return f"a sky grid of {pixels} by {counted(len(self.distances), 'shell')}"

    def __repr__(self) -> str:
        """Identifies it whole, for a fingerprint. The last bits of a distance may differ between hosts."""
        digest = hashlib.sha256(self.pixels.tobytes() + self.distances.astype(np.float32).tobytes())
        return f"Sky({self.nside}, {digest.hexdigest()})"


@dataclass(frozen=True, eq=False)
class Levels(Target):
    """The nodes of a positive solve, from which maps/levels.py gives its fields anywhere in a box."""

    lattice: NestedLattice  # whole on each rank
    lower: Array  # the corners of the box, pc
    upper: Array
    height: float  # of the vertical profile, pc
    prior_variance: float  # of ln ρ
    placement: bool  # whether the extinction's error takes in that of placing the dust

    group = "levels"
    further_values = 32

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.lattice),)

    def at(self, *indices: Array) -> Array:
        return (
            indices_of(self.lattice.keys[indices])
            * self.lattice.spacing
            * 2.0 ** self.lattice.level[indices][:, None]
        )

    def near(self, core: Core, support: float) -> Selection:
        return (np.flatnonzero(core.weight(self.lattice.xyz, support)),)

    def write(self, writer: MapWriter) -> None:
        attributes = {name: value for name, value in vars(self).items() if name != "lattice"}
        attributes |= {"spacing": self.lattice.spacing, "nodes": np.diff(self.lattice.firsts)}
        writer.add_levels(self.lattice.table, attributes)

    @classmethod
    def read(cls, group: h5py.Group) -> Self:
        lattice = NestedLattice.from_table(group.attrs["spacing"], group["bricks"][:])
        names = "lower", "upper", "height", "prior_variance", "placement"
        return cls(lattice, *(group.attrs[name] for name in names))

    def __str__(self) -> str:
        return f"the levels ({counted(len(self), 'node')})"

    def __repr__(self) -> str:
        """Identifies it whole, for a fingerprint."""
        return f"Levels({hashlib.sha256(self.lattice.table.tobytes()).hexdigest()})"


TARGET_KINDS: tuple[type[Target], ...] = Points, Checks, Voxels, Sky, Levels  # a new kind is registered here

Kind = TypeVar("Kind", bound=Target)


@dataclass(frozen=True)
class Targets:
    """All that a map holds, with at most one target of each kind. Its `len` counts the positions."""

    members: tuple[Target, ...]

    @classmethod
    def read(cls, file: h5py.File) -> Self:
        return cls(tuple(kind.read(file[kind.group]) for kind in TARGET_KINDS if kind.group in file))

    def __iter__(self) -> Iterator[Target]:
        return iter(self.members)

    def __len__(self) -> int:
        return sum(map(len, self.members))

    def find(self, kind: type[Kind]) -> Kind | None:
        return next((target for target in self if type(target) is kind), None)

    def sample(self, count: int) -> Array:
        """Positions drawn fairly from the targets, the same every time."""
        chosen, drawn = np.random.default_rng(0).integers(len(self), size=count), []
        for target in self:
            drawn.append(target.at(*np.unravel_index(chosen[chosen < len(target)], target.shape)))
            chosen = chosen[chosen >= len(target)] - len(target)
        return np.vstack(drawn)


def extent(stars: Array, bounds: tuple[float, ...] | None) -> tuple[Array, Array]:
    """The corners of `bounds`, or else of the box around the stars and the Sun."""
    if bounds:
        return np.array(bounds[::2]), np.array(bounds[1::2])
    lower = np.array([axis.min(initial=0) for axis in stars.T])
    return lower, np.array([axis.max(initial=0) for axis in stars.T])
