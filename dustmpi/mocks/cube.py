"""True dust from a FITS cube of densities, such as a published map."""

import math
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from dustmpi.errors import DustError
from dustmpi.runtime.compiled import compiled, in_threads, inlined
from dustmpi.units import MAG_PER_ATTENUATION, Array, distance_of, to_galactic

FLOOR = 1e-5  # per pc. Published cubes hold 0 where they know nothing, and real dust is never quite absent
_STEPS_PER_NODE = 8  # of the midpoint rule, which is then good to about 1e-3 of the attenuation of one voxel
_RESAMPLED_NODES = 201  # along each axis of the lattice that stands in for a cube in sky coordinates


@dataclass(frozen=True, eq=False)
class Cube:
    """The trilinear interpolant of densities at a lattice's nodes. It is `floor` at least, and outside."""

    values: Array  # attenuation per pc
    to_index: Array  # (3, 3): a position's indices in `values` are to_index @ xyz + sun
    sun: Array
    floor: float = FLOOR

    def density(self, xyz: Array) -> Array:
        ends = xyz @ self.to_index.T
        return _densities(self.values, self.sun + ends, float(self.floor))

    def attenuation(self, xyz: Array) -> Array:
        ends = xyz @ self.to_index.T
        means = in_threads(
            lambda start, stop: _ray_means(self.values, self.sun, ends[start:stop], float(self.floor)),
            len(ends),
            chunk=2048,
        )
        return np.concatenate([[], *means]) * distance_of(xyz)

    @classmethod
    def read(cls, path: Path, unit: str | None, reach: Array, turn: Array | None = None) -> Self:
        """The first 3D image of a FITS file, as far as `reach`, (3,), in pc from the Sun along x, y and z.

        `unit` stands in for the header's BUNIT. Given a rotation `turn`, position p is looked up at turn @ p.
        """
        values, header, wcs = _read_image(path)
        values = np.nan_to_num(values.T * _attenuation_per_pc(path, unit or header.get("BUNIT")), posinf=0.0)
        turn = np.eye(3) if turn is None else turn
        if wcs.has_celestial:
            cube = cls._resampled(path, values, wcs, np.minimum(np.abs(turn) @ reach, reach.max()))
            cube = replace(cube, to_index=cube.to_index @ turn)
        else:
            to_index, sun = _cartesian_axes(path, wcs)
            cube = cls(values, to_index @ turn, sun)._cropped(reach)
        if min(cube.values.shape) < 2 or not (cube.values > FLOOR).any():
            raise DustError(
                f"{path} has no dust above {FLOOR:g} per pc where the stars are. Check its WCS, which must "
                "put the Sun at 0, and --cube-unit; or raise --radius."
            )
        return cube

    def _cropped(self, reach: Array) -> Self:
        extent = np.abs(self.to_index) @ reach
        first = np.floor(self.sun - extent).clip(0).astype(int)
        last = np.ceil(self.sun + extent).clip(-1).astype(int)
        kept = self.values[tuple(map(slice, first, last + 1))]
        return type(self)(np.ascontiguousarray(kept, np.float32), self.to_index, self.sun - first)

    @classmethod
    def _resampled(cls, path: Path, values: Array, wcs: Any, reach: Array) -> Self:
        """A cube with two axes on the sky and one of distance, taken at the nodes of a Cartesian lattice."""
        from astropy.coordinates import SkyCoord

        radial = 3 - wcs.wcs.lng - wcs.wcs.lat
        pc_per_unit = _pc_per_unit(path, wcs, radial)
        indices = np.indices((_RESAMPLED_NODES,) * 3).reshape(3, -1).T
        middle = np.full(3, (_RESAMPLED_NODES - 1) / 2)
        l, b, distance = to_galactic((indices - middle) * reach / middle)
        on_sky = wcs.celestial.world_to_pixel(SkyCoord(l, b, unit="deg", frame="galactic"))
        along = wcs.sub([radial + 1]).wcs_world2pix(distance / pc_per_unit, 0)[0]
        pixels = np.insert(np.column_stack(on_sky), radial, along, axis=1)
        taken = _densities(np.ascontiguousarray(values, np.float32), pixels, 0.0)
        return cls(taken.reshape((_RESAMPLED_NODES,) * 3).astype(np.float32), np.diag(middle / reach), middle)


