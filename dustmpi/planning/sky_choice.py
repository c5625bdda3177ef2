"""Choose the sky grid: the fewest pixels and shells that keep interpolation well within the map's errors."""

from dataclasses import dataclass

import numpy as np

from dustmpi.maps import healpix
from dustmpi.model.observations import Observations
from dustmpi.model.prior import Prior
from dustmpi.planning.sky_layout import even_shells, footprint_pixels, graded_shells
from dustmpi.planning.sky_pilot import Pilot
from dustmpi.units import Array

# Errors are rms over the stars, in σ. The pilot's can be a third too low.
AIM = 0.3
_NEGLIGIBLE = 0.1
_MOST_NODES = 300_000  # pixels × shells, unless the user asks for more
_SHELL_COUNTS = (12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512)


@dataclass(frozen=True)
class SkyChoice:
    nside: int
    pixels: Array
    distances: Array
    error: float

    @property
    def nodes(self) -> int:
        return len(self.pixels) * len(self.distances)


def choose_sky(
    pilot: Pilot, prior: Prior, stars: Observations, nside: int | None, shell: float | None
) -> SkyChoice:
    """The smallest sky grid that meets the aim, or else the best within the limit. What is given is kept."""
    skies = _skies(pilot, stars.xyz, nside)
    shells = _shells(pilot, stars.xyz, prior.scale_length, shell)
    # The error that the user's own choice makes is not to be made up for by the other.
    choices = [
        SkyChoice(
            its_nside, pixels, distances, float(np.hypot(across * (not nside), along * (not shell)).max())
        )
        for its_nside, pixels, across in skies
        for distances, along in shells
    ]
    limit = max(_MOST_NODES, min(choice.nodes for choice in choices))
    return min(
        (choice for choice in choices if choice.nodes <= limit),
        key=lambda choice: (max(choice.error, AIM), choice.nodes),
    )


def _skies(pilot: Pilot, stars: Array, nside: int | None) -> list[tuple[int, Array, Array]]:
    """Each nside worth weighing, with its pixels and their error."""
    if nside:
        return [(nside, footprint_pixels(stars, nside), pilot.pixel_error(nside))]
    skies = []
    nside = 4
    while nside <= healpix.LARGEST_NSIDE:
        pixels = footprint_pixels(stars, nside)
        if skies and len(pixels) * _SHELL_COUNTS[0] > _MOST_NODES:
            break
        error = pilot.pixel_error(nside)
        skies.append((nside, pixels, error))
        if error.max() < _NEGLIGIBLE:
            break
        nside *= 2
    return skies


def _shells(
    pilot: Pilot, stars: Array, scale_length: float, spacing: float | None
) -> list[tuple[Array, Array]]:
    """Each set of shells worth weighing, with its error."""
    if spacing:
        distances = even_shells(stars, spacing)
        return [(distances, pilot.shell_error(distances))]
    shells = []
    for count in _SHELL_COUNTS:
        distances = graded_shells(stars, count, scale_length)
        error = pilot.shell_error(distances)
        shells.append((distances, error))
        if error.max() < _NEGLIGIBLE:
            break
    return shells
