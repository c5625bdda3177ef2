"""HEALPix pixels, NESTED and Galactic, in terms of (..., 3) vectors from the Sun.

astropy-healpix is imported on first use: it takes half a second, which a map of voxels alone need not pay.
"""

import math

import numpy as np

from dustmpi.errors import DustError
from dustmpi.units import Array

LARGEST_NSIDE = 2**20  # pixels of 0.2 arcseconds


def check_nside(nside: int) -> None:
    if nside.bit_count() != 1 or nside > LARGEST_NSIDE:
        raise DustError(f"--nside must be a power of 2, such as 64, up to {LARGEST_NSIDE}; not {nside}.")


def nside_for(angle: float) -> int:
    """The least nside whose pixels are no wider than an angle in radians."""
    return 2 ** max(0, math.ceil(math.log2(pixel_angle(1) / angle) - 1e-9))


def pixel_angle(nside: int) -> float:
    """The side of a pixel, in radians."""
    return math.sqrt(math.pi / 3) / nside


def pixel_directions(nside: int, pixels: Array, order: str = "nested") -> Array:
    """The unit vector to each pixel's centre."""
    from astropy_healpix import healpix_to_xyz

    return np.stack(healpix_to_xyz(pixels, nside, order=order), axis=-1)


def pixel_at(nside: int, xyz: Array) -> Array:
    """The pixel that holds each finite position."""
    from astropy_healpix import lonlat_to_healpix

    return lonlat_to_healpix(*_angles(xyz), nside, order="nested")


def bilinear_stencil(nside: int, xyz: Array) -> tuple[Array, Array]:
    """The four pixels round each of (M, 3) finite positions, and their weights; both are (4, M)."""
    from astropy_healpix import bilinear_interpolation_weights

    return bilinear_interpolation_weights(*_angles(xyz), nside, order="nested")


def neighbours(nside: int, pixels: Array) -> Array:
    """The pixels that touch each of these, in one flat array. Most have eight."""
    import astropy_healpix

    with np.errstate(invalid="ignore"):  # its way to report a pixel with seven
        around = astropy_healpix.neighbours(pixels, nside, order="nested")
    return around[around >= 0]


def to_ring(nside: int, pixels: Array) -> Array:
    """The same pixels' numbers in RING order."""
    from astropy_healpix import HEALPix

    return HEALPix(nside, order="nested").nested_to_ring(pixels)


def at_nside(pixels: Array, nside: int, new_nside: int) -> Array:
    """The pixels at another resolution that cover the same sky, ascending."""
    if new_nside <= nside:
        return np.unique(pixels // (nside // new_nside) ** 2)
    children = (new_nside // nside) ** 2
    return (np.unique(pixels)[:, None] * children + np.arange(children)).ravel()


def _angles(xyz: Array) -> tuple[Array, Array]:
    from astropy.units import rad

    x, y, z = np.moveaxis(xyz, -1, 0)
    # The second modulo is for tiny negative angles, which the first rounds up to a whole turn.
    longitude = np.arctan2(y, x) % math.tau % math.tau
    return longitude * rad, np.arctan2(z, np.hypot(x, y)) * rad
