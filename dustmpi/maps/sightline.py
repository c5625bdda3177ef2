"""One direction of a map, tabulated in memory, so that a fitter can ask it millions of times."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from dustmpi.errors import DustError
from dustmpi.maps import footprint, resampling
from dustmpi.maps.answers import Answers, holds_edge
from dustmpi.maps.positions import in_unit
from dustmpi.units import Array, to_galactic

if TYPE_CHECKING:
    from dustmpi.maps.dustmap import DustMap

_STOPS_A_CELL = 8  # between which a table is linear
_COARSE_STOPS = 256  # at which the cells' size is looked up
_FEWEST_STOPS = 64


@dataclass(frozen=True)
class JointErrors:
    """How the errors of the extinction at K distances along one sightline go together. All are in mag."""

    deviations: Array  # (K, S): joint samples of the posterior, about its mean
    unresolved: Array  # (K,): the variance of the scales that those lack, which grows as a random walk

    @classmethod
    def along(cls, dust: "DustMap", direction: Array, distances: Array) -> Self:
        if (levels := dust.sources.levels) and levels.gives("extinction_std"):
            return cls(*levels.joint_errors(direction, distances))
        samples = dust.sources.values("extinction_samples", direction * distances[:, None])
        count = samples.shape[1]
        deviations = (samples - samples.mean(axis=1, keepdims=True)) * np.sqrt(count / (count - 1))
        return cls(deviations, np.zeros(len(distances)))

    def draws(self) -> Array:
        """The deviations, each with a walk of the unresolved scales from the first distance on."""
        steps = np.sqrt(np.diff(self.unresolved, prepend=self.unresolved[0]).clip(0))[:, None]
        return self.deviations + np.cumsum(
            steps * np.random.default_rng(0).normal(size=self.deviations.shape), axis=0
        )


def lacks_joint_errors(dust: "DustMap") -> str:
    """Why a map has no joint samples of its extinction, and the cure. Empty if it has."""
    if (levels := dust.sources.levels) and levels.gives("extinction_std"):
        return ""
    if dust.sample_count > 1 and not dust.lacks("samples", integrated=True):
        return ""
    cure = "without --mean-only" if levels else "with --positive, or with --samples 32 --integrated"
    return f"{dust.path} holds no joint samples of the extinction. Solve again {cure}."


def stops_along(dust: "DustMap", direction: Array) -> Array:
    """Rising distances in pc, a few to each cell, out to the map's edge. Empty if the sightline misses it."""
    far = float(dust.sources.reach(direction[None], "extinction")[0])
    coarse = far * np.linspace(0, 1, _COARSE_STOPS) ** 2
    xyz = direction * coarse[:, None]
    if not (inside := dust.sources.contains(xyz))[1:].any() or not far:
        return np.empty(0)
    first = 0 if inside[1] else inside.argmax()
    if dust.sources.levels:
        sizes = np.nan_to_num(dust.sources.values("resolution", xyz[first + 1 :]), nan=far)
    else:
        sizes = np.array(footprint.finest_step(dust))
    return resampling.graded(coarse[first:], sizes / _STOPS_A_CELL, _FEWEST_STOPS)


class Sightline:
    """The extinction from the Sun in one direction, in the map's band. `DustMap.sightline` makes one.

    Distances are pc and extinctions mag, as plain numbers or Quantities. A number gives a plain float, and an
    array an array. It needs no open map, and can be sent to worker processes.
    """

    def __init__(self, dust: "DustMap", direction: Array, beyond: str = "nan") -> None:
        holds = holds_edge(beyond)
        footprint.require_volume(dust)
        if lack := dust.lacks(integrated=True):
            raise DustError(lack)
        self.l, self.b = map(float, to_galactic(direction)[:2])
        self.distances = stops_along(dust, direction)  # those of its table; the last is the map's edge
        if not len(self.distances):
            raise DustError(f"{self} misses {dust.path}. 'dustmpi info' gives the map's bounds.")
        # How far the map's stars reach this way.
        self.trusted_distance = float(dust.trust.toward(direction[None])[0]) if dust.trust else np.nan

        answers = Answers(dust, direction * self.distances.clip(1e-9)[:, None])  # the Sun has no direction
        self._lacks_std, self._lacks_samples = dust.lacks("std", True), lacks_joint_errors(dust)
        self._std = np.empty(0) if self._lacks_std else np.ascontiguousarray(answers.field("extinction_std"))
        self._mean = np.where(self.distances > 0, answers.field("extinction"), 0)
        # A Gaussian map's extinction can fall. These run inward, as np.interp takes the last of equal values.
        self._falling, self._inward = -np.maximum.accumulate(self._mean)[::-1], self.distances[::-1].copy()
        self._joint = None if self._lacks_samples else JointErrors.along(dust, direction, self.distances)
        self._past_edge = None if holds else np.nan  # np.interp holds the last value for None

    def __repr__(self) -> str:
        return f"the sightline to l = {self.l:g}°, b = {self.b:g}°"

    def extinction(self, distance: Any) -> Any:
        """The posterior mean. It is NaN outside the map."""
        return self._at(distance, self._mean)

    def std(self, distance: Any) -> Any:
        """The posterior standard deviation."""
        if self._lacks_std:
            raise DustError(self._lacks_std)
        return self._at(distance, self._std)

    def covariance(self, distance: Any) -> Any:
        """That of the extinctions at K distances, as (K, K) in mag². For one number, its variance.

        The correlations are those of the map's joint samples, and the diagonal is the square of `std`.
        """
        std = self.std(distance)
        if np.ndim(std) == 0:
            return std**2
        if self._joint is None:
            raise DustError(self._lacks_samples)
        distance = in_unit(distance, "pc", "distance").ravel()
        deviations = np.array([self._at(distance, sample) for sample in self._joint.deviations.T])
        unresolved = self._at(distance, self._joint.unresolved)
        sampled = deviations.T @ deviations / len(deviations) + np.minimum.outer(unresolved, unresolved)
        scales = std.ravel() / np.sqrt(np.diag(sampled)).clip(1e-30)
        return (sampled * np.outer(scales, scales)).reshape(2 * std.shape)

    def distance_at(self, extinction: Any) -> Any:
        """The distance at which the mean first reaches an extinction. It is NaN if the mean never does."""
        is_plain = isinstance(extinction, float)
        extinction = extinction if is_plain else in_unit(extinction, "mag", "extinction")
        found = np.interp(-extinction, self._falling, self._inward, np.nan, np.nan)
        return float(found) if is_plain or not found.ndim else found

    def _at(self, distance: Any, values: Array) -> Any:
        is_plain = isinstance(distance, float | int)
        distance = distance if is_plain else in_unit(distance, "pc", "distance")
        found = np.interp(distance, self.distances, values, np.nan, self._past_edge)
        return float(found) if is_plain or not found.ndim else found
