"""Grid cells: ρ at lattice nodes that all stars share. G integrates their trilinear interpolant."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import cast

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial.distance import cdist

from dustmpi.gaussian.cells.convolution import Convolution, lattice_sums
from dustmpi.gaussian.cells.cost import CellCost
from dustmpi.gaussian.cells.protocol import Cells, DiscreteKind, DistributedCells
from dustmpi.gaussian.cells.sightline import SightlineCells
from dustmpi.gaussian.cells.tiles import Tiles
from dustmpi.lattice.fan import Fan, fan_points
from dustmpi.lattice.integrals import MatrixFreeIntegrals, stored_integrals
from dustmpi.lattice.rays import Rays, entries_per_ray
from dustmpi.model import Kernel
from dustmpi.runtime import rates
from dustmpi.runtime.petsc import PetscScope
from dustmpi.units import Array, distance_of

_NODE_REACH = 1.4  # spacings: the mean radius within which a sightline touches a node
_OUTLINE_POINTS = 50_000  # the most from which the size of the FFTs is estimated
_LARGEST_TRANSFORM = 8e6  # nodes; a larger volume is convolved in several boxes
_CACHED_TRANSFORM = 1e6  # nodes
_MOST_GROWTH = 2.0
_ENTRIES_PER_FAN_POINT = 3.0  # at least, for a fan to pay


class GridKind(DiscreteKind):
    name = "grid"
    cells_per_scale = 15

    def sightlines(self, kernel: Kernel, ends: Array) -> "GridCells":
        return GridCells(kernel, ends, self.size)

    def cost(self, kernel: Kernel, sample: Array, stars: int) -> "GridCost":
        return GridCost(kernel, self.size, sample, stars)

    def distributed(self, scope: PetscScope, kernel: Kernel, ends: Array, layout: str) -> DistributedCells:
        """G is "stored", "traced" afresh in each product, or factored through a "fan" of rays."""
        rays = Fan(ends, self.size) if layout == "fan" else Rays(ends, self.size)
        lattice = rays.lattice.united(scope.team)
        xyz = scope.team.concatenate(lattice.xyz)
        if layout == "stored":
            return DistributedCells(xyz, lattice.own, stored_integrals(scope, cast(Rays, rays), lattice))
        return DistributedCells(xyz, lattice.own, MatrixFreeIntegrals(scope, rays, lattice))

    @property
    def blur(self) -> float:
        return self.size / 2

    def covariance_sums(self, kernel: Kernel, cells: Array, weights: Array, xyz: Array) -> Array:
        return lattice_sums(kernel, self.size, cells, weights, xyz)

    def convolution(self, kernel: Kernel, sources: Array, targets: Array) -> Callable[[Array], Array]:
        indices = (np.rint(xyz / self.size).astype(np.int64) for xyz in (sources, targets))
        return Convolution(kernel, self.size, *indices)


class GridCells(Cells):
    """The nodes that the sightlines touch, on a lattice of spacing `size` with a node at the Sun."""

    @cached_property
    def _rays(self) -> Rays:
        return Rays(self.ends, self.size)

    @cached_property
    def xyz(self) -> Array:
        return self._rays.lattice.xyz

    @cached_property
    def matrix(self) -> csr_array:
        return self._rays.matrix

    @cached_property
    def _tiles(self) -> Tiles:
        return Tiles.pack(self.kernel, self.xyz)

    def _with_sums(self, xyz: Array, weights: csr_array, out: Array, diagonal: int | None) -> None:
        step = max(1, min(64, 2**23 // (len(self.xyz) + 1)))
        for start in range(0, len(out), step):
            at_nodes = np.empty((len(out[start : start + step]), len(self.xyz)))
            self._tiles.covariance(xyz, weights[start : start + step], at_nodes)
            out[start : start + step] = (self.matrix @ at_nodes.T).T


class GridCost(CellCost):
    @cached_property
    def entries(self) -> float:
        return self.stars * entries_per_ray(self.sample, self.size)

    @cached_property
    def fan_points(self) -> float | None:
        points = fan_points(self.sample, self.size, self.entries)
        return points if self.entries > _ENTRIES_PER_FAN_POINT * points else None

    def cells_per_entry(self, points: Array) -> Array:
        nodes = points + self.size * np.random.default_rng(1).uniform(-1, 1, points.shape)
        length = distance_of(self.sample)
        radius = distance_of(nodes)[:, None]
        miss = radius * cdist(nodes / radius, self.sample / length[:, None])
        miss = np.where(length + self.size < radius, np.inf, miss) / (_NODE_REACH * self.size)
        # Count the sample's other sightlines that reach the node; if they are few, scale from a wider circle.
        few = min(3, len(length) - 1)
        circle = np.maximum(np.partition(miss, few, axis=1)[:, few], 1)
        others = np.maximum(np.sum(miss < 1, axis=1) - 1, (few - 1) / circle**2)
        sharing = 1e-9 + others * self.stars / len(length)
        return -np.expm1(-sharing) / sharing  # the mean of 1 / (1 + n), for a Poisson number n of others

    @cached_property
    def transformed(self) -> float:
        """The nodes in the FFTs of one convolution, from points that outline the sample's sightlines.

        Where that would take too many points, it is the larger count for a longer λ.
        """
        length = distance_of(self.sample)
        step = max(self.kernel.support / 2, length.sum() / 1e6)
        while len(outline := self._outline(step)) > _OUTLINE_POINTS:
            step *= 2
        spacing = max(self.size, min(2 * step, length.max()) / 30)
        nodes = np.rint(outline / spacing).astype(np.int64)
        return Convolution(Kernel(2 * step, 1), spacing, nodes, nodes).volume * (spacing / self.size) ** 3

    def _outline(self, step: float) -> Array:
        """A point in each cube of side `step` that the sample's sightlines cross."""
        points = np.vstack([self.sample, SightlineCells(self.kernel, self.sample, step).xyz])
        cubes = np.rint(points / step) @ [1, math.pi * 1e4, math.e * 1e8]
        return points[np.unique(cubes, return_index=True)[1]]

    def row_sum_seconds(self) -> float:
        return self.entries * rates.STORED_ENTRY

    def matrix_free_seconds(self) -> float:
        return self.entries * self.kernel_row_seconds() + self.stars * self.row_sum_seconds()

    def set_up_seconds(self) -> float:
        return self.entries * rates.BUILT_ENTRY

    def tracing_seconds(self) -> float:
        return self.entries * rates.TRACED_ENTRY

    def draw_seconds(self) -> float:
        return self.cells * rates.DRAW_ON_LATTICE

    def convolution_seconds(self) -> float:
        """A node costs more as the box grows: its folded transforms lengthen, until the FFT takes over."""
        growth = np.clip((self.transformed / _CACHED_TRANSFORM) ** (1 / 6), 1, _MOST_GROWTH)
        return self.transformed * float(growth) * rates.FFT_NODE

    def convolution_bytes(self) -> float:
        spectra = self.transformed * rates.FLOAT_BYTES
        return spectra + min(self.transformed, _LARGEST_TRANSFORM) * rates.FFT_WORK_BYTES

    def mean_seconds(self, targets: Array, count: float) -> float:
        """Targets that lie among the nodes in only a few ways are predicted by FFT."""
        ways = len(np.unique(np.round(targets / self.size, 6) % 1, axis=0))
        by_fft = ways < min(count / 1000, len(targets) / 4)
        return rates.FFT_TARGET if by_fft else self.kernel_row_seconds(targets)

    def integrals_seconds(self, rays: CellCost) -> float:
        by_fft = cast(GridCost, rays).transformed * rates.SINGLE_USE_NODE
        return rays.set_up_seconds() + min(by_fft, rays.cells * self.kernel_row_seconds())
