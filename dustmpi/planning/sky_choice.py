"""Choose the sky grid: the fewest pixels and shells that keep interpolation well within the map's errors.

Errors here are the pilot's: rms over the stars, in σ, and a pair for the density and the extinction.
"""

from collections.abc import Iterator

import numpy as np

from dustmpi.domain.targets import Sky, Voxels
from dustmpi.maps import healpix
from dustmpi.model import Kernel, Observations
from dustmpi.planning.sky_layout import even_shells, footprint_pixels, graded_shells
from dustmpi.planning.sky_pilot import Pilot
from dustmpi.runtime.compiled import using_threads
from dustmpi.units import Array

# The largest error, and the most pixels × shells that may be spent on it. The first that can be met is taken.
# A crowded field has few pixels, and needs a lower aim: the pilot's errors are a third too low there.
_AIMS = ((0.2, 20_000), (0.25, 20_000), (0.3, 300_000))
_NEGLIGIBLE = 0.1  # so that no finer choice need be weighed
_SHELL_COUNTS = (14, 17, 20, 24, 32, 40, 48, 64, 96, 128, 192, 256, 384, 512)

_VOXELS_SUFFICE = 0.4  # up to this error
_INTEGRATION_PENALTY = 1.8  # the error of an extinction summed through voxels, over that of one stored there
_WORTHWHILE_GAIN = 1.5  # the voxels' error over the sky grid's, for that to be added


@using_threads(1)  # the pilot's matrices are so small that threads would only wait for each other
def requested_sky(kernel: Kernel, stars: Observations, nside: int | None, shell: float | None) -> Sky:
    """The sky grid with the user's `nside` or spacing of shells (pc). The other is chosen if it is None."""
    if nside and shell:
        return Sky(nside, footprint_pixels(stars.xyz, nside), even_shells(stars.xyz, shell))
    return _best_sky(Pilot(kernel, stars), kernel, stars.xyz, nside, shell)[0]


@using_threads(1)
def default_sky(kernel: Kernel, stars: Observations, grid: Voxels, *, integrated: bool) -> Sky | None:
    """A sky grid, unless the voxels resolve the data, or resolve them about as well as it could."""
    pilot = Pilot(kernel, stars)
    density, extinction = pilot.voxel_error(np.array(grid.first), grid.voxel)
    voxel_error = max(density, extinction * (1 if integrated else _INTEGRATION_PENALTY))
    if voxel_error <= _VOXELS_SUFFICE:
        return None
    sky, error = _best_sky(pilot, kernel, stars.xyz, None, None)
    return sky if voxel_error > _WORTHWHILE_GAIN * error else None


def _best_sky(
    pilot: Pilot, kernel: Kernel, stars: Array, nside: int | None, shell: float | None
) -> tuple[Sky, float]:
    """The smallest that meets an aim, or else the best within the limit; and its larger error."""
    # What the user chose counts as exact, since the other axis cannot make up for it.
    exact = np.zeros(2)
    skies = [(nside, footprint_pixels(stars, nside), exact)] if nside else list(_skies(pilot, stars))
    shells = [(even_shells(stars, shell), exact)] if shell else list(_shells(pilot, kernel, stars))
    errors = {
        Sky(its_nside, pixels, distances): float(np.hypot(across, along).max())
        for its_nside, pixels, across in skies
        for distances, along in shells
    }
    for aim, most in _AIMS:
        if good := [sky for sky, error in errors.items() if error <= aim and len(sky) <= most]:
            best = min(good, key=len)
            return best, errors[best]
    most = max(most, min(map(len, errors)))
    best = min((sky for sky in errors if len(sky) <= most), key=errors.__getitem__)
    return best, errors[best]


def _skies(pilot: Pilot, stars: Array) -> Iterator[tuple[int, Array, Array]]:
    """Each nside worth weighing, with its pixels and their error."""
    for power in range(2, healpix.LARGEST_NSIDE.bit_length()):
        nside = 2**power
        pixels = footprint_pixels(stars, nside)
        error = pilot.pixel_error(nside)
        yield nside, pixels, error
        if error.max() < _NEGLIGIBLE or len(pixels) * _SHELL_COUNTS[0] > _AIMS[-1][1]:
            return


def _shells(pilot: Pilot, kernel: Kernel, stars: Array) -> Iterator[tuple[Array, Array]]:
    """Each set of shells worth weighing, with its error."""
    for count in _SHELL_COUNTS:
        distances = graded_shells(stars, count, kernel.finest_scale)
        error = pilot.shell_error(distances)
        yield distances, error
        if error.max() < _NEGLIGIBLE:
            return
