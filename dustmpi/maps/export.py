"""Write a map as a Cartesian or Galactic cube, HEALPix shells, for dustmaps, or for ParaView."""

import gzip
import logging
import math
import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from astropy.io import fits

from dustmpi.errors import DustError
from dustmpi.maps import footprint, healpix
from dustmpi.maps.band_columns import MAP_BAND_HELP
from dustmpi.maps.dustmap import DustMap
from dustmpi.maps.fits_cubes import Image, cartesian_images, galactic_images
from dustmpi.maps.fits_dustmaps import DustmapsLayout, DustmapsUnit
from dustmpi.maps.fits_healpix import healpix_tables
from dustmpi.maps.footprint import SkyBox
from dustmpi.maps.vtk_image import write_vtk_image
from dustmpi.options import Options, flag, length_option, option
from dustmpi.runtime import files
from dustmpi.units import Array
from dustmpi.version import __version__

log = logging.getLogger(__name__)

# The options that each kind of export heeds.
KINDS = {
    "cartesian": ("voxel",),
    "galactic": ("distance", "shells", "pixel", "sky"),
    "healpix": ("distance", "shells", "nside"),
    "dustmaps": ("distance", "shells", "nside", "samples", "unit", "map_band"),
    "paraview": ("voxel", "distance"),
}
_FITS_BLOCK = 2880  # bytes
_PROVENANCE = {
    "SCALELEN": ("scale_length", "[pc] scale length of the prior"),
    "VARIANCE": ("variance", "[pc-2] variance of the prior"),
    "ALPHA": ("alpha", "shape of the covariance"),
    "PRIORMU": ("prior_mean", "[pc-1] mean of the prior"),
    "MODEL": ("density_model", "distribution of the density"),
    "MEDIAN": ("median_density", "[pc-1] median of the prior in the plane"),
    "HEIGHT": ("scale_height", "[pc] scale height of the prior"),
    "SCATTER": ("scatter", "[mag] scatter added to each star"),
    "BAND": ("band", "band of the extinctions"),
    "INPUTSUM": ("input_checksum", ""),
}


@dataclass(frozen=True, kw_only=True)
class ExportOptions(Options):
    kind: str = option(
        "cartesian", "the layout of the file; a name that ends in .vti is for paraview", choices=tuple(KINDS)
    )
    voxel: float | None = length_option(
        "resample on voxels of this side (default: the map's own; with a sky grid, to suit it)"
    )
    distance: float | None = length_option(
        "the last shell's far edge, or the reach of ParaView's cube (default: by the stars)"
    )
    shells: int | None = option(
        None, "how many steps in distance (default: to suit the map)", metavar="COUNT", above=0
    )
    pixel: float | None = option(
        None,
        "the step in l and b (default: as fine as the map)",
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
    nside: int | None = option(None, "a power of 2 (default: as fine as the map)", metavar="NSIDE", above=0)
    samples: bool | None = option(None, "write the samples too (default: if the map has them)")
    unit: str | None = option(
        None,
        "for dustmaps: E, which is A_V / 2.8, as its Edenhofer2023Query documents; or mag (the default)",
        choices=("E", "mag"),
    )
    map_band: str | None = option(None, MAP_BAND_HELP, metavar="BAND")

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in self.names():
            if name not in ("kind", *KINDS[self.kind]) and getattr(self, name) is not None:
                kinds = " or ".join(kind for kind, names in KINDS.items() if name in names)
                raise DustError(f"{flag(name)} does nothing in a {self.kind} export. Add --kind {kinds}.")
        if self.nside:
            healpix.check_nside(self.nside)
        if self.map_band and self.unit != "E":
            raise DustError("--map-band would have no effect without --unit E. Add that.")


def export(dust: DustMap, path: str | os.PathLike[str], *, overwrite: bool = False, **options: Any) -> None:
    """Write the map as FITS, or for ParaView. The other keywords are the fields of `ExportOptions`."""
    path = Path(path)
    chosen = ExportOptions.create(**({"kind": "paraview"} if path.suffix == ".vti" else {}) | options)
    if chosen.kind == "paraview":
        if path.suffix != ".vti":
            raise DustError(f"ParaView knows a file by its suffix, so end the name {path} in .vti.")
    elif not path.name.lower().removesuffix(".gz").endswith((".fits", ".fit", ".fts")):
        raise DustError(
            f"such an export is a FITS file, so end the name {path} in .fits or .fits.gz. "
            "For ParaView, end it in .vti."
        )
    footprint.require_volume(dust)
    dust.log_warnings()
    with files.atomic(path, overwrite=overwrite) as temporary:
        if chosen.kind == "paraview":
            write_vtk_image(dust, temporary, chosen.voxel, chosen.distance or math.inf)
            return
        images, tables = _extensions(dust, chosen)
        # Astropy writes only arrays that are whole in memory, or else files that are not compressed.
        compressed = path.suffix.lower() == ".gz"
        with gzip.open(temporary, "wb", 6) if compressed else temporary.open("wb") as file:
            file.write(_primary(dust).header.tostring().encode())
            for header, slabs in images:
                _write_extension(file, header, (slab.astype(">f4") for slab in slabs))
            for table in tables:
                _write_extension(file, table.header, [table.data.astype(table.data.dtype.newbyteorder(">"))])


def _extensions(dust: DustMap, options: ExportOptions) -> tuple[Iterable[Image], Iterable[fits.BinTableHDU]]:
    if options.kind == "healpix":
        return [], healpix_tables(dust, options.nside, options.distance, options.shells)
    for doubt in dust.accuracy.doubts("mean"):
        log.warning("%s", doubt)
    if options.kind == "cartesian":
        return cartesian_images(dust, options.voxel), []
    far = options.distance or footprint.farthest(dust)
    if options.kind == "galactic":
        box = SkyBox.between(*options.sky) if options.sky else SkyBox.around(dust)
        return galactic_images(dust, box, far, options.pixel, options.shells), []
    unit = DustmapsUnit.choose(dust, options.unit, options.map_band)
    layout = DustmapsLayout.choose(dust, far, options.nside, options.shells, options.samples, unit)
    return layout.images(), layout.tables()


def _write_extension(file: Any, header: fits.Header, blocks: Iterable[Array]) -> None:
    """The blocks must be big-endian."""
    file.write(header.tostring().encode())
    size = sum(file.write(block.tobytes()) for block in blocks)
    file.write(bytes(-size % _FITS_BLOCK))


def _primary(dust: DustMap) -> fits.PrimaryHDU:
    primary = fits.PrimaryHDU()
    primary.header.update(EXTEND=True, CREATOR=f"dustmpi {__version__}")
    for key, (name, comment) in _PROVENANCE.items():
        if (value := dust.attrs.get(name)) is not None and value != math.inf:
            primary.header[key] = ascii(value)[1:-1] if isinstance(value, str) else value, comment
    return primary
