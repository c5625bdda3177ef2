"""A pilot solve that says, before the real one, how much a choice of voxels or pixels would blur the map.

The finest structure of the posterior at a place comes from the stars nearest to it. So round each of some
stars, the probes, a small exact solve of its neighbours stands in for the posterior. Interpolating that, and
comparing with its value at the probe, gives the error of an interpolation in units of σ.
"""

import itertools
import math

import numpy as np
from scipy.spatial import KDTree

from dustmpi.linalg.exact import ExactPosterior
from dustmpi.maps import healpix
from dustmpi.maps.sky import Bracket
from dustmpi.model import Kernel, Observations
from dustmpi.model.line_integrals import JITTER, attenuation_variance
from dustmpi.planning.survey import MOST_SURVEYED, some_rows, standing_for
from dustmpi.units import MAG_PER_ATTENUATION, Array, distance_of

_PROBES = 192
_NEIGHBOURS = 192
_UNITS = np.array([[1.0], [MAG_PER_ATTENUATION]])  # of the density and the extinction
_CORNERS = np.array(list(itertools.product((0, 1), repeat=3)))


class Pilot:
    """Each error is a pair, for the density and the extinction: the rms over the probes, in σ."""

    def __init__(self, kernel: Kernel, stars: Observations) -> None:
        some = some_rows(stars, MOST_SURVEYED)
        places = _similarity_coordinates(kernel, some.xyz)
        count = min(len(some), _NEIGHBOURS)
        _, neighbours = KDTree(places, balanced_tree=False).query(places[:_PROBES], np.arange(count) + 1)
        some = standing_for(some, len(stars))
        self._posteriors = [
            ExactPosterior(kernel, some.xyz[near], some.noise[near], some.residual[near])
            for near in neighbours
        ]
        self._probes = some.xyz[:_PROBES]
        self._distances = distance_of(self._probes)
        self._exact = self._means(self._probes[None])[:, 0]
        pairs = zip(self._posteriors, self._probes, strict=True)
        variance = np.hstack([posterior.variance(probe[None]) for posterior, probe in pairs])
        prior = np.full(len(self._probes), kernel.variance), attenuation_variance(kernel, self._distances)
        self._sigma = _UNITS * np.sqrt(np.maximum(variance, JITTER * np.array(prior)))

    def voxel_error(self, first: Array, voxel: float) -> Array:
        """The error of voxels that have a centre at `first`."""
        index = (self._probes - first) / voxel
        corners = np.floor(index) + _CORNERS[:, None]
        weights = (1 - np.abs(index - corners)).prod(axis=-1)
        nodes = first + voxel * corners
        density, extinction = self._means(nodes)
        # As in a query: the extinction per distance, which at the Sun is the density.
        distances = distance_of(nodes)
        at_sun = MAG_PER_ATTENUATION * density
        per_distance = np.divide(extinction, distances, out=at_sun, where=distances > 1e-6 * voxel)
        return self._error((weights * [density, per_distance * self._distances]).sum(axis=1))

    def pixel_error(self, nside: int) -> Array:
        """The error of a sky grid whose shells are infinitely close."""
        pixels, weights = healpix.bilinear_stencil(nside, self._probes)
        nodes = healpix.pixel_directions(nside, pixels) * self._distances[:, None]
        return self._error((weights * self._means(nodes)).sum(axis=1))

    def shell_error(self, shells: Array) -> Array:
        """The error of a sky grid whose pixels are infinitely small."""
        bracket = Bracket.around(self._distances, shells)
        nodes = self._probes * (shells[bracket.shells] / self._distances)[..., None]
        density, extinction = self._means(nodes)
        bends = bracket.bends(extinction, density)
        return self._error(np.array([bracket.density(density), bracket.extinction(extinction, bends)]))

    def _means(self, nodes: Array) -> Array:
        """From (nodes, probes, 3) positions to (2, nodes, probes) values, each by its probe's posterior."""
        return np.stack(
            [_UNITS * local.mean(nodes[:, n]) for n, local in enumerate(self._posteriors)], axis=-1
        )

    def _error(self, interpolated: Array) -> Array:
        return np.sqrt((((interpolated - self._exact) / self._sigma) ** 2).mean(axis=1))


def _similarity_coordinates(kernel: Kernel, xyz: Array) -> Array:
    """Coordinates in which stars are close if their extinctions are alike.

    A step along a sightline adds one patch of dust. A step across it changes all the patches on the way.
    """
    distance = distance_of(xyz)
    patches = 1 + np.median(distance) / kernel.finest_scale
    return np.column_stack([xyz / distance[:, None] * math.sqrt(patches), np.log(distance)])
