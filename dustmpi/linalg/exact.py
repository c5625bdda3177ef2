"""The exact posterior of a Gaussian process given a few stars: a dense solve on continuous sightlines."""

from functools import cached_property

import numpy as np
from scipy.linalg import blas, cho_factor, cho_solve, lapack

from dustmpi.model import Kernel
from dustmpi.model.line_integrals import JITTER, attenuation_variance, covariances
from dustmpi.units import Array, distance_of

BOTH = False, True  # as `integrated`: the density, then the attenuation


class ExactPosterior:
    """Of stars at (N, 3) `stars`, with this diagonal of V. `blur` is the smoothing of any cells, in λ.

    With K = L Lᵀ, the mean is qᵀK⁻¹y, without the prior's, and the variance is the prior's less |L⁻¹q|².
    Results have a row for each entry of `integrated`, and a column for each position.
    """

    def __init__(
        self, kernel: Kernel, stars: Array, noise: Array, residual: Array | None = None, blur: float = 0.0
    ) -> None:
        self.stars = stars
        self._kernel = kernel
        self._noise = noise
        self._residual = residual
        self._blur = blur
        self._factor: Array | None = None

    def mean(self, xyz: Array) -> Array:
        return (self._covariances(xyz, BOTH) @ self.weights).reshape(2, -1)

    def variance(self, xyz: Array, integrated: tuple[bool, ...] = BOTH) -> Array:
        along = attenuation_variance(self._kernel, distance_of(xyz), self._blur)
        prior = np.array([along if each else np.full(len(xyz), self._kernel.variance) for each in integrated])
        if not (q := self._covariances(xyz, integrated)).any():  # no sightline comes near
            return prior
        whitened = blas.dtrsm(1.0, self._upper(), q.T, trans_a=1, overwrite_b=1)
        return prior - np.einsum("nm,nm->m", whitened, whitened).reshape(prior.shape)

    @cached_property
    def weights(self) -> Array:
        """K⁻¹y."""
        return lapack.dpotrs(self._upper(), self._residual)[0]

    @property
    def misfit(self) -> float:
        """yᵀK⁻¹y for each star, which is 1 if the model suits the data."""
        return float(self.weights @ self._residual) / len(self.stars)

    def left_out(self) -> tuple[Array, Array]:
        """The leave-one-out residuals, (K⁻¹y)ₙ / (K⁻¹)ₙₙ, and their variances, 1 / (K⁻¹)ₙₙ."""
        return self.weights / self._precision.diagonal(), 1 / self._precision.diagonal()

    def loss_without(self, omitted: Array, xyz: Array) -> Array:
        """The expected square of the change in the means, were the stars in this mask left out."""
        if not omitted.any():
            return np.zeros((2, len(xyz)))
        weights = lapack.dpotrs(self._upper(), self._covariances(xyz, BOTH).T)[0][omitted]
        factor = cho_factor(self._precision[np.ix_(omitted, omitted)], check_finite=False)
        return np.einsum("nm,nm->m", weights, cho_solve(factor, weights, check_finite=False)).reshape(2, -1)

    @cached_property
    def _precision(self) -> Array:
        """The upper triangle of K⁻¹."""
        return lapack.dpotri(self._upper())[0]

    def _covariances(self, xyz: Array, integrated: tuple[bool, ...]) -> Array:
        """The rows q."""
        q = np.empty((len(integrated), len(xyz), len(self.stars)))
        for rows, each in zip(q, integrated, strict=True):
            covariances(self._kernel, xyz, self.stars, integrated=each, out=rows, blur=self._blur)
        return q.reshape(-1, len(self.stars))

    def _upper(self) -> Array:
        """Lᵀ, in Fortran's order. It is no `cached_property`, whose lock would make threads take turns."""
        stars, share = self.stars, JITTER
        while self._factor is None:  # only α near 2, where the kernel is no covariance, takes a second turn
            matrix = np.zeros((len(stars), len(stars)))
            covariances(self._kernel, stars, stars, integrated=True, out=matrix, diagonal=0, blur=self._blur)
            np.fill_diagonal(matrix, matrix.diagonal() + np.maximum(self._noise, share * matrix.diagonal()))
            upper, failed = lapack.dpotrf(matrix.T, clean=False, overwrite_a=True)
            self._factor, share = None if failed else upper, 10 * share
        return self._factor
