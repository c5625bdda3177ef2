"""A map's density in the layout of Edenhofer et al. (2024), which the dustmaps package opens.

That reader takes whole skies of HEALPix pixels, one for each shell, and interpolates their logarithm. For an
extinction it sums the shells to the outer edge of one, and places the sum at its centre. So its extinctions
run half a shell ahead, and the shells here are thin.
"""

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from astropy.io import fits

from dustmpi.catalog.usual_names import V_OVER_XP
from dustmpi.errors import DustError
from dustmpi.maps import footprint, healpix, resampling
from dustmpi.maps.band_columns import to_a_v
from dustmpi.maps.dustmap import DustMap
from dustmpi.maps.fits_cubes import Image
from dustmpi.runtime import limits
from dustmpi.units import MAG_PER_ATTENUATION, Array

log = logging.getLogger(__name__)

_SHELLS_A_STEP = 4  # for each step in distance that the map resolves
_USUAL_NSIDE = 256  # at most, by default; the published map's
_USUAL_SHELLS = 512  # likewise
_USUAL_VALUES = 2**28  # in all, by default: 1 GB, which the reader holds in memory
_MOST_PIXELS = 12 * 2048**2


class DustmapsUnit(NamedTuple):
    """The reader ignores a file's unit, and its documentation promises the E of Zhang, Green & Rix (2023)."""

    name: str
    per_mag: float  # of the map's extinction
    comment: str

    @classmethod
    def choose(cls, dust: DustMap, name: str | None, band: str | None) -> Self:
        if name == "E":
            log.info("The values are in E: as for the published map, multiply by %g for A_V.", V_OVER_XP)
            return cls("E", to_a_v(dust, band) / V_OVER_XP, f"E of Zhang et al. 2023: A_V = {V_OVER_XP:g} E")
        if name is None:
            log.warning(
                "the values are in mag, in the map's band, and not in the E that Edenhofer2023Query "
                "documents: do not multiply them by %g. For E, add --unit E. To keep mag, add --unit mag.",
                V_OVER_XP,
            )
        return cls("mag", 1.0, f"not Zhang's E: do not multiply by {V_OVER_XP:g}")


@dataclass(frozen=True)
class DustmapsLayout:
    dust: DustMap
    nside: int
    edges: Array  # of the shells, pc
    samples: int
    unit: DustmapsUnit

    @classmethod
    def choose(
        cls,
        dust: DustMap,
        far: float,
        nside: int | None,
        shells: int | None,
        samples: bool | None,
        unit: DustmapsUnit,
    ) -> Self:
        """By default, as fine as the map, within a size that the reader can hold."""
        if samples and (lack := dust.lacks("samples")):
            raise DustError(lack)
        count = 0 if samples is False else dust.sample_count
        edges = (
            np.linspace(0, far, shells + 1)
            if shells
            else resampling.shell_edges(dust, far, _SHELLS_A_STEP, _USUAL_SHELLS)
        )
        shells = len(edges) - 1
        if nside is None:
            wanted = healpix.nside_for(footprint.finest_angle(dust, far))
            nside = min(wanted, _USUAL_NSIDE)
            while nside > 1 and 12 * nside**2 * shells * (2 + count) > _USUAL_VALUES:
                nside //= 2
            if nside < wanted:
                log.warning(
                    "this layout holds the whole sky, so it gets nside %d, where the map resolves %d. For "
                    "all the detail, raise --nside, or use --kind healpix.",
                    nside,
                    wanted,
                )
        limits.require(12 * nside**2, _MOST_PIXELS, "pixels", "Lower --nside.")
        limits.require(
            12 * nside**2 * shells * (2 + count), limits.VOXELS, "values", "Lower --nside or --shells."
        )
        if count:
            log.info(
                "dustmaps takes the mean and std from the %d samples. For the map's own, add --no-samples.",
                count,
            )
        megabytes = 4e-6 * 12 * nside**2 * shells * (2 + count)
        log.info("nside %d, and %d shells out to %g pc: %.0f MB.", nside, shells, far, megabytes)
        return cls(dust, nside, edges, count, unit)

    @property
    def centres(self) -> Array:
        return (self.edges[1:] + self.edges[:-1]) / 2

    def images(self) -> Iterator[Image]:
        """The reader needs them in this order, and ignores the first two if there are samples."""
        directions = healpix.pixel_directions(self.nside, np.arange(12 * self.nside**2))
        yield self._header("MEAN"), self._shells("mean", directions)
        if not self.dust.lacks("std"):
            yield self._header("STD."), self._shells("std", directions)
        if self.samples:
            shells = (shell for n in range(self.samples) for shell in self._shells("samples", directions, n))
            yield self._header("SAMPLES", self.samples), shells

    def tables(self) -> Iterator[fits.BinTableHDU]:
        for name, distances in (
            ("radial pixel centers", self.centres),
            ("radial pixel boundaries", self.edges),
        ):
            yield fits.BinTableHDU.from_columns([fits.Column(name, "D", "pc", array=distances)], name=name)

    def _shells(self, field: str, directions: Array, sample: int | None = None) -> Iterator[Array]:
        for distance in self.centres:
            values = self.dust.sources.values(field, distance * directions, sample)
            if (values < 0).any():
                raise DustError(
                    f"{self.dust.path} has negative densities, and dustmaps takes their logarithm. Solve "
                    "again with --positive, or choose another --kind."
                )
            yield self.unit.per_mag * MAG_PER_ATTENUATION * np.maximum(values, 1e-30)

    def _header(self, name: str, *samples: int) -> fits.Header:
        lengths = 12 * self.nside**2, len(self.centres), *samples
        header = fits.ImageHDU(np.empty((0,) * len(lengths), np.float32), name=name).header
        for axis, length in enumerate(lengths, 1):
            header[f"NAXIS{axis}"] = length
        header.update(PIXTYPE="HEALPIX", ORDERING="NESTED", COORDSYS="G", NSIDE=self.nside)
        header["BUNIT"] = "mag pc-1", self.unit.comment
        header["CUNIT"] = f"{self.unit.name} pc-1", self.unit.comment
        return header
