"""A pilot solve that says, before the real one, how much a choice of voxels or pixels would blur the map.

The finest structure of the posterior at a place comes from the stars nearest to it. So round each of some
stars, the probes, a small exact solve of its neighbours stands in for the posterior. Interpolating that, and
comparing with its value at the probe, gives the error of an interpolation in units of σ.
"""

import itertools
import math

import numpy as np
from scipy.linalg import LinAlgError, cho_solve, cholesky, solve_triangular
from scipy.spatial import KDTree

from dustmpi.gaussian.cells.continuous import ContinuousKind
from dustmpi.maps import healpix
from dustmpi.maps.sky import Bracket
from dustmpi.model.kernel import Kernel
from dustmpi.model.line_integrals import JITTER, attenuation_covariance
from dustmpi.model.observations import Observations
from dustmpi.units import MAG_PER_ATTENUATION, Array, distance_of

_PROBES = 192
_NEIGHBOURS = 192
_MOST_STARS = 500_000  # searched for neighbours; beyond this, each stands for several
_RESCUE_JITTER = 0.01
_CORNERS = np.array(list(itertools.product((0, 1), repeat=3)))


class _LocalPosterior:
    """The posterior from a few stars, less the prior's mean, which is smooth.

    Results are (2, M): the density, then the extinction in mag.
    """

    def __init__(self, kernel: Kernel, stars: Observations, weight: float) -> None:
        self._kernel = kernel
        self._sightlines = ContinuousKind(0).sightlines(kernel, stars.xyz)
        covariance = attenuation_covariance(kernel, stars.xyz)
        signal = covariance.diagonal().copy()
        covariance += np.diag(stars.noise / weight + JITTER * signal)
        try:
            self._factor = cholesky(covariance, lower=True, check_finite=False)
        except LinAlgError:  # as near α = 2; if the real solve fails too, it says why
            self._factor = cholesky(covariance + np.diag(_RESCUE_JITTER * signal), lower=True)
        self._weights = cho_solve((self._factor, True), stars.excess, check_finite=False)

    def mean(self, xyz: Array) -> Array:
        density, attenuation = self._covariances(xyz) @ self._weights
        return np.array([density, MAG_PER_ATTENUATION * attenuation])

    def std(self, xyz: Array) -> Array:
        prior_variances = np.full(len(xyz), self._kernel.variance), self._sightlines.along(xyz).variance()
        stds = []
        for rows, prior_variance in zip(self._covariances(xyz), prior_variances, strict=True):
            whitened = solve_triangular(self._factor, rows.T, lower=True, check_finite=False)
            variance = prior_variance - (whitened**2).sum(axis=0)
            stds.append(np.sqrt(np.maximum(variance, JITTER * prior_variance)))
        return np.array([stds[0], MAG_PER_ATTENUATION * stds[1]])

    def _covariances(self, xyz: Array) -> Array:
        rows = np.empty((2, len(xyz), len(self._weights)))
        self._sightlines.with_points(xyz, rows[0])
        self._sightlines.with_sightlines(self._sightlines.along(xyz), rows[1])
        return rows


class Pilot:
    """Each error is a pair, for the density and the extinction: the rms over the probes, in σ."""

    def __init__(self, kernel: Kernel, stars: Observations) -> None:
        random = np.random.default_rng(0)
        some = stars.select(random.choice(len(stars), min(len(stars), _MOST_STARS), replace=False))
        places = _similarity_coordinates(kernel, some.xyz)
        count = min(len(some), _NEIGHBOURS)
        _, neighbours = KDTree(places, balanced_tree=False).query(places[:_PROBES], np.arange(count) + 1)
        weight = len(stars) / len(some)
        self._posteriors = [_LocalPosterior(kernel, some.select(near), weight) for near in neighbours]
        self._probes = some.xyz[:_PROBES]
        self._distances = distance_of(self._probes)
        self._exact = self._means(self._probes[None])[:, 0]
        pairs = zip(self._posteriors, self._probes, strict=True)
        self._sigma = np.hstack([posterior.std(probe[None]) for posterior, probe in pairs])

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
        return np.stack([local.mean(nodes[:, n]) for n, local in enumerate(self._posteriors)], axis=-1)

    def _error(self, interpolated: Array) -> Array:
        return np.sqrt((((interpolated - self._exact) / self._sigma) ** 2).mean(axis=1))


def _similarity_coordinates(kernel: Kernel, xyz: Array) -> Array:
    """Coordinates in which stars are close if their extinctions are alike.

    A step along a sightline adds one patch of dust. A step across it changes all the patches on the way.
    """
    distance = distance_of(xyz)
    patches = 1 + np.median(distance) / kernel.finest_scale
    return np.column_stack([xyz / distance[:, None] * math.sqrt(patches), np.log(distance)])
