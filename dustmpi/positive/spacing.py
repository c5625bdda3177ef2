"""The lattice and the scales of a positive map, from where the stars are."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dustmpi.errors import DustError
from dustmpi.lattice.lattice import nodes_in_box, require_reach
from dustmpi.lattice.rays import Rays, entries_per_ray
from dustmpi.model.lognormal import SCALE_RATIO
from dustmpi.planning.survey import fair_sample
from dustmpi.units import Array, distance_of

SPACINGS_IN_FINEST_SCALE = 4
_MOST_SPACINGS_IN_FINEST_SCALE = 8  # if the scales are given. A stencil's cost grows as the cube of this
_MOST_SCALES = 5
_MOST_NODES = 2e8  # each takes over a kilobyte
_MOST_COUNTED = 3e7  # nodes, which take a few seconds to trace

# The nodes that the sightlines are to touch. More stars resolve finer dust, but each adds less than the last.
_NODES_PER_ROOT_STAR = 450
_CHEAP_NODES = 70_000  # a small catalogue gets this many, but no more than its stars' share
_MOST_NODES_PER_STAR = 60
_REFINEMENT = 1.6  # of the spacing, which gives up to four times the nodes
_MOST_REFINED_NODES = 600_000
_MOST_REFINED_NODES_PER_STAR = 15
_BULK = 0.9  # of the stars: the farthest tenth do not set the spacing,
_TAIL_ALLOWANCE = 3  # unless they multiply the nodes by more than this
_MOST_SPACINGS_IN_RAY = 150  # of the median length. A pencil beam has few nodes, however long its rays are
_SAMPLE = 50_000  # stars, whose sightlines touch nearly all the nodes that more would
_ROUND_NUMBERS = np.array([1, 1.25, 1.6, 2, 2.5, 3.2, 4, 5, 6.3, 8, 10])


@dataclass(frozen=True, eq=False)
class LatticeChoice:
    """The scales and spacings that suit some stars. Lengths are in pc."""

    xyz: Array  # a fair sample of the stars
    count: int  # of them all

    def default_scales(self, cell_size: float | None) -> tuple[float, ...]:
        """From the finest that the lattice holds, up to about the size of the field."""
        finest = SPACINGS_IN_FINEST_SCALE * (cell_size or self._affordable_spacing)
        longer = math.floor(math.log(2 * np.median(distance_of(self.xyz)) / finest, SCALE_RATIO))
        powers = range(np.clip(1 + longer, 2, _MOST_SCALES))
        return tuple(float(f"{finest * SCALE_RATIO**power:.6g}") for power in powers)

    def spacing_for(self, scales: Sequence[float], cell_size: float | None) -> float:
        """The given one; or one that holds the finest scale, and is finer if the stars can resolve that."""
        spacing = cell_size
        if spacing is None:
            resolved = math.floor(scales[0] / self._affordable_spacing + 1e-6)
            spacings = min(max(resolved, SPACINGS_IN_FINEST_SCALE), _MOST_SPACINGS_IN_FINEST_SCALE)
            spacing = float(f"{scales[0] / spacings:.12g}")
        self._refuse_too_fine(spacing)
        return spacing

    def finer_spacing(self, spacing: float) -> float | None:
        """The one to take if a fit finds the default too coarse; None if it would have too many nodes."""
        finer = _round_number(spacing / _REFINEMENT)
        most = min(_MOST_REFINED_NODES, _MOST_REFINED_NODES_PER_STAR * self.count)
        return finer if touched_nodes(self.xyz, finer) <= most else None

    def _refuse_too_fine(self, spacing: float) -> None:
        require_reach(2 * np.abs(self.xyz).max(), spacing)  # distance errors lengthen the rays
        if (nodes := _most_touched(self.xyz, self.count, spacing)) > _MOST_NODES:
            raise DustError(
                f"a lattice of {spacing:g} pc would have up to {nodes:.2g} nodes among these "
                f"stars, and the limit is {_MOST_NODES:.2g}. Raise --cell-size or the finest of --scales, or "
                "cut the distant stars with --distance-range."
            )

    @cached_property
    def _affordable_spacing(self) -> float:
        nodes = max(_CHEAP_NODES, _NODES_PER_ROOT_STAR * math.sqrt(self.count))
        nodes = min(nodes, _MOST_NODES_PER_STAR * self.count)
        xyz = _sample(self.xyz)
        distance = distance_of(xyz)
        bulk = xyz * np.minimum(1, np.quantile(distance, _BULK) / distance)[:, None]
        least = float(np.median(distance)) / _MOST_SPACINGS_IN_RAY
        spacing = max(7 * least, distance.max() / 2**16)
        for _ in range(3):
            overshoot = (
                max(touched_nodes(bulk, spacing), touched_nodes(xyz, spacing) / _TAIL_ALLOWANCE) / nodes
            )
            spacing = max(spacing * overshoot**0.4, least)  # nodes go as 1 / spacing, or up to its cube
        return _round_number(spacing)


def touched_nodes(xyz: Array, spacing: float) -> int:
    """About how many nodes the sightlines to (N, 3) stars touch. Very many are projected from fewer."""
    xyz, halvings = _sample(xyz), 0
    while _most_touched(xyz, len(xyz), spacing * 2**halvings) > _MOST_COUNTED:
        halvings += 1

    def count(size: float) -> int:
        return len(Rays(xyz, size).lattice)

    nodes = count(spacing * 2**halvings)
    if halvings:
        growth = nodes / count(spacing * 2 ** (halvings + 1))
        nodes = round(min(nodes * growth**halvings, _most_touched(xyz, len(xyz), spacing)))
    return nodes


def _most_touched(xyz: Array, count: int, spacing: float) -> float:
    """With no ray traced: `count` such stars touch no more nodes than G has entries, or their box holds."""
    return min(count * entries_per_ray(xyz, spacing), nodes_in_box(xyz, spacing))


def _round_number(spacing: float) -> float:
    decade = 10.0 ** math.floor(math.log10(spacing))
    nearest = np.argmin(np.abs(np.log(_ROUND_NUMBERS * decade / spacing)))
    return float(f"{_ROUND_NUMBERS[nearest] * decade:.3g}")


def _sample(xyz: Array) -> Array:
    return xyz if len(xyz) <= _SAMPLE else fair_sample(xyz, _SAMPLE)
