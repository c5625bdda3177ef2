"""How far a map can be trusted in each direction: as far as it has stars, and explains them."""

from dataclasses import dataclass
from typing import Self

import h5py
import numpy as np

from dustmpi.maps import healpix
from dustmpi.units import Array, distance_of

MOST_STARS = 500_000  # of a larger catalogue, an even selection is used
_NEIGHBOURS = 32  # the stars nearest to a direction, which speak for it
_BEHIND = 2  # of them, that lie at the trusted distance or beyond
_STARS_PER_PIXEL = 3  # at least, in the median: a pixel must lie well within the circle of its neighbours
_FINEST_NSIDE = 2**15
_BY_CHANCE = 3e-3  # Outliers that crowd together more rarely than this show dust that the map has missed.


@dataclass(frozen=True, eq=False)
class Trust:
    nside: int
    pixels: Array  # NESTED, Galactic and ascending. The others have no star near, and are not trusted at all
    distances: Array  # pc
    crowded: float  # the share of the stars that are outliers among others

    @classmethod
    def read(cls, group: h5py.Group) -> Self:
        return cls(int(group.attrs["nside"]), group["pixel"][:], group["distance"][:], group.attrs["crowded"])

    @classmethod
    def of(cls, xyz: Array, is_outlier: Array) -> Self:
        """For the stars at (N, 3) positions."""
        from scipy.spatial import KDTree
        from scipy.special import pdtrc

        nside, pixels = _pixels_with_stars(xyz)
        distance, count = distance_of(xyz), min(_NEIGHBOURS, len(xyz))
        tree = KDTree(xyz / distance[:, None], balanced_tree=False)
        near = tree.query(healpix.pixel_directions(nside, pixels), range(1, count + 1))[1]
        of_inliers = np.where(is_outlier[near], 0, distance[near])
        trusted = np.sort(of_inliers, axis=1)[:, -min(_BEHIND, count)]

        others = is_outlier[tree.query(tree.data[is_outlier], range(1, count + 1))[1]].sum(axis=1) - 1
        in_crowd = is_outlier.copy()
        in_crowd[is_outlier] = (others > 0) & (pdtrc(others - 1, count * is_outlier.mean()) < _BY_CHANCE)
        # The dust that a crowd of outliers shows may lie anywhere beyond the last star in front of them.
        first = np.where(in_crowd[near], distance[near], np.inf).min(axis=1, keepdims=True)
        in_front = np.where(of_inliers < first, of_inliers, 0).max(axis=1)
        return cls(nside, pixels, np.minimum(in_front, trusted), float(in_crowd.mean()))

    @classmethod
    def of_stored(cls, stars: h5py.Group) -> Self:
        """For the stars of a map that holds no trusted distances."""
        some = slice(None, None, 1 + len(stars["xyz"]) // MOST_STARS)
        xyz, chances = stars["xyz"][some].astype(float), stars.get("outlier_probability")
        return cls.of(xyz, np.zeros(len(xyz), bool) if chances is None else chances[some] > 0.5)

    def toward(self, xyz: Array) -> Array:
        """The trusted distance in the directions of (M, 3) positions."""
        pixels = healpix.pixel_at(self.nside, xyz)
        places = np.searchsorted(self.pixels, pixels).clip(0, len(self.pixels) - 1)
        return np.where(self.pixels[places] == pixels, self.distances[places], 0.0)


def _pixels_with_stars(xyz: Array) -> tuple[int, Array]:
    """The finest nside whose pixels hold enough stars, and those that hold any or touch one that does."""
    finest, nside = np.sort(healpix.pixel_at(_FINEST_NSIDE, xyz)), _FINEST_NSIDE
    while True:
        coarse = finest // (_FINEST_NSIDE // nside) ** 2
        firsts = np.flatnonzero(np.diff(coarse, prepend=-1))
        counts = np.diff(firsts, append=len(coarse))
        if nside == 1 or 2 * counts[counts >= min(_STARS_PER_PIXEL, len(xyz))].sum() >= len(xyz):
            return nside, np.union1d(coarse[firsts], healpix.neighbours(nside, coarse[firsts]))
        nside //= 2
