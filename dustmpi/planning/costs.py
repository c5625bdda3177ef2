"""The cost model: the time and memory of one subdomain, from a sample of its stars.

The rates are those of one core of the machine in docs/benchmarks.md. Every solve in benchmarks/ checks them.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

from dustmpi.cells.convolution import Convolution
from dustmpi.cells.sightline import SightlineCells, cell_counts
from dustmpi.cells.tiles import WIDTH
from dustmpi.model.prior import Prior
from dustmpi.planning.options import OutputOptions
from dustmpi.solvers.iterative.vecchia import effort_for
from dustmpi.solvers.variance.local import PSEUDO_STARS
from dustmpi.units import Array, distance_of

# Seconds for one...
FLOP = 1 / 32e9  # floating-point operation in LAPACK
_KERNEL = 2.6e-9  # kernel value; three times as long if α is not 1
_TABLE = 60e-9  # entry of K from the continuum's table
_TILE_TEST = 2.5e-9
_STORED = 1.2e-9  # entry of a sparse matrix, in a product with a vector
_ASSEMBLED = 25e-9  # entry of C_J, found and stored
_TRACED = 18e-9  # entry of G, from tracing its ray
_FFT = 35e-9  # node of a convolution
_PRECONDITION = 9e-6  # star, in setting up the preconditioner
_LOCAL_POINT, _LOCAL_PATCH = 45e-9 * PSEUDO_STARS, 50e-9 * PSEUDO_STARS**2
_WAVES = 6e-6  # value of a prior draw, off a grid

START_SECONDS = 2.0  # to load Python, its libraries and the compiled code
SECONDS_PER_STAR = 1.5e-6  # to read, sort and store it, which every rank waits for
START_BYTES = 260e6
BYTES_PER_STAR = 100  # every rank holds the catalogue

_PROBES = 512
_NODE_REACH = 1.4  # spacings: the mean radius within which a sightline touches a node
_OVERHANG = 1.25  # tiles that straddle λ are evaluated whole, as if λ were this much longer


@dataclass(frozen=True)
class Estimate:
    cells: float  # J
    seconds: float  # on one core
    point_seconds: float  # the part of that for each point or voxel
    private: float  # bytes on every rank of the group
    divided: float  # bytes that the group's ranks divide among them
    rays: float = 0.0  # likewise, for a stored G; it is traced afresh where that does not fit
    tracing_seconds: float = 0.0  # what that adds


@dataclass(frozen=True)
class ProblemSize:
    """The sizes that decide a subdomain's cost."""

    prior: Prior
    cells: str
    cell_size: float
    stars: int
    sample: Array  # positions of some of them
    precision: float  # the mean of 1 / noise
    targets: float  # how many points and voxels
    target_sample: Array

    @cached_property
    def entries(self) -> float:
        """Of G."""
        if self.cells == "sightline":
            return self.stars * float(cell_counts(distance_of(self.sample), self.cell_size).mean())
        return self.stars * float(4 * np.abs(self.sample).sum(axis=1).mean() / self.cell_size + 2)

    @cached_property
    def _on_rays(self) -> tuple[Array, Array]:
        """Points along the sightlines, and the share of G's entries that each stands for.

        They crowd toward the stars, where few sightlines share a node and so most of the nodes are.
        """
        random, length = np.random.default_rng(0), distance_of(self.sample)
        chances, even = length**2 / np.sum(length**2), (np.arange(_PROBES) + 0.5) / _PROBES
        rays = random.choice(len(length), _PROBES, p=chances)
        weights = even / length[rays]
        return self.sample[rays] * (1 - even**2)[:, None], weights / weights.sum()

    @cached_property
    def _cells_per_entry(self) -> Array:
        """The cells that each point `_on_rays` stands for, over the entries of G."""
        points, weights = self._on_rays
        if self.cells == "sightline":
            return weights
        nodes = points + self.cell_size * np.random.default_rng(1).uniform(-1, 1, points.shape)
        length, radius = distance_of(self.sample), distance_of(nodes)[:, None]
        miss = radius * cdist(nodes / radius, self.sample / length[:, None])
        miss = np.where(length + self.cell_size < radius, np.inf, miss) / (_NODE_REACH * self.cell_size)
        # Count the sample's other sightlines that reach the node; if they are few, scale from a wider circle.
        few = min(3, len(length) - 1)
        circle = np.maximum(np.partition(miss, few, axis=1)[:, few], 1)
        others = np.maximum(np.sum(miss < 1, axis=1) - 1, (few - 1) / circle**2)
        sharing = 1e-9 + others * self.stars / len(length)
        return weights * -np.expm1(-sharing) / sharing

    @cached_property
    def count(self) -> float:
        """J."""
        return self.entries * float(self._cells_per_entry.sum())

    @cached_property
    def transformed(self) -> float:
        """The nodes in the FFTs of one convolution, from points that outline the sample's sightlines.

        Where that would take too many points, it is the larger count for a longer λ.
        """
        length, count = distance_of(self.sample), math.inf
        step = max(self.prior.scale_length / 2, length.sum() / 1e6) / 2
        while count > 50_000:
            step *= 2
            points = np.vstack([self.sample, SightlineCells(self.prior, self.sample, step).xyz])
            _, apart = np.unique(np.rint(points / step) @ [1, math.pi * 1e4, math.e * 1e8], return_index=True)
            count = len(apart)
        spacing = max(self.cell_size, min(2 * step, length.max()) / 30)
        nodes, prior = np.rint(points[apart] / spacing).astype(np.int64), Prior(2 * step, 1)
        return Convolution(prior, spacing, nodes, nodes).volume * (spacing / self.cell_size) ** 3

    @cached_property
    def _cell_sample(self) -> Array:
        chances = self._cells_per_entry / self._cells_per_entry.sum()
        return self._on_rays[0][np.random.default_rng(0).choice(len(chances), 256, p=chances)]

    def neighbours(self, xyz: Array | None = None, reach: float = _OVERHANG) -> float:
        """The mean number of cells near some positions, by default the cells themselves."""
        xyz = self._cell_sample if xyz is None else _thinned(xyz)
        near = cdist(xyz, self._cell_sample) < reach * self.prior.scale_length
        return self.count * float(near.mean()) if near.size else 0.0

    @property
    def pairs(self) -> float:
        """The entries of an assembled C_J."""
        return self.count * self.neighbours(reach=1)

    def kernel_row(self, xyz: Array | None = None) -> float:
        """Seconds for the kernel between one such position and all the cells."""
        return (
            self.neighbours(xyz) * _KERNEL * (1 if self.prior.alpha == 1 else 3)
            + self.count / WIDTH * _TILE_TEST
        )

    @property
    def targets_on_lattice(self) -> bool:
        """Whether the targets lie among a grid's nodes in so few ways that FFTs predict them."""
        offsets = np.unique(np.round(self.target_sample / self.cell_size, 6) % 1, axis=0)
        return self.cells == "grid" and len(offsets) < min(self.targets / 1000, len(self.target_sample) / 4)

    @cached_property
    def patches(self) -> float:
        """Of the local solves: each is under λ wide, and less where the stars crowd."""
        if not len(self.target_sample):
            return 0.0
        tree = cKDTree(self.target_sample)
        others = tree.count_neighbors(tree, 0.45 * self.prior.scale_length) / tree.n - 1
        return min(
            self.targets, max(self.targets / (1 + others * self.targets / tree.n), 7 * self.stars**0.5)
        )

    @property
    def iterations(self) -> float:
        """To 0.01 σ. They grow with the logarithm of what the data know about one volume of λ³."""
        crowd = self.stars * float(np.mean(cdist(*(_thinned(self.sample),) * 2) < self.prior.scale_length))
        signal = crowd * self.precision * self.prior.variance * self.prior.scale_length**2
        return max(13.0, 10 * math.log10(1 + signal / 4000))