def _read_image(path: Path) -> tuple[Array, Any, Any]:
    from astropy.io import fits
    from astropy.wcs import WCS

    try:
        with warnings.catch_warnings(action="ignore"), fits.open(path, memmap=False) as file:
            images = [hdu for hdu in file if hdu.is_image and len(hdu.shape) == 3]
            if not images:
                raise DustError(f"{path} holds no image with three axes. --cube takes a cube of densities.")
            return np.asarray(images[0].data, np.float32), images[0].header, WCS(images[0].header)
    except (OSError, EOFError, TypeError, ValueError) as error:
        cause = getattr(error, "strerror", None) or str(error).strip().splitlines()[-1]
        raise DustError(
            f"cannot read the cube {path}: {cause.rstrip('.')}. --cube takes a FITS file."
        ) from error


def _attenuation_per_pc(path: Path, unit: str | None) -> float:
    """What a value of 1 in this unit stands for."""
    from astropy import units

    parsed = units.Unit(unit or "", parse_strict="silent")
    if parsed.is_equivalent("mag/pc"):
        return parsed.to("mag/pc") / MAG_PER_ATTENUATION
    if parsed.is_equivalent("1/pc"):
        return parsed.to("1/pc")
    stated = f"the unit '{unit}', which is no extinction per length" if unit else "no BUNIT"
    raise DustError(f"{path} has {stated}. Say --cube-unit mag/pc (or mag/kpc, or 1/pc for attenuation).")


def _pc_per_unit(path: Path, wcs: Any, axis: int) -> float:
    unit = wcs.wcs.cunit[axis]
    if not unit.is_equivalent("pc"):
        raise DustError(
            f"axis {axis + 1} of {path} is not a length. Give the header a WCS, with CUNIT{axis + 1} = 'pc'."
        )
    return unit.to("pc")


def _cartesian_axes(path: Path, wcs: Any) -> tuple[Array, Array]:
    """The matrix from a position to pixels, and the Sun's pixel. Unnamed axes are x, y and z in turn."""
    pc_per_unit = np.array([_pc_per_unit(path, wcs, axis) for axis in range(3)])
    names = [name[:1].upper() for name in wcs.wcs.ctype]
    order = np.argsort(names) if sorted(names) == ["X", "Y", "Z"] else np.arange(3)
    corners = (wcs.wcs_pix2world(np.vstack([np.zeros(3), np.eye(3)]), 0) * pc_per_unit)[:, order]
    to_index = np.linalg.inv((corners[1:] - corners[0]).T)
    return to_index, -to_index @ corners[0]


@inlined
def _interpolate(values: Array, x: float, y: float, z: float) -> float:
    nx, ny, nz = values.shape
    if not (0 <= x <= nx - 1 and 0 <= y <= ny - 1 and 0 <= z <= nz - 1):
        return 0.0
    i, j, k = min(int(x), nx - 2), min(int(y), ny - 2), min(int(z), nz - 2)
    total = 0.0
    for di in range(2):
        for dj in range(2):
            weight = (x - i if di else 1 - x + i) * (y - j if dj else 1 - y + j)
            total += weight * (
                (1 - z + k) * values[i + di, j + dj, k] + (z - k) * values[i + di, j + dj, k + 1]
            )
    return total


@compiled
def _densities(values: Array, indices: Array, floor: float) -> Array:
    out = np.empty(len(indices))
    for n in range(len(indices)):
        out[n] = max(_interpolate(values, indices[n, 0], indices[n, 1], indices[n, 2]), floor)
    return out


@compiled
def _ray_means(values: Array, sun: Array, ends: Array, floor: float) -> Array:
    """The mean density between the Sun and each of the `ends`, which are counted in nodes from it."""
    out = np.zeros(len(ends))
    for n in range(len(ends)):
        x, y, z = ends[n]
        steps = 1 + int(_STEPS_PER_NODE * math.sqrt(x * x + y * y + z * z))
        for step in range(steps):
            t = (step + 0.5) / steps
            out[n] += max(_interpolate(values, sun[0] + t * x, sun[1] + t * y, sun[2] + t * z), floor) / steps
    return out
