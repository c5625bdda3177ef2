"""Write a map as FITS: its own cube, an (l, b, distance) cube, or HEALPix shells of extinction."""

import gzip
import logging
import math
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from dustmpi.errors import DustError
from dustmpi.maps.dustmap import DustMap
from dustmpi.maps.footprint import SkyBox
from dustmpi.maps.layout import DENSITY_UNIT, FIELD_UNITS
from dustmpi.options import Options, flag, option
from dustmpi.runtime import files, limits
from dustmpi.units import Array, distance_of, to_cartesian
from dustmpi.version import __version__

log = logging.getLogger(__name__)

# The options that each kind of export heeds.
KINDS = {
    "cartesian": (),
    "galactic": ("distance", "shells", "pixel", "sky"),
    "healpix": ("distance", "shells", "nside"),
}
_FITS_BLOCK = 2880
_FITS_COLUMNS = 999
_SHELL_VALUES = 2**28  # in a HEALPix table, which is built in memory, or in one shell of a cube
_POSITIONS_AT_ONCE = 2**20
_PROVENANCE = {
    "SCALELEN": ("scale_length", "[pc] scale length of the prior"),
    "VARIANCE": ("variance", "[pc-2] variance of the prior"),
    "ALPHA": ("alpha", "shape of the covariance"),
    "PRIORMU": ("prior_mean", "[pc-1] mean of the prior"),
    "SCATTER": ("scatter", "[mag] scatter added to each star"),
    "BAND": ("band", "band of the extinctions"),
    "INPUTSUM": ("input_checksum", ""),
}


