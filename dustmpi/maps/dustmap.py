"""Open a map file, and ask it for the dust at any position."""

import json
import logging
import os
from contextlib import ExitStack, suppress
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import h5py
import numpy as np
from numpy.typing import ArrayLike

from dustmpi.errors import DustError
from dustmpi.maps import footprint, resampling
from dustmpi.maps.accuracy import Accuracy, GridError, estimate_grid_error
from dustmpi.maps.answers import Answers, warn_of_doubts
from dustmpi.maps.caveats import Caveats, input_warnings
from dustmpi.maps.distributions import MODES, LogNormal, Normal
from dustmpi.maps.grid import Grid
from dustmpi.maps.hdf5 import damaged, open_hdf5
from dustmpi.maps.layout import FORMAT_VERSION
from dustmpi.maps.levels import StoredLevels
from dustmpi.maps.modes import lack
from dustmpi.maps.points import StoredPoints
from dustmpi.maps.positions import from_angles, from_direction, from_skycoord, from_xyz
from dustmpi.maps.sightline import Sightline
from dustmpi.maps.sky import SkyGrid
from dustmpi.maps.sources import FieldSources
from dustmpi.maps.trust import Trust
from dustmpi.units import Array, distance_of

__all__ = ["MODES", "DustMap", "GridError"]

log = logging.getLogger(__name__)


