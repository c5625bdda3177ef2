"""A positive map's fields, from the values at its nodes: at any point, and along any sightline.

The nodes hold densities without the vertical profile exp(−|z| / height). docs/reference/format.md has more.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from dustmpi.units import MAG_PER_ATTENUATION, Array, distance_of

Fields = dict[str, Array]  # named as in the map file; the last axis runs over the positions

_WINDOW = np.linspace(-1, 1, 5)  # in the stars' spacing
_UNPLACED = 3.0  # A placement error of so many times the linearised one says that the map may be wrong there.


@dataclass(frozen=True)
class NodeFields:
    """The map's fields from its nodes. `read(name, serials)` gives a block with a row for each of those."""

    cells: Any  # the `Cells` of a nested lattice, or its `PlainCells`
    height: float  # pc
    prior_variance: float  # of ln ρ
    placement: bool  # whether extinction_std takes in the placement error
    read: Callable[[str, Array], Array]

    def at_points(self, xyz: Array, names: Collection[str]) -> Fields:
        """At least those of the `names` that are fields of the density."""
        points, profile = self.cells.points(xyz), np.exp(-np.abs(xyz[:, 2]) / self.height)
        profile = profile.clip(np.finfo(np.float32).tiny)

        def interpolated(name: str) -> Array:
            return points.interpolate(self.read(name, points.nodes)).T.astype(float)

        mean, variance = profile * interpolated("mean")[0], interpolated("log_variance")[0]
        fields = {
            "mean": mean,
            "median": mean * np.exp(-variance / 2),
            "std": mean * np.sqrt(relative_variance(variance, self.prior_variance)),
            "log_std": np.sqrt(variance),
            "std_ratio": np.sqrt(variance / self.prior_variance),
            "resolution": points.spacings,
        }
        return fields | ({"samples": profile * interpolated("samples")} if "samples" in names else {})

    def along_rays(self, xyz: Array, names: Collection[str]) -> Fields:
        """Likewise of the extinction. With its std comes whether the stars have "placed" the dust there."""
        fields = self._with_errors(xyz) if "extinction_std" in names or "placed" in names else {}
        for name, dataset in ("extinction", "mean"), ("extinction_samples", "samples"):
            if name in names and name not in fields:
                rays = self.cells.rays(xyz, self.height)
                sums = MAG_PER_ATTENUATION * rays.integrate(self.read(dataset, rays.nodes)).T.astype(float)
                fields[name] = sums[0] if dataset == "mean" else sums
        return fields

    def extinction_at_stops(self, ends: Array, shares: Array) -> Array:
        """In mag, at (N, P) rising shares of the way to the `ends`."""
        rays = self.cells.rays(ends, self.height, np.ones(len(ends)), shares - 1)
        return MAG_PER_ATTENUATION * rays.integrate(self.read("mean", rays.nodes), lambda sums: sums[..., 0])

    def joint_errors(self, direction: Array, distances: Array) -> tuple[Array, Array]:
        """Those of the extinction at K rising distances: (K, S) samples of it in mag, about their mean.

        With them comes the (K,) variance of the scales that the cells lack, which grows as a random walk.
        """
        rays = self.cells.rays(direction[None], self.height, np.ones(1), distances - 1)
        sums = MAG_PER_ATTENUATION * rays.integrate(self._error_block(rays.nodes), lambda sums: sums)[0]
        return sums[:, 2:].astype(float), MAG_PER_ATTENUATION * sums[:, 1].astype(float)

    def _error_block(self, nodes: Array) -> Array:
        mean = self.read("mean", nodes)
        return np.hstack([mean, self.read("unresolved", nodes), mean * self.read("deviations", nodes)])

    def _with_errors(self, xyz: Array) -> Fields:
        """The linearised posterior only scales the dust that the map has, and cannot move a cloud far.

        But the stars place dust no better than they are spaced. Whatever stands out of the smooth dust within
        that spacing of a position could lie on either side of it, and half of that is the placement error.
        """
        points = self.cells.points(xyz)
        spacing = points.interpolate(self.read("star_spacing", points.nodes))[:, 0].astype(float)
        share = np.minimum(spacing / distance_of(xyz).clip(1e-30), 1)
        rays = self.cells.rays(xyz, self.height, share, _WINDOW)
        block = self._error_block(rays.nodes)

        def reduce(sums: Array) -> Array:
            here, steps = sums[:, len(_WINDOW) // 2].astype(float), np.diff(sums[..., 0], axis=1)
            linear = np.sqrt(
                here[:, 1] + np.einsum("ns,ns->n", here[:, 2:], here[:, 2:]) / (block.shape[1] - 2)
            )
            return np.stack([here[:, 0], linear, np.sum(steps.T - steps.min(axis=1), axis=0) / 2], axis=1)

        extinction, linear, placement = MAG_PER_ATTENUATION * rays.integrate(block, reduce).T
        std = np.maximum(linear, placement) if self.placement else linear
        return {"extinction": extinction, "extinction_std": std, "placed": placement <= _UNPLACED * linear}


def relative_variance(variance: Array, prior_variance: float) -> Array:
    """That of ρ over its mean, from that of ln ρ.

    It is a log-normal's where the data say nothing. Where they limit sums of ρ, they cut off that long upper
    tail, and the linearised posterior's own value is the better one.
    """
    return variance + np.minimum(variance / prior_variance, 1) ** 2 * (np.expm1(variance) - variance)
