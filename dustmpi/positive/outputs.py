"""What a positive map holds: its levels, and a grid and a sky grid for programs that read those."""

import numpy as np

from dustmpi.domain.targets import Points, Sky, Targets, Voxels, extent
from dustmpi.lattice.lattice import nodes_in_box
from dustmpi.lattice.nested import NO_KEYS, keys_in_box
from dustmpi.lattice.rays import Rays
from dustmpi.maps import healpix
from dustmpi.planning.outputs import MOST_VOXELS, USUAL_VOXELS, OutputOptions, choose_targets
from dustmpi.planning.sky_layout import even_shells, footprint_pixels, graded_shells
from dustmpi.planning.survey import SAMPLED, fair_sample
from dustmpi.positive.cost import touched_nodes
from dustmpi.positive.prior import LatticePrior
from dustmpi.units import Array, distance_of

_SHELLS = 24
_SKY_POSITIONS = (
    20_000,
    300_000,
)  # the least and the most that a sky grid may take. Between, it follows the nodes
_MARGIN = 0.1  # of each side of the box around the stars, by which the map reaches beyond that
_COVERING_NODES = 30_000  # of nested lattices, that fill the map's box where no star is near


def targets_for(
    prior: LatticePrior, stars: Array, nodes: int, points: Array | None, contents: OutputOptions
) -> Targets:
    """Those that were asked for; or else a grid, with a sky grid if its voxels are not the nodes."""

    def sky(grid: Voxels | None) -> Sky | None:
        return None if grid and grid.voxel == prior.spacing else _sky(prior, stars, nodes, contents)

    return choose_targets(stars, points, contents, lambda _: _grid(prior, stars, contents), sky)


def box_of(targets: Targets, stars: Array, contents: OutputOptions) -> tuple[Array, Array] | None:
    """The corners of the box in which the levels answer. A map of points alone has none."""
    corners = []
    if grid := targets.find(Voxels):
        corners += [np.subtract(grid.first, grid.voxel / 2), grid.at(*np.array(grid.shape) - 0.5)]
    if sky := targets.find(Sky):
        farthest = sky.at(np.arange(len(sky.pixels)), np.array(-1))
        corners += extent(np.vstack([stars, farthest]), None)
    if corners and not contents.bounds:
        lower, upper = extent(stars, None)
        corners += [lower - _MARGIN * (upper - lower), upper + _MARGIN * (upper - lower)]
    return (np.min(corners, axis=0), np.max(corners, axis=0)) if corners else None


def covering_nodes(prior: LatticePrior, targets: Targets, box: tuple[Array, Array] | None) -> list[Array]:
    """On each level, those that the targets and their sightlines need beyond the solve's.

    They lie on the level of the longest scale or, for a uniform lattice, on the finest. Where that would take
    too many they are coarser, and leave out the scales that they cannot hold.
    """
    points = targets.find(Points)
    ends = np.vstack([*(box or ()), *([points.xyz] if points else [])])
    level = 0 if prior.cell_size else prior.top
    wanted = [NO_KEYS] * level
    if points and touched_nodes(points.xyz, prior.spacing * 2**level) <= MOST_VOXELS:
        wanted.append(Rays(points.xyz, prior.spacing * 2**level).lattice.keys)
        if box is None:
            return wanted
    most = MOST_VOXELS + USUAL_VOXELS if prior.cell_size else _COVERING_NODES
    while nodes_in_box(ends, prior.spacing * 2**level) > most:
        level, most = level + 1, min(most, USUAL_VOXELS)
    wanted += [NO_KEYS] * (level + 1 - len(wanted))
    wanted[level] = np.append(wanted[level], keys_in_box(*extent(ends, None), prior.spacing * 2**level))
    return wanted


def _grid(prior: LatticePrior, stars: Array, contents: OutputOptions) -> Voxels:
    """Voxels on the finest nodes, or on some of them."""
    (lower, upper), multiple = extent(stars, contents.bounds), 1
    most = MOST_VOXELS if prior.cell_size else USUAL_VOXELS
    while np.prod((upper - lower) / (multiple * prior.spacing) + 1) > most:
        multiple, most = multiple + 1 + multiple // 16, USUAL_VOXELS
    return Voxels.covering(stars, multiple * prior.spacing, contents.bounds)


def _sky(prior: LatticePrior, stars: Array, nodes: int, contents: OutputOptions) -> Sky:
    """What the user leaves open is as fine as the lattices, or as its size allows."""
    if contents.shell:
        shells = even_shells(stars, contents.shell)
    else:
        shells = graded_shells(stars, _SHELLS, prior.continuous.scales[0])
    nside = contents.nside
    if nside is None:
        sample, most = fair_sample(stars, SAMPLED), np.clip(2 * nodes, *_SKY_POSITIONS) / _SHELLS
        finest, nside = healpix.nside_for(prior.spacing / float(np.median(distance_of(sample)))), 4
        while nside < finest and len(footprint_pixels(sample, 2 * nside)) <= most:
            nside *= 2
    return Sky(nside, footprint_pixels(stars, nside), shells)