def direct_cost(size: ProblemSize, contents: OutputOptions, *, assembled: bool) -> Estimate:
    stars, entries = size.stars, size.entries
    through_g = entries * _STORED if size.cells == "grid" else 0.0
    stored = size.pairs if assembled else 0.0
    if assembled:
        build = (
            stored * _ASSEMBLED + entries * size.neighbours(reach=1) * 8 * _STORED + stars * entries * _STORED
        )
    else:
        build = entries * size.kernel_row() * (0.5 if size.cells == "sightline" else 1) + stars * through_g
    row = size.kernel_row(size.target_sample) + through_g
    solve = stars * 4 * _STORED + (0 if contents.mean_only else stars**2 * FLOP)
    point = row + solve + contents.samples * _WAVES
    if contents.integrated:
        point += entries / stars * (size.kernel_row() + contents.samples * _WAVES) + through_g + solve
    seconds = build + stars**3 / 3 * FLOP + contents.samples * size.count * _WAVES + size.targets * point
    private = 12 * stored + 100 * size.count + 20 * entries + _block_bytes(size)
    return Estimate(size.count, seconds, point, private, 8 * stars**2)


def continuous_cost(size: ProblemSize, contents: OutputOptions) -> Estimate:
    stars = size.stars
    solve = stars * 4 * _STORED + (0 if contents.mean_only else stars**2 * FLOP) + contents.samples * _WAVES
    point = stars * _TABLE / 2 + solve + contents.integrated * (stars * _TABLE + solve)
    seconds = stars**2 / 2 * _TABLE + stars**3 / 3 * FLOP + 2 * contents.samples * stars * _WAVES
    return Estimate(0, seconds + size.targets * point, point, _block_bytes(size), 8 * stars**2)


