"""Dust whose density and attenuation are known everywhere, with no cells or voxels."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Self

import h5py
import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from dustmpi.errors import DustError
from dustmpi.maps.hdf5 import new_hdf5
from dustmpi.mocks.cube import Cube
from dustmpi.model import Prior
from dustmpi.model.draws import Draw
from dustmpi.runtime import limits
from dustmpi.units import Array, distance_of, to_galactic

FORMAT_VERSION = 3  # a file with no `test_shells` states 2
GALACTIC_CENTRE = 8000.0  # pc, along x

_WAVES = 8192
_FIRST_DRAW = limits.SAMPLES  # lower numbers belong to posterior samples, which must not know the truth
_BLOCK = 2**14  # positions whose temporary arrays stay in the cache
_FAINT = 8.0  # a clump ends this many widths from its centre, at 1e-14 of its peak


@dataclass(frozen=True)
class Disk:
    """Dust that falls off exponentially from the Galactic centre and from the plane."""

    at_sun: float
    length: float
    height: float

    def density(self, xyz: Array) -> Array:
        radius = np.sqrt((xyz[:, 0] - GALACTIC_CENTRE) ** 2 + xyz[:, 1] ** 2)
        return self.at_sun * np.exp((GALACTIC_CENTRE - radius) / self.length - abs(xyz[:, 2]) / self.height)

    def attenuation(self, xyz: Array) -> Array:
        nodes, weights = np.polynomial.legendre.leggauss(24)
        total = sum(w * self.density(xyz * (t + 1) / 2) for t, w in zip(nodes, weights, strict=True))
        return total * distance_of(xyz) / 2


@dataclass(frozen=True)
class Sector:
    """Even dust between two distances, where |l| and |b| are below `angle` degrees."""

    level: float
    near: float
    far: float
    angle: float

    def density(self, xyz: Array) -> Array:
        distance = distance_of(xyz)
        return self._level_toward(xyz) * ((self.near <= distance) & (distance < self.far))

    def attenuation(self, xyz: Array) -> Array:
        return self._level_toward(xyz) * (distance_of(xyz).clip(self.near, self.far) - self.near)

    def _level_toward(self, xyz: Array) -> Array:
        l, b, _ = to_galactic(xyz)
        return self.level * ((np.minimum(l, 360 - l) <= self.angle) & (abs(b) <= self.angle))


@dataclass(frozen=True, eq=False)
class Clumps:
    """Round Gaussian clouds."""

    centres: Array  # (C, 3)
    widths: Array  # standard deviations
    peaks: Array

    def density(self, xyz: Array) -> Array:
        total, square = np.zeros(len(xyz)), distance_of(xyz) ** 2
        for centre, width, peak in zip(self.centres, self.widths, self.peaks, strict=True):
            apart = (square - 2 * xyz @ centre + centre @ centre) / width**2
            hit = np.flatnonzero(apart < _FAINT**2)
            total[hit] += peak * np.exp(-apart[hit] / 2)
        return total

    def attenuation(self, xyz: Array) -> Array:
        total, distance = np.zeros(len(xyz)), distance_of(xyz)
        direction = xyz / distance.clip(1e-30)[:, None]
        for centre, width, peak in zip(self.centres, self.widths, self.peaks, strict=True):
            along = direction @ centre / width
            aside = centre @ centre / width**2 - along**2
            hit = np.flatnonzero((aside < _FAINT**2) & (along > -_FAINT))
            crossed = ndtr(distance[hit] / width - along[hit]) - ndtr(-along[hit])
            total[hit] += peak * width * np.sqrt(2 * np.pi) * np.exp(-aside[hit] / 2) * crossed
        return total


@dataclass(frozen=True, eq=False)
class Waves(Draw):
    """A draw from the prior, held as its waves: what a seed gives may change with the version."""

    _waves: Array
    _phases: Array
    _amplitude: float

    @classmethod
    def draw(cls, prior: Prior, seed: int, number: int = 0) -> Self:
        return cls(**vars(Draw(prior.kernel, seed, _FIRST_DRAW + number, _WAVES)))


_PARTS = {part.__name__: part for part in (Disk, Sector, Clumps, Waves, Cube)}
_EXTRAS = ("test_positions", "outlier_extinction", "test_shells")


@dataclass(frozen=True)
class Truth:
    """An even density `mean` plus some parts. Positions are (..., 3) in pc."""

    parts: tuple[Disk | Sector | Clumps | Waves | Cube, ...]
    mean: float = 0.0
    #: (M, 3): where a map is scored, besides its own points and voxels
    test_positions: Array | None = field(default=None, compare=False)
    #: mag: what each star of the catalogue was given beyond the dust's own, if some are outliers
    outlier_extinction: Array | None = field(default=None, compare=False)
    #: pc: the edges of the shells of distance in which the test positions are scored apart
    test_shells: Array | None = field(default=None, compare=False)

    def density(self, xyz: ArrayLike) -> Array:
        """ρ, in attenuation per pc."""
        return self.mean + _summed([part.density for part in self.parts], xyz)

    def attenuation(self, xyz: ArrayLike) -> Array:
        """The integral of ρ from the Sun."""
        even = self.mean * distance_of(np.asarray(xyz, float))
        return even + _summed([part.attenuation for part in self.parts], xyz)

    def write(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Save every parameter, as an HDF5 group for each part."""
        with new_hdf5(Path(path), overwrite=overwrite) as file:
            file.attrs.update(
                truth_format_version=FORMAT_VERSION - (self.test_shells is None), mean=self.mean
            )
            file.update({name: getattr(self, name) for name in _EXTRAS if getattr(self, name) is not None})
            for number, part in enumerate(self.parts):
                group = file.create_group(str(number))
                group.attrs["kind"] = type(part).__name__
                group.update({item.name.lstrip("_"): getattr(part, item.name) for item in fields(part)})

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> Self:
        try:
            with Path(path).open("rb") as stream, h5py.File(stream) as file:
                if (version := file.attrs["truth_format_version"]) > FORMAT_VERSION:
                    raise DustError(f"{path} has the later truth format {version}. Upgrade dustmpi.")
                parts = []
                for group in (item for name, item in file.items() if name not in _EXTRAS):
                    part = _PARTS[group.attrs["kind"]]
                    parts.append(part(*(group[item.name.lstrip("_")][()] for item in fields(part))))
                extras = {name: file[name][()] for name in _EXTRAS if name in file}
                return cls(tuple(parts), float(file.attrs["mean"]), **extras)
        except (OSError, KeyError) as error:
            number = getattr(error, "errno", None)
            cause = os.strerror(number).lower() if number else "it is not a mock's truth, or is damaged"
            raise DustError(
                f"cannot read {path}: {cause}. 'dustmpi mock KIND -o stars.fits' writes stars.truth.h5."
            ) from error


def _summed(functions: list[Callable[[Array], Array]], xyz: ArrayLike) -> Array:
    flat = np.asarray(xyz, float).reshape(-1, 3)
    total = np.zeros(len(flat))
    for start in range(0, len(flat), _BLOCK):
        for function in functions:
            total[start : start + _BLOCK] += function(flat[start : start + _BLOCK])
    return total.reshape(np.shape(xyz)[:-1])


def draws_along_line(
    prior: Prior, count: int = 1, *, length: float = 5000.0, points: int = 1000, seed: int = 0
) -> tuple[Array, Array]:
    """Distances (pc) along a line, and `count` draws of ρ from the prior there, as (count, points)."""
    distance = np.linspace(0, length, points)
    xyz = np.outer(distance, [0.6, 0.8, 0])  # along an axis, Draw would take the line for a grid, and be slow
    draws = [Waves.draw(prior, seed, number).density(xyz) for number in range(count)]
    return distance, prior.mean + np.array(draws)
