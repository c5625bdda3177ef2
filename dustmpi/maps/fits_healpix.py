"""A map's extinction as HEALPix tables, with a column for each distance."""

import logging
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from astropy.io import fits

from dustmpi.errors import DustError
from dustmpi.maps import footprint, healpix
from dustmpi.maps.dustmap import DustMap
from dustmpi.maps.sources import FieldSources
from dustmpi.runtime import limits
from dustmpi.units import Array

log = logging.getLogger(__name__)

MISSING = -1.6375e30  # HEALPix's mark for a pixel with no value. NaN would spread through a smoothing.

_MOST_SHELLS = 998  # a FITS table has up to 999 columns
_MOST_VALUES = 2**28  # in a table, which is built in memory
_POSITIONS_AT_ONCE = 2**20
_USUAL_SHELLS = 16
_FINEST_WHOLE_SKY = 256  # nside; a finer table of a sky grid lists its pixels


def healpix_tables(
    dust: DustMap, nside: int | None, far: float | None, shells: int | None
) -> Iterator[fits.BinTableHDU]:
    """By default, a sky grid keeps its own pixels and shells."""
    if lack := dust.lacks(integrated=True):
        raise DustError(lack)
    limits.require(shells or 0, _MOST_SHELLS, "shells", "Lower --shells.")
    distances = _distances(dust, far, shells)
    sky = dust.sources.sky
    if nside is None and sky is not None and dust.sources.levels and not dust.attrs["settings"]["nside"]:
        wanted = healpix.nside_for(footprint.finest_angle(dust, distances[-1]))
        nside = int(np.clip(wanted, sky.nside, 4 * sky.nside))
    elif nside is None and sky is not None:
        nside = sky.nside
    elif nside is None:
        nside = int(
            np.clip(healpix.nside_for(footprint.finest_angle(dust, distances[-1])), 8, _FINEST_WHOLE_SKY)
        )
    listed = sky is not None and nside > _FINEST_WHOLE_SKY
    count = len(sky.pixels) * (nside / sky.nside) ** 2 if sky is not None and listed else 12 * nside**2
    limits.require(count * len(distances), _MOST_VALUES, "values", "Lower --nside or --shells.")
    if sky is not None and listed:
        pixels = np.sort(healpix.to_ring(nside, healpix.at_nside(sky.pixels, sky.nside, nside)))
    else:
        pixels = np.arange(12 * nside**2)
    sources = replace(dust.sources, grid=None) if listed else dust.sources
    for doubt in dust.accuracy.doubts("extinction", sources):
        log.warning("%s", doubt)
    for mode, field in (("mean", "extinction"), ("std", "extinction_std")):
        if lack := dust.lacks(mode, integrated=True):
            log.warning("%s is left out: %s", field.upper(), lack)
        else:
            values = _extinctions(sources, field, nside, pixels, distances)
            yield _table(field.upper(), values, nside, pixels if listed else None)
    yield fits.BinTableHDU.from_columns([fits.Column("DISTANCE", "D", "pc", array=distances)], name="SHELLS")


def _distances(dust: DustMap, far: float | None, shells: int | None) -> Array:
    sky = dust.sources.sky
    if sky is not None and far is None and shells is None and len(sky.distances) <= _MOST_SHELLS:
        return sky.distances
    shells = shells or _USUAL_SHELLS
    return (far or footprint.farthest(dust)) * np.arange(1, shells + 1) / shells


def _extinctions(sources: FieldSources, field: str, nside: int, pixels: Array, distances: Array) -> Array:
    """A field at RING pixels, as (distances, pixels)."""
    values = np.empty((len(distances), len(pixels)), np.float32)
    step = 1 + _POSITIONS_AT_ONCE // (len(distances) * (1 + sources.sample_count))
    for start in range(0, len(pixels), step):
        batch = slice(start, start + step)
        directions = healpix.pixel_directions(nside, pixels[batch], order="ring")
        values[:, batch] = sources.profiles(field, directions, distances).T
    return np.nan_to_num(values, copy=False, nan=MISSING)


def _table(name: str, values: Array, nside: int, listed: Array | None) -> fits.BinTableHDU:
    columns = [fits.Column(f"SHELL{n}", "E", "mag", array=shell) for n, shell in enumerate(values, 1)]
    if listed is not None:
        columns.insert(0, fits.Column("PIXEL", "K", array=listed))
    table = fits.BinTableHDU.from_columns(columns, name=name)
    table.header.update(PIXTYPE="HEALPIX", ORDERING="RING", COORDSYS="G", NSIDE=nside, BAD_DATA=MISSING)
    if listed is None:
        table.header.update(INDXSCHM="IMPLICIT", OBJECT="FULLSKY", FIRSTPIX=0, LASTPIX=12 * nside**2 - 1)
    else:
        table.header.update(INDXSCHM="EXPLICIT", OBJECT="PARTIAL", GRAIN=1, OBS_NPIX=len(listed))
    table.header.add_comment("Each column runs from the Sun to its distance in the table SHELLS.")
    return table
