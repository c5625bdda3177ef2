"""A map as FITS images with a WCS: a Cartesian cube, or one in Galactic l, b and distance."""

import logging
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from astropy.io import fits

from dustmpi.maps import footprint
from dustmpi.maps.dustmap import DustMap
from dustmpi.maps.footprint import SkyBox
from dustmpi.maps.layout import DENSITY_UNIT, FIELD_UNITS
from dustmpi.runtime import limits
from dustmpi.units import Array, to_cartesian

log = logging.getLogger(__name__)

# A header, and its data in slabs along the last FITS axis, so that no cube has to fit in memory.
Image = tuple[fits.Header, Iterable[Array]]

_FIELDS = [field for field in FIELD_UNITS if not field.endswith("samples")] + ["resolution"]
_SLAB_VALUES = 2**28  # the most that may be asked for
_USUAL_VALUES = 2**21  # the most in a cube whose size is left to choose
_USUAL_NODES = 2**23  # likewise, if it lies on the nodes of a level
_LAYERS_AT_ONCE = 16


def cartesian_images(dust: DustMap, voxel: float | None) -> Iterator[Image]:
    """The map's own voxels; or, given a size or anything finer, the best that it holds at new ones."""
    footprint.require_volume(dust)
    is_nested = dust.attrs.get("cells") == "nested" and not dust.attrs["settings"]["voxel"]
    if voxel is not None or dust.sources.sky is not None or is_nested:
        yield from _resampled_images(dust, voxel)
        return
    grid = dust.grid
    axes = _cartesian_axes(grid.first, grid.shape, grid.voxel)
    for field in _FIELDS:
        if field in grid.group:
            starts = range(0, grid.shape[2], _LAYERS_AT_ONCE)
            dataset = grid.group[field]
            yield _cartesian_header(field, axes), (dataset[:, :, z : z + _LAYERS_AT_ONCE].T for z in starts)


def _resampled_images(dust: DustMap, voxel: float | None) -> Iterator[Image]:
    (lower, upper), levels = footprint.frame(dust), dust.sources.levels
    if voxel is None and levels:
        voxel = footprint.finest_step(dust)
        while np.prod((upper - lower) / voxel) > _USUAL_NODES:
            voxel *= 2
    elif voxel is None:
        depth = footprint.depth(dust)
        finest = min(depth * footprint.finest_angle(dust, depth), footprint.finest_step(dust))
        voxel = float(f"{max(finest / 2, np.cbrt(np.prod(upper - lower) / _USUAL_VALUES)):.2g}")
    first = np.rint(lower / voxel)  # so that a voxel is centred on the Sun
    counts = np.rint(upper / voxel) - first + 1
    limits.require(counts[0] * counts[1], _SLAB_VALUES, "voxels in a layer", "Raise --voxel.")
    limits.require(counts.prod(), limits.VOXELS, "voxels", "Raise --voxel.")
    log.info("resampling the map round most of its stars, on voxels of %g pc", voxel)
    axes = _cartesian_axes(first * voxel, tuple(map(int, counts)), voxel)
    x, y = np.meshgrid(axes[0].centres(), axes[1].centres())

    def layers(field: str) -> Iterator[Array]:
        sources = dust.sources
        if sources.grid is not None and field not in sources.grid.group:
            sources = replace(sources, grid=None)  # a walk to each of millions of voxels would take too long
        for z in axes[2].centres():
            yield sources.values(field, np.stack([x, y, np.full_like(x, z)], axis=-1))

    for field in _FIELDS:
        if any(field in source.group for source in dust.sources) or (levels and levels.gives(field)):
            yield _cartesian_header(field, axes), layers(field)


def galactic_images(
    dust: DustMap, box: SkyBox, far: float, pixel: float | None, shells: int | None
) -> Iterator[Image]:
    """The density at `shells` steps out to `far` pc, in pixels of `pixel` degrees."""
    width, height = box.east - box.west, box.north - box.south
    shells = shells or math.ceil(far / footprint.finest_step(dust) - 1e-9)
    if pixel is None:
        pixel = min(math.degrees(footprint.finest_angle(dust, far)), max(width, height) / 32)
        if dust.sources.sky is not None:  # a few fine pixels may lie scattered over all the sky
            pixel = max(pixel, math.sqrt(width * height * shells / (8 * _USUAL_VALUES)))
    columns, rows = (max(1, math.ceil(size / pixel - 1e-9)) for size in (width, height))
    limits.require(columns * rows, _SLAB_VALUES, "pixels", "Raise --pixel.")
    limits.require(columns * rows * shells, limits.VOXELS, "voxels", "Raise --pixel or lower --shells.")
    axes = [
        _Axis("GLON-CAR", "deg", columns, (columns + 1) / 2, (box.west + width / 2) % 360, -width / columns),
        # The reference pixel is on the equator, even if off the image: any other would tilt the grid.
        _Axis("GLAT-CAR", "deg", rows, 0.5 - box.south * rows / height, 0, height / rows),
        _Axis("DISTANCE", "pc", shells, 1, far / shells / 2, far / shells),
    ]
    l, b, distances = (axis.centres() for axis in axes)
    directions = to_cartesian(l, b[:, None], 1)

    def slabs(field: str) -> Iterator[Array]:
        return (dust.sources.values(field, distance * directions) for distance in distances)

    for field in _FIELDS:
        if not field.startswith("extinction") and dust.sources.gives(field):
            yield _image_header(field, axes), slabs(field)


@dataclass(frozen=True)
class _Axis:
    """One axis of an image, as a WCS states it. Pixels count from 1."""

    name: str
    unit: str
    count: int
    pixel: float
    value: float  # at that pixel
    step: float

    def centres(self) -> Array:
        return self.value + self.step * (np.arange(1, self.count + 1) - self.pixel)


def _image_header(field: str, axes: list[_Axis]) -> fits.Header:
    header = fits.ImageHDU(np.empty((0, 0, 0), np.float32), name=field).header
    for n, axis in enumerate(axes, 1):
        header[f"NAXIS{n}"], header[f"CTYPE{n}"], header[f"CUNIT{n}"] = axis.count, axis.name, axis.unit
        for key, number in (("CRPIX", axis.pixel), ("CRVAL", axis.value), ("CDELT", axis.step)):
            header[f"{key}{n}"] = float(number)
    unit = FIELD_UNITS.get(field, "pc")
    header["BUNIT"] = (
        ("pc-1", "attenuation per pc; times 1.0857 for mag/pc") if unit == DENSITY_UNIT else unit
    )
    return header


def _cartesian_axes(first: Array, shape: tuple[int, ...], voxel: float) -> list[_Axis]:
    return [
        _Axis(name, "pc", count, 1, start, voxel)
        for name, count, start in zip("XYZ", shape, first, strict=True)
    ]


def _cartesian_header(field: str, axes: list[_Axis]) -> fits.Header:
    header = _image_header(field, axes)
    header.add_comment("The Sun is at the origin. X points to l = 0, Y to l = 90 deg, and Z north.")
    return header
