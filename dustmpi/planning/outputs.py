"""What the map is to hold: the options, and the choice of targets where they leave that open."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from dustmpi.domain.targets import Points, Sky, Target, Targets, Voxels
from dustmpi.errors import DustError
from dustmpi.maps import healpix
from dustmpi.options import Options, length_option, option
from dustmpi.runtime import limits
from dustmpi.units import Array

# In a default grid, which passes the usual count only to resolve what the model does.
USUAL_VOXELS = 200_000
MOST_VOXELS = 1_000_000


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
    voxel: float | None = length_option(
        "predict on a grid of cubes with this side (default, with no other output: soon finished)"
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
    shell: float | None = length_option(
        "likewise, with the shells this far apart (default: as the data need; closest among the stars)"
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


def choose_targets(
    stars: Array,
    points: Array | None,
    contents: OutputOptions,
    default_grid: Callable[[list[Target]], Voxels],
    choose_sky: Callable[[Voxels | None], Sky | None],
) -> Targets:
    """The targets that were asked for; or else a default grid, with a sky grid if that is too coarse.

    `default_grid` is told the other targets. `choose_sky` is told that grid, or None if a sky was asked for.
    """
    asked: list[Target] = [] if points is None else [Points(points)]
    if (contents.nside or contents.shell) and (sky := choose_sky(None)):
        limits.require(len(sky), limits.VOXELS, "pixels × shells", "Lower --nside or raise --shell.")
        asked.append(sky)
    if contents.voxel:
        return Targets((*asked, Voxels.covering(stars, contents.voxel, contents.bounds)))
    if asked and not contents.bounds:
        return Targets(tuple(asked))
    grid = default_grid(asked)
    sky = None if contents.bounds else choose_sky(grid)
    return Targets((*asked, grid) if sky is None else (grid, sky))