class DustMap:
    """A map on disk, of which only the parts in use are read.

    `dust["grid/mean"]` is an h5py dataset, and `dust.attrs` holds the file's root attributes.
    """

    def __init__(self, path: str | os.PathLike[str], file: h5py.File | None = None) -> None:
        """Open the map at `path`, or take over its open `file`."""
        self.path = Path(path).expanduser()
        self._topics: set[tuple[str, ...]] = set()
        try:
            with ExitStack() as stack:
                self._file = stack.enter_context(open_hdf5(self.path)) if file is None else file
                self.attrs: dict[str, Any] = {
                    name: _decode(value) for name, value in self._file.attrs.items()
                }
                self._file.visititems(lambda name, item: None)  # tests the checksum of every header
                self._check_format()
                self.distribution = (LogNormal if self.is_lognormal else Normal)(self.attrs)
                self._sources = self._read_sources()
                stack.pop_all()
        except (OSError, KeyError, RuntimeError) as error:  # h5py raises all three for damage
            raise _unreadable(self.path, error) from error

    @classmethod
    def open(cls, path: str | os.PathLike[str]) -> Self:
        return cls(path)

    def close(self) -> None:
        self._file.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __reduce__(self) -> tuple[Any, ...]:
        """Lets a map be sent to worker processes, which open the file anew."""
        return self.open, (self.path.absolute(),)

    def __repr__(self) -> str:
        return f"DustMap.open({str(self.path)!r})"

    def __contains__(self, name: str) -> bool:
        self._require_open()
        return name in self._file

    def __getitem__(self, name: str) -> Any:
        if name not in self:
            raise KeyError(f"{self.path} has no '{name}'. 'dustmpi info' lists what it holds.")
        return self._file[name]

    @property
    def is_lognormal(self) -> bool:
        """Whether the map was solved with the positive model."""
        return self.attrs.get("density_model") == "lognormal"

    @property
    def shortest_scale(self) -> float:
        """The prior's scale length, or the shortest of several, in pc."""
        return float(np.min(self.attrs.get("scales", self.attrs.get("scale_length", np.inf))))

    @property
    def sources(self) -> FieldSources:
        """The sky grid, voxels and points. Their `values` are those of a query, without its warnings."""
        self._require_open()
        return self._sources

    @property
    def grid(self) -> Grid:
        """The geometry of the voxels."""
        if self._sources.grid is None:
            held = "points" if self._sources.sky is None else "a sky grid"
            raise DustError(f"{self.path} holds {held} but no voxels. Solve again with --voxel PC.")
        return self._sources.grid

    @property
    def sample_count(self) -> int:
        return self.sources.sample_count

    @property
    def probes(self) -> Array:
        """Up to 2,000 positions that stand for the map: stars within it, or else an even spread."""
        return self.sources.probes

    @property
    def distances(self) -> Any:
        """A Quantity: the centres of shells as fine as the map, out to its farthest stars."""
        from astropy.units import pc

        edges = resampling.shell_edges(self, footprint.farthest(self))
        return (edges[1:] + edges[:-1]) / 2 * pc

    @cached_property
    def trust(self) -> Trust | None:
        """How far the map's stars reach in each direction. None if it does not record them."""
        if levels := self.sources.levels:
            return levels.trust
        return Trust.of_stored(self["stars"]) if "stars/xyz" in self else None

    @property
    def accuracy(self) -> Accuracy:
        return Accuracy(self._file, self.attrs, self.sources, self.shortest_scale)

    @cached_property
    def caveats(self) -> Caveats:
        self._require_open()
        return Caveats(self._file, self.attrs)

    @property
    def warnings(self) -> list[str]:
        """Why the map as a whole may mislead, and what to do. The first query logs them."""
        caveats = self.caveats.barely_informed, self.caveats.crowded_outliers
        found = *input_warnings(self.attrs), *caveats
        return [warning for warning in found if warning]

    def is_news(self, *topic: str) -> bool:
        """True only the first time that a topic is named, so that no warning is given twice."""
        is_new = topic not in self._topics
        self._topics.add(topic)
        return is_new

    def log_warnings(self) -> None:
        """Unless that has been done."""
        if self.is_news("warnings"):
            for warning in self.warnings:
                log.warning("%s: %s", self.path, warning)

    @cached_property
    def grid_error(self) -> GridError:
        """An estimate, on the safe side, of what the size of the voxels costs their extinction."""
        if not self.grid.gives("extinction"):
            raise DustError(
                self.lacks(integrated=True)
                or f"the voxels of {self.path} give no extinction. Add --integrated."
            )
        inside = self.grid.contains(self.probes)
        return estimate_grid_error(self.grid, self.probes[inside], self.attrs)

    def query(
        self,
        coords: Any,
        mode: str = "mean",
        integrated: bool = False,
        *,
        seed: int | None = None,
        pct: ArrayLike | None = None,
        beyond: str = "nan",
        return_flags: bool = False,
    ) -> Any:
        """The dust at `coords`, a SkyCoord with distances, of any frame and shape. NaN outside the map.

        The result is density in attenuation per pc, or with `integrated` the extinction from the Sun in mag.
        `mode` is one of `MODES`. "samples" adds a last axis, and so does "percentile" if `pct` is a list.
        `seed` fixes the choice of a random sample. A map that cannot answer to within its own errors logs a
        warning, once.

        With `beyond="hold"`, the extinction past the map's edge is that at the edge. With `return_flags`, the
        result is a pair, whose second is a structured array of `converged`, `reliable_dist` and `flag`.
        """
        return self.query_xyz(
            from_skycoord(coords),
            mode,
            integrated,
            seed=seed,
            pct=pct,
            beyond=beyond,
            return_flags=return_flags,
        )

    __call__ = query

    def query_gal(self, l: ArrayLike, b: ArrayLike, d: ArrayLike, **keywords: Any) -> Any:
        """`query` at Galactic positions. Plain numbers are degrees and, as in the dustmaps package, kpc."""
        return self._query_angles(l, b, d, "galactic", keywords)

    def query_equ(
        self, ra: ArrayLike, dec: ArrayLike, d: ArrayLike, frame: str = "icrs", **keywords: Any
    ) -> Any:
        """`query` at equatorial positions. Plain numbers are degrees and, as in the dustmaps package, kpc."""
        return self._query_angles(ra, dec, d, frame, keywords)

    def query_xyz(
        self,
        xyz: ArrayLike,
        mode: str = "mean",
        integrated: bool = False,
        *,
        seed: int | None = None,
        pct: ArrayLike | None = None,
        beyond: str = "nan",
        return_flags: bool = False,
    ) -> Any:
        """`query` at (..., 3) heliocentric Galactic positions. Plain numbers are pc."""
        positions = from_xyz(xyz)
        answers, shape = Answers(self, positions.reshape(-1, 3), beyond), positions.shape[:-1]
        values = answers.mode(mode, integrated, seed, pct)
        values = values.reshape(shape + values.shape[1:])[()]
        return (values, answers.dustmaps_flags().reshape(shape)[()]) if return_flags else values

    def sightline(self, l: Any, b: Any, *, beyond: str = "nan") -> Sightline:
        """The extinction in one Galactic direction, tabulated for a fitter. Plain numbers are degrees."""
        return Sightline(self, from_direction(l, b), beyond)

    def profiles(self, directions: Array, distances: Array, mode: str = "mean") -> Array:
        """The extinction (mag) along (D, 3) unit vectors at K rising distances (pc), as (D, K).

        This is an integrated query with a `mode` of "mean" or "std" that walks each sightline only once.
        """
        if lacking := self.lacks(mode, integrated=True):
            raise DustError(lacking)
        if mode not in ("mean", "std"):
            return self.query_xyz(directions[:, None] * distances[:, None], mode, integrated=True)
        (field,) = MODES[mode][True]
        ends = directions[:, None] * distances[:, None]
        warn_of_doubts(self, field, self.sources.assign(field, ends.reshape(-1, 3)))
        return self.sources.profiles(field, directions, distances)

    def lacks(self, mode: str = "mean", integrated: bool = False) -> str:
        """Why this map cannot answer such a query, and the cure. Empty if it can."""
        return lack(self.path, self.sources, self.distribution, mode, integrated)

    def _require_open(self) -> None:
        if not self._file:
            raise DustError(f"{self.path} has been closed. Open it again with DustMap.open.")

    def _check_format(self) -> None:
        version = self.attrs.get("format_version")
        if version is not None and version not in range(FORMAT_VERSION + 1):
            raise DustError(
                f"{self.path} has map format {version}, and this dustmpi reads up to {FORMAT_VERSION}. "
                "Upgrade dustmpi."
            )
        if version is None or not any(f"{group}/mean" in self._file for group in ("sky", "grid", "points")):
            raise DustError(f"{self.path} is an HDF5 file but not a dust map. 'dustmpi solve' makes one.")

    def _read_sources(self) -> FieldSources:
        file, positive, nodes = self._file, self.distribution.positive, self.distribution.node_spacing
        sky = SkyGrid.read(file["sky"], positive=positive) if "sky/mean" in file else None
        grid = Grid.read(file["grid"], positive=positive, node_spacing=nodes) if "grid/mean" in file else None
        points = StoredPoints(file["points"]) if "points/mean" in file else None
        levels = (
            StoredLevels(file["levels"], file["trust"], plain="shrunk" in self.attrs)
            if "levels/mean" in file
            else None
        )
        return FieldSources(sky, grid, points, file.get("stars/xyz"), file.get("checks"), levels)

    def _query_angles(self, lon: Any, lat: Any, d: Any, frame: str, keywords: dict[str, Any]) -> Any:
        xyz = from_angles(lon, lat, d, frame)
        values = self.query_xyz(xyz, **keywords)
        is_lost = np.isnan(values[0] if keywords.get("return_flags") else values).all()
        if not hasattr(d, "unit") and is_lost and (distance_of(xyz) > 30_000).any():
            log.warning(
                "every position is outside the map. A plain distance is in kpc; for pc, write d * u.pc."
            )
        return values


def _decode(value: Any) -> Any:
    if isinstance(value, str) and value.startswith("{"):
        with suppress(ValueError):
            return json.loads(value)
    return value.item() if isinstance(value, np.generic) else value


def _unreadable(path: Path, error: Exception) -> DustError:
    if not path.exists() and path.with_name(f"{path.name}.parts").is_dir():
        return DustError(f"{path} is not finished. Run the same 'dustmpi solve' again to resume it.")
    if number := getattr(error, "errno", None):
        return DustError(f"cannot read {path}: {os.strerror(number).lower()}. Give the name of a map file.")
    if not h5py.is_hdf5(path):
        return DustError(f"{path} is not a dust map, as it is not an HDF5 file. 'dustmpi solve' makes one.")
    return damaged(path, error)
