"""How far a map's answers may be from the exact posterior, and whether that is within their errors.

A `GridError` comes from how the stars' extinctions change when every other voxel is left out. Its factors
were chosen to cover the errors measured on real maps, and it cannot see structure far finer than a voxel.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import h5py
import numpy as np

from dustmpi.maps.grid import Grid
from dustmpi.maps.sources import FieldSource, FieldSources
from dustmpi.units import Array, distance_of

TOLERATED = 0.5  # σ rms; a map that is further off says so
QUANTITIES = {"mean": "density", "extinction": "extinction"}  # the fields that are judged

FEWEST_CHECKS = 20  # that a source answers, for them alone to judge it
_WIDEST_VOXEL = 0.5  # of the prior's shortest scale, in a map that has no checks


@dataclass(frozen=True)
class GridError:
    """How far integrated queries of the voxels may be from the model's exact extinction, in mag."""

    rms: float
    largest: float

    def __str__(self) -> str:
        return f"up to {self.rms:.2g} mag rms, and {self.largest:.2g} mag at worst (estimated)"


def estimate_grid_error(grid: Grid, probes: Array, attrs: Mapping[str, Any]) -> GridError:
    """An estimate, on the safe side, of what the size of the voxels costs integrated queries.

    It scales up the change in the extinction to the `probes` when every other voxel is left out. Real
    posteriors are rough: their error falls only in step with the voxel, so it is about that change.
    """
    fine = grid.values("extinction", probes)
    change = np.abs(grid.coarser().values("extinction", probes) - fine)
    if attrs.get("cells") == "sightline" and grid.walks("extinction"):
        # The model's own extinction sums over its cells, so it is not the integral at any voxel size.
        summed = grid.integrate("mean", np.zeros_like(probes), probes, attrs.get("cell_size"))
        change = np.hypot(change, summed - fine)
    return GridError(rms=2 * rms(change), largest=3 * float(change.max()))


def cause_of_positive_error(attrs: Mapping[str, Any]) -> str:
    """Why a positive map may be far from finer solves, and the cure."""
    if attrs.get("cells") != "nested":
        return "the lattice may be too coarse. Use a smaller --cell-size, or none."
    if attrs["refinement_threshold"] > 1:
        return "the memory limited the refinement. Use more --memory, or more --subdomains."
    return "the stars may allow several arrangements of the dust. Check the map with 'dustmpi validate'."


class Accuracy:
    """Judges a map's sources by its group `checks`. A `field` is "mean" or "extinction"."""

    def __init__(
        self, file: h5py.File, attrs: Mapping[str, Any], sources: FieldSources, shortest_scale: float
    ) -> None:
        self._file = file
        self._attrs = attrs
        self._sources = sources
        self._shortest_scale = shortest_scale

    def interpolation_error(self, source: FieldSource, field: str) -> float | None:
        """The rms difference, in σ, between a source's answers and the solver's own. None if unknown."""
        if source in (self._sources.points, self._sources.levels):
            return 0.0
        if f"checks/{field}" not in self._file or not source.gives(field):
            return None
        xyz = self._file["checks/xyz"][:]
        sigma = self._sigma(field)
        usable = source.contains(xyz) & ~self._on_a_node(xyz) & (sigma > 0)
        answered = usable & self._sources.assign(field, xyz)[source]
        used = answered if answered.sum() >= FEWEST_CHECKS else usable
        if not used.any():
            return None
        error = source.values(field, xyz[used]) - self._file[f"checks/{field}"][:][used]
        return rms(error / sigma[used])

    def doubt(self, source: FieldSource, field: str) -> str:
        """Why a source cannot answer to within the map's own errors, and the cure. Empty if it can."""
        quantity = QUANTITIES[field]
        solve_error = self._attrs.get("total_error_extinction" if field == "extinction" else "total_error", 0)
        error = self.interpolation_error(source, field)
        best = self._sources.ranked(field)[0]
        where = "" if source is best else f"outside the {best.title}, "
        if error is None and isinstance(source, Grid) and source.voxel > _WIDEST_VOXEL * self._shortest_scale:
            return (
                f"{where}voxels of {source.voxel:g} pc cannot follow dust on the prior's scale of "
                f"{self._shortest_scale:g} pc, so the {quantity} may be off by more than its error. "
                f"{self._cure(source)}"
            )
        if math.hypot(error or 0, solve_error) <= TOLERATED:
            return ""
        if self._attrs.get("density_model") == "lognormal" and solve_error > (error or 0):
            cause = cause_of_positive_error(self._attrs)
            return f"finer solves differ from the {quantity} by about {solve_error:.2g} σ rms: {cause}"
        if error is None or solve_error > error:
            return (
                f"the solve's approximations put the {quantity} about {solve_error:.2g} σ rms from the exact "
                "posterior. Solve again with a smaller --cell-size, or --cells continuous --subdomains 1."
            )
        return (
            f"{where}the {quantity} from the {source.title} is off by about "
            f"{math.hypot(error, solve_error):.2g} σ rms at the stars. {self._cure(source)}"
        )

    def doubts(self, field: str, sources: FieldSources | None = None) -> list[str]:
        """The `doubt` about each of the map's sources, or of some of them, without repeats."""
        answering = [self._sources.levels] if self._sources.levels else sources or self._sources
        doubts = (self.doubt(source, field) for source in answering if source.gives(field))
        return [doubt for doubt in dict.fromkeys(doubts) if doubt]

    def _cure(self, source: FieldSource) -> str:
        if source is self._sources.sky:
            finer = "a larger --nside or a smaller --shell"
        elif self._sources.sky is None:
            finer = "a sky grid (--nside, or no --voxel and --bounds) or a smaller --voxel"
        else:
            finer = "a smaller --voxel"
        return f"Solve again with {finer}, or with your positions alone as --points, and --integrated."

    def _sigma(self, field: str) -> Array:
        """The posterior's standard deviation at the checks. Without one: a star's error, or the prior's."""
        checks = self._file["checks"]
        name = "extinction_std" if field == "extinction" else "std"
        if name in checks:
            return checks[name][:]
        if field == "extinction":
            errors = self._file["stars/extinction_error"]
            typical = np.median(errors[:: 1 + len(errors) // 10_000])
            return np.full(len(checks["xyz"]), math.hypot(typical, self._attrs.get("scatter", 0)))
        if "variance" in self._attrs:
            return np.full(len(checks["xyz"]), math.sqrt(self._attrs["variance"]))
        return checks["mean"][:]  # a lognormal prior's std is about as large as the density

    def _on_a_node(self, xyz: Array) -> Array:
        """Checks at voxel centres or on shells would flatter the interpolation."""
        grid, sky = self._sources.grid, self._sources.sky
        on_node = np.zeros(len(xyz), bool)
        if grid is not None:
            index = (xyz - grid.first) / grid.voxel
            on_node |= (np.abs(index - np.rint(index)) < 1e-9).all(axis=1)
        if sky is not None:
            on_node |= np.isclose(distance_of(xyz)[:, None], sky.distances, rtol=1e-12).any(axis=1)
        return on_node


def rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))
