"""Values between the pixels and shells of a map's sky grid, read a block at a time."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import h5py
import numpy as np

from dustmpi.maps import healpix
from dustmpi.units import MAG_PER_ATTENUATION, Array, distance_of

_BLOCK_VALUES = 2**20  # read from the file at a time
_VALUES_AT_ONCE = 2**18  # interpolated at a time


@dataclass(frozen=True)
class Bracket:
    """The two shells between which each of some distances lies. The Sun counts as shell -1."""

    outer: Array  # the index of the farther shell
    width: Array  # from the nearer shell to it, pc
    fraction: Array  # of that width, from the nearer shell

    @classmethod
    def around(cls, distance: Array, shells: Array) -> Self:
        outer = np.searchsorted(shells, distance).clip(max=len(shells) - 1)
        width = np.diff(shells, prepend=0)[outer]
        return cls(outer, width, 1 - (shells[outer] - distance) / width)

    @property
    def shells(self) -> Array:
        """The nearer and the farther shell, as (2, M). The first shell stands in for the Sun."""
        return np.array([np.maximum(self.outer - 1, 0), self.outer])

    def density(self, values: Array) -> Array:
        """Linear between (..., 2, M) values on the `shells`, and level within the first."""
        return values[..., 0, :] * (1 - self.fraction) + values[..., 1, :] * self.fraction

    def extinction(self, values: Array, bends: Array | None = None, *, rising: bool = False) -> Array:
        """Between (..., 2, M) values on the `shells`, and from zero at the Sun.

        It is linear, or with `bends` a cubic. If `rising`, the cubic is kept from falling.
        """
        near = np.where(self.outer == 0, 0, values[..., 0, :])
        rise = values[..., 1, :] - near
        t = self.fraction
        if bends is None:
            return near + t * rise
        if rising:
            # Slopes from 0 to 3 times the chord's keep a cubic monotonic (Fritsch & Carlson 1980).
            chord = np.maximum(rise, 0)[..., None, :]
            bends = np.clip(bends, -chord, 2 * chord)
        return near + t * rise + t * (1 - t) * ((1 - t) * bends[..., 0, :] - t * bends[..., 1, :])

    def bends(self, extinction: Array, density: Array) -> Array:
        """How much steeper than its chord the extinction is on the `shells`, in mag over the width.

        The density is the extinction's slope, so two shells fix a cubic. From the Sun it is a parabola.
        """
        from_sun = self.outer == 0
        rise = extinction[1] - np.where(from_sun, 0, extinction[0])
        near, far = MAG_PER_ATTENUATION * self.width * density - rise
        return np.array([np.where(from_sun, -far, near), far])


@dataclass(frozen=True, eq=False)
class SkyGrid:
    """The pixels and shells of a map. It is a `FieldSource`: see sources.py."""

    title: ClassVar[str] = "sky grid"

    group: h5py.Group
    nside: int
    pixels: Array  # NESTED, Galactic and ascending
    distances: Array  # of the shells, pc
    positive: bool = False  # whether the density is, so that the extinction may not fall

    @classmethod
    def read(cls, group: h5py.Group, *, positive: bool = False) -> Self:
        return cls(group, int(group.attrs["nside"]), group["pixel"][:], group["distance"][:], positive)

    @property
    def pixel_angle(self) -> float:
        """The side of a pixel, in radians."""
        return healpix.pixel_angle(self.nside)

    def gives(self, field: str) -> bool:
        return field in self.group

    def contains(self, xyz: Array) -> Array:
        """Whether each position is in one of the pixels, and no farther than the last shell."""
        inside = np.asarray(distance_of(xyz) <= self.distances[-1] * (1 + 1e-12))
        _, held = self._rows(healpix.pixel_at(self.nside, self._off_the_sun(xyz[inside])))
        inside[inside] = held
        return inside

    def reach(self, directions: Array) -> Array:
        return np.where(self.contains(directions * self.distances[0]), self.distances[-1], 0)

    def cell_size(self, xyz: Array) -> Array:
        distance = distance_of(xyz)
        return np.cbrt((distance * self.pixel_angle) ** 2 * Bracket.around(distance, self.distances).width)

    def values(self, field: str, xyz: Array, sample: int | None = None) -> Array:
        samples = self.group[field].shape[:-2] if sample is None else ()
        values = np.empty((*samples, len(xyz)))
        step = 1 + _VALUES_AT_ONCE // math.prod(samples)
        for start in range(0, len(xyz), step):
            batch = slice(start, start + step)
            values[..., batch] = self._interpolate(field, xyz[batch], sample)
        return values.T

    def _interpolate(self, field: str, xyz: Array, sample: int | None) -> Array:
        pixels, weights = healpix.bilinear_stencil(self.nside, self._off_the_sun(xyz))
        rows, held = self._rows(pixels)
        # At the footprint's edge, the pixels that are there share the weight of those that are not.
        weights = np.where(held, np.maximum(weights, 1e-300), 0)
        bracket = Bracket.around(distance_of(xyz), self.distances)
        stencil = _Stencil(rows, weights / weights.sum(axis=0), bracket.shells)
        values = replace(stencil, sample=sample).read(self.group[field])
        if not field.startswith("extinction"):
            return bracket.density(values)
        if field == "extinction_std":
            return bracket.extinction(values)
        # Samples bend as the mean does: their own density is too rough to stand for a wide shell.
        mean = values if field == "extinction" else stencil.read(self.group["extinction"])
        bends = bracket.bends(mean, stencil.read(self.group["mean"]))
        return bracket.extinction(values, bends, rising=self.positive)

    def _rows(self, pixels: Array) -> tuple[Array, Array]:
        """Where each pixel is in the file, and whether it is there at all."""
        rows = np.searchsorted(self.pixels, pixels).clip(max=len(self.pixels) - 1)
        return rows, self.pixels[rows] == pixels

    def _off_the_sun(self, xyz: Array) -> Array:
        """The Sun has no direction, and belongs to every pixel. This gives it the first."""
        at_sun = ~xyz.any(axis=-1, keepdims=True)
        return np.where(at_sun, healpix.pixel_directions(self.nside, self.pixels[:1]), xyz)


@dataclass(frozen=True)
class _Stencil:
    """For each of M positions, four weighted rows of a field and two of its columns."""

    rows: Array  # (4, M)
    weights: Array  # (4, M)
    shells: Array  # (2, M)
    sample: int | None = None  # read only this one

    def read(self, dataset: h5py.Dataset) -> Array:
        """The weighted sum over the rows, as (..., 2, M)."""
        layers = ... if self.sample is None else self.sample
        samples = dataset.shape[:-2] if self.sample is None else ()
        rows = self.rows.ravel()
        shells = np.tile(self.shells, len(self.rows))
        corners = np.empty((*samples, *shells.shape))
        for entries in _by_block(rows, 1 + _BLOCK_VALUES // (math.prod(samples) * dataset.shape[-1])):
            first, last = rows[entries].min(), rows[entries].max()
            block = dataset[layers, first : last + 1, :]
            corners[..., entries] = block[..., rows[entries] - first, shells[:, entries]]
        return (corners.reshape(*samples, 2, *self.rows.shape) * self.weights).sum(axis=-2)


def _by_block(rows: Array, block_rows: int) -> Iterator[Array | slice]:
    """The entries of `rows`, in groups that each fall in one block of the file."""
    if np.ptp(rows) < block_rows:
        yield slice(None)
        return
    blocks = rows // block_rows
    order = np.argsort(blocks)
    yield from np.split(order, np.flatnonzero(np.diff(blocks[order])) + 1)