def _block_bytes(size: ProblemSize) -> float:
    return 8 * size.stars * min(size.targets, max(2**24 / size.stars, 512), 8192)


def iterative_cost(
    size: ProblemSize, contents: OutputOptions, tolerance: float, *, assembled: bool
) -> Estimate:
    stars, entries, count, on_grid = size.stars, size.entries, size.count, size.cells == "grid"
    stored = size.pairs if assembled else 0.0
    by_fft = on_grid and not assembled
    covariance = size.transformed * _FFT if by_fft else stored * _STORED or count * size.kernel_row()
    columns = 1 + contents.samples
    iterations = size.iterations * math.log(tolerance / 50, 2e-4) / effort_for(columns) ** 0.5
    products = (columns + (not contents.mean_only)) * (iterations + 3)
    setup = (
        stars * _PRECONDITION * effort_for(columns) + 2.6 * entries * _TRACED * on_grid + stored * _ASSEMBLED
    )
    draws = contents.samples * count * _WAVES * (0.15 if on_grid else 1)

    point = (
        columns * (1e-6 if size.targets_on_lattice else size.kernel_row(size.target_sample))
        + contents.samples * _WAVES / 6
    )
    if not contents.mean_only:
        point += _LOCAL_POINT + _LOCAL_PATCH * size.patches / max(size.targets, 1)
    if contents.integrated:
        point += 1.3 * point + entries / stars * (2.6 * _TRACED if on_grid else size.kernel_row())
    seconds = (
        setup + draws + products * (covariance + (2 * entries + 110 * stars) * _STORED) + size.targets * point
    )
    private = stars * (200 + 8 * columns) + count * (130 + 8 * columns) + 40e6
    divided = (
        900 * stars * effort_for(columns)
        + 12 * stored
        + (8 * size.transformed + 30 * min(size.transformed, 8e6) if by_fft else 0)
        + (0 if on_grid else 60 * count)
    )
    return Estimate(
        count, seconds, point, private, divided, 12 * entries, 2 * products * entries * _TRACED * on_grid
    )


def _thinned(xyz: Array) -> Array:
    return xyz if len(xyz) <= 256 else xyz[np.random.default_rng(0).choice(len(xyz), 256)]