@dataclass(frozen=True, kw_only=True)
class ExportOptions(Options):
    kind: str = option("cartesian", "the layout of the file", choices=tuple(KINDS))
    distance: float | None = option(
        None, "the far edge of the last shell (default: the farthest stars)", metavar="PC", above=0, unit="pc"
    )
    shells: int | None = option(
        None, "how many steps in distance (default: one a voxel; for healpix, 16)", metavar="COUNT", above=0
    )
    pixel: float | None = option(
        None,
        "the step in l and b (default: a voxel, seen at --distance)",
        metavar="DEG",
        above=0,
        at_most=90,
        unit="deg",
    )
    sky: tuple[float, float, float, float] | None = option(
        None,
        "the patch of sky in degrees (default: round the stars)",
        metavar=("L0", "L1", "B0", "B1"),
        unit="deg",
    )
    nside: int | None = option(
        None, "a power of 2 (default: a voxel, seen at --distance; at most 256)", metavar="NSIDE", above=0
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in self.names():
            if name not in ("kind", *KINDS[self.kind]) and getattr(self, name) is not None:
                kinds = " or ".join(kind for kind, names in KINDS.items() if name in names)
                raise DustError(f"{flag(name)} does nothing in a {self.kind} export. Add --kind {kinds}.")
        if self.nside and self.nside.bit_count() != 1:
            raise DustError(f"--nside must be a power of 2, such as 64; not {self.nside}.")


def export(dust: DustMap, path: str | os.PathLike[str], *, overwrite: bool = False, **options: Any) -> None:
    """Write the map's grid as FITS. The other keywords are the fields of `ExportOptions`."""
    chosen, path = ExportOptions.create(**options), Path(path)
    if not path.name.lower().removesuffix(".gz").endswith((".fits", ".fit", ".fts")):
        raise DustError(f"an export is a FITS file, so end the name {path} in .fits or .fits.gz.")
    with files.atomic(path, overwrite=overwrite) as temporary:
        if chosen.kind == "healpix":
            fits.HDUList([_primary(dust), *_healpix(dust, chosen)]).writeto(temporary)
            return
        # Astropy writes only arrays that are whole in memory, or else files that are not compressed.
        with gzip.open(temporary, "wb", 6) if path.suffix == ".gz" else temporary.open("wb") as file:
            file.write(_primary(dust).header.tostring().encode())
            for header, slabs in _cartesian(dust) if chosen.kind == "cartesian" else _galactic(dust, chosen):
                file.write(header.tostring().encode())
                size = sum(file.write(slab.astype(">f4").tobytes()) for slab in slabs)
                file.write(bytes(-size % _FITS_BLOCK))


def _cartesian(dust: DustMap) -> Iterator[tuple[fits.Header, Iterable[Array]]]:
    grid = dust.grid
    axes = [
        _Axis(name, "pc", count, 1, first, grid.voxel)
        for name, count, first in zip("XYZ", grid.shape, grid.first, strict=True)
    ]
    for field in FIELD_UNITS:
        if f"grid/{field}" in dust and "samples" not in field:
            header, dataset = _image_header(field, axes), dust[f"grid/{field}"]
            header.add_comment("The Sun is at the origin. X points to l = 0, Y to l = 90 deg, and Z north.")
            yield header, (dataset[:, :, z : z + 16].T for z in range(0, grid.shape[2], 16))


def _galactic(dust: DustMap, options: ExportOptions) -> Iterator[tuple[fits.Header, Iterable[Array]]]:
    far = options.distance or _farthest(dust)
    box = SkyBox.between(*options.sky) if options.sky else SkyBox.around(dust)
    width, height = box.east - box.west, box.north - box.south
    pixel = options.pixel or min(math.degrees(dust.grid.voxel / far), max(width, height) / 32)
    columns, rows = (max(1, math.ceil(size / pixel - 1e-9)) for size in (width, height))
    shells = options.shells or math.ceil(far / dust.grid.voxel)
    limits.require(columns * rows, _SHELL_VALUES, "pixels", "Raise --pixel.")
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
        return (dust.query_xyz(distance * directions, field) for distance in distances)

    for field in ("mean", "std", "std_ratio"):
        if not dust.lacks(field):
            yield _image_header(field, axes), slabs(field)


def _healpix(dust: DustMap, options: ExportOptions) -> Iterator[fits.BinTableHDU]:
    from astropy_healpix import healpix_to_xyz

    far, shells = options.distance or _farthest(dust), options.shells or 16
    # A HEALPix pixel is about 1 / nside radians wide.
    nside = options.nside or 2 ** int(np.clip(math.ceil(math.log2(far / dust.grid.voxel)), 3, 8))
    count, distances = 12 * nside**2, far * np.arange(1, shells + 1) / shells
    limits.require(shells, _FITS_COLUMNS, "shells", "Lower --shells.")
    limits.require(count * shells, _SHELL_VALUES, "values", "Lower --nside or --shells.")
    for mode, name in (("mean", "EXTINCTION"), ("std", "EXTINCTION_STD")):
        if mode == "std" and (lack := dust.lacks(mode, integrated=True)):
            log.warning("%s is left out: %s", name, lack)
            continue
        values, step = (
            np.empty((shells, count), np.float32),
            1 + _POSITIONS_AT_ONCE // (shells * (1 + dust.sample_count)),
        )
        for start in range(0, count, step):
            pixels = np.arange(start, min(start + step, count))
            directions = np.stack(healpix_to_xyz(pixels, nside, order="ring"), axis=-1)
            values[:, pixels] = dust.profiles(directions, distances, mode).T
        columns = [fits.Column(f"SHELL{n}", "E", "mag", array=shell) for n, shell in enumerate(values, 1)]
        table = fits.BinTableHDU.from_columns(columns, name=name)
        table.header.update(PIXTYPE="HEALPIX", ORDERING="RING", COORDSYS="G", NSIDE=nside)
        table.header.update(INDXSCHM="IMPLICIT", OBJECT="FULLSKY", FIRSTPIX=0, LASTPIX=count - 1)
        table.header.add_comment("Each column runs from the Sun to its distance in the table SHELLS.")
        yield table
    yield fits.BinTableHDU.from_columns([fits.Column("DISTANCE", "D", "pc", array=distances)], name="SHELLS")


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
    unit = FIELD_UNITS[field]
    header["BUNIT"] = (
        ("pc-1", "attenuation per pc; times 1.0857 for mag/pc") if unit == DENSITY_UNIT else unit
    )
    return header


def _primary(dust: DustMap) -> fits.PrimaryHDU:
    primary = fits.PrimaryHDU()
    primary.header.update(EXTEND=True, CREATOR=f"dustmpi {__version__}")
    for key, (name, comment) in _PROVENANCE.items():
        if (value := dust.attrs.get(name)) is not None:
            primary.header[key] = ascii(value)[1:-1] if isinstance(value, str) else value, comment
    return primary


def _farthest(dust: DustMap) -> float:
    """The distance of the farthest stars, rounded up to a whole number of voxels."""
    return dust.grid.voxel * math.ceil(distance_of(dust.probes).max() / dust.grid.voxel)
