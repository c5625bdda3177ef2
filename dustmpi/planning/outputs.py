"""What the map is to hold: the options, and the choice of targets where they leave that open."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import numpy as np

from dustmpi.domain.targets import Points, Target, Targets, Voxels, extent
from dustmpi.errors import DustError
from dustmpi.maps import healpix
from dustmpi.model.kernel import Kernel
from dustmpi.model.observations import Observations
from dustmpi.options import Options, option
from dustmpi.planning.sky_choice import default_sky, requested_sky
from dustmpi.runtime import limits
from dustmpi.units import Array

# The default grid is the finest that is soon done. It passes the usual count only to resolve the kernel.
_FEWEST_VOXELS = 40_000
_USUAL_VOXELS = 200_000
_MOST_VOXELS = 1_000_000
_VOXEL_IN_SPACINGS = 4  # of grid cells, for a voxel that resolves the kernel
_QUICK_SECONDS = 16.0  # on one core


@dataclass(frozen=True, kw_only=True)
class OutputOptions(Options):
    """What the map holds."""

    points: Path | None = option(  # noqa: RUF009
        None,
        "predict at these positions: columns x, y, z in pc, or as a catalogue gives them",
        metavar="TABLE",
    )
    points_column: dict[str, str] = option(  # noqa: RUF009
        {}, "like --column, for the table of --points", metavar="ROLE=NAME[:UNIT]"
    )
    voxel: float | None = option(
        None,
        "predict on a grid of cubes with this side (default, with no other output: soon finished)",
        metavar="PC",
        above=0,
        unit="pc",
    )
    bounds: tuple[float, float, float, float, float, float] | None = option(
        None,
        "the outer edges of the grid, in pc (default: around the stars and the Sun)",
        metavar=("X0", "X1", "Y0", "Y1", "Z0", "Z1"),
        unit="pc",
    )
    nside: int | None = option(
        None,
        "predict the density and extinction on a sky grid: the HEALPix pixels that the catalogue covers, by "
        "shells of distance; a power of 2 (default: as the data need; with no flag for an output, wherever "
        "voxels cannot resolve them)",
        metavar="N",
        above=0,
    )
    shell: float | None = option(
        None,
        "likewise, with the shells this far apart (default: as the data need; closest among the stars)",
        metavar="PC",
        above=0,
        unit="pc",
    )
    integrated: bool = option(
        False, "also predict the extinction from the Sun to each point and voxel, in mag"
    )
    mean_only: bool = option(False, "skip the standard deviations")
    samples: int = option(
        0, "draw this many posterior samples", metavar="S", at_least=0, at_most=limits.SAMPLES
    )
    seed: int = option(0, "the seed of the samples", metavar="N", at_least=0)
    spectrum: int = option(
        0,
        "report this many leading eigenvalues of K, its condition number, and the modes the data constrain",
        metavar="N",
        at_least=0,
        at_most=1000,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.bounds and any(
            low >= high for low, high in zip(self.bounds[::2], self.bounds[1::2], strict=True)
        ):
            raise DustError("--bounds takes X0 X1 Y0 Y1 Z0 Z1, with each lower edge below its upper edge.")
        if self.nside:
            healpix.check_nside(self.nside)

    @property
    def values_per_point(self) -> int:
        return (1 + self.integrated) * (2 - self.mean_only + self.samples)


class Price(Protocol):
    """What a plan says of its cost, in seconds on one core."""

    @property
    def seconds(self) -> float: ...
    @property
    def target_seconds(self) -> float: ...


def choose_targets(
    kernel: Kernel,
    stars: Observations,
    points: Array | None,
    contents: OutputOptions,
    spacing: float,
    price: Callable[[Targets], Price],
) -> Targets:
    """The targets that were asked for; or else a default grid, with a sky grid if that is too coarse.

    `spacing` is that of grid cells, in pc.
    """
    asked: list[Target] = [] if points is None else [Points(points)]
    if contents.nside or contents.shell:
        asked.append(requested_sky(kernel, stars, contents.nside, contents.shell))
    if contents.voxel:
        return Targets((*asked, Voxels.covering(stars.xyz, contents.voxel, contents.bounds)))
    if asked and not contents.bounds:
        return Targets(tuple(asked))
    grid = _default_grid(stars.xyz, contents.bounds, spacing, lambda grid: price(Targets((*asked, grid))))
    if contents.bounds:
        return Targets((*asked, grid))
    sky = default_sky(kernel, stars, grid, integrated=contents.integrated)
    return Targets((grid,) if sky is None else (grid, sky))


def _default_grid(
    stars: Array, bounds: tuple[float, ...] | None, spacing: float, price: Callable[[Voxels], Price]
) -> Voxels:
    def least_voxel(count: float) -> float:
        return _least_voxel(count, stars, bounds, spacing)

    coarse = Voxels.covering(stars, least_voxel(_FEWEST_VOXELS), bounds)
    affordable = np.clip(len(coarse) * _affordable_growth(price(coarse)), _FEWEST_VOXELS, _MOST_VOXELS)
    enough = min(least_voxel(_USUAL_VOXELS), _VOXEL_IN_SPACINGS * spacing)
    return Voxels.covering(stars, max(least_voxel(affordable), enough), bounds)


def _affordable_growth(price: Price) -> float:
    """The factor by which the targets may grow and leave the run quick, or at most twice its set-up."""
    set_up = price.seconds - price.target_seconds
    return max(_QUICK_SECONDS - set_up, set_up) / price.target_seconds


def _least_voxel(count: float, stars: Array, bounds: tuple[float, ...] | None, spacing: float) -> float:
    """The least voxel for a grid of at most `count`. As a multiple of `spacing`, it allows an FFT."""
    lower, upper = extent(stars, bounds)
    ladder = spacing * np.append([1 / 4, 1 / 2], np.unique(np.rint(np.geomspace(1, 1e9, 400))))
    return float(next((v for v in ladder if np.prod((upper - lower) / v + 1) <= count), ladder[-1]))
