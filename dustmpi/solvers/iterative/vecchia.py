"""The sparse factors of an approximate K⁻¹, from small dense solves on the continuum covariance.

Vecchia's approximation predicts each star from a few earlier ones. It weakens as stars crowd, because a few
noisy neighbours then say much less than all the rest. So crowded stars are first merged into pseudo-stars:

    A  averages each pseudo-star's members,
    L  whitens the pseudo-stars, each given its nearest earlier ones (LᵀL ≈ their K⁻¹),
    D  krigs the gradient of the attenuation at each pseudo-star, from those around it,
    B  predicts a star as its pseudo-star plus that gradient times its offset, which leaves little but noise.

Then K⁻¹ ≈ (LA)ᵀ LA + (I − BA)ᵀ V⁻¹ (I − BA). A denser catalogue only makes the pseudo-stars more precise,
and a star itself costs four numbers: its weight and its offset.
"""

import math

import numpy as np

from dustmpi.model import line_integrals
from dustmpi.model.line_integrals import JITTER, WORK_ROWS, ray_with_rays
from dustmpi.model.observations import Observations
from dustmpi.runtime.compiled import compiled, in_threads, inlined
from dustmpi.runtime.lanes import LANES, exactly, load, store
from dustmpi.runtime.ranks import Team
from dustmpi.solvers.iterative.block_rows import BlockRows
from dustmpi.solvers.iterative.neighbours import Groups
from dustmpi.solvers.iterative.pseudo_stars import PseudoStars
from dustmpi.solvers.merging import DISTANCE, START, STOP, contrast, extent, similarity_space
from dustmpi.units import Array

# Tuned on the trial disk of benchmarks/ and on real catalogues.
MERGE_BELOW = 8.0  # the squared signal-to-noise ratio of the differences within a pseudo-star
FINEST = 0.6  # of the cells' blur: the rms extent below which all but very precise stars are merged
_L_NEIGHBOURS = 64  # of a block, at the least effort
_D_NEIGHBOURS = 24
_CHEAP_ITERATION = 12.0  # stars for each pseudo-star, up to which more neighbours do not pay
_MOST_EFFORT = 2.0
_UNPREDICTED = 0.4  # the share of the differences within a pseudo-star that B is taken to miss
_STRETCH = np.array([1, 1, 1, 1.4])  # of the similarity space: neighbours to the side predict best

_WHOLE = exactly(LANES)
# A gradient is found from the corners of a tetrahedron, in units of the pseudo-star's rms extents.
_CORNERS = np.array([[1.0, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])


def effort_for(stars: float, pseudo_stars: float, columns: int) -> float:
    """Times the neighbours. Twice as many take three times the set-up, and save a fifth of the iterations."""
    work = stars / max(pseudo_stars, 1) * math.sqrt(columns)
    return float(np.clip(math.sqrt(work / _CHEAP_ITERATION), 1, _MOST_EFFORT))


class Factors:
    """This rank's part of the factors. Columns count all the ranks' pseudo-stars."""

    def __init__(
        self, pseudo_stars: PseudoStars, stars: Observations, blur: float, team: Team, columns: int = 1
    ) -> None:
        """`stars` are this rank's. `blur` is the smoothing of the cells in pc. `columns` are to be solved."""
        kernel, nodes, own = pseudo_stars.kernel, pseudo_stars.nodes, pseudo_stars.own
        self._unit = kernel.variance * kernel.scale_length**2
        table = line_integrals.sightline_table(kernel.alpha, blur / kernel.scale_length)
        self._model = table, line_integrals.as_rays(kernel, pseudo_stars.xyz), pseudo_stars.noise / self._unit
        space = _STRETCH * similarity_space(kernel, pseudo_stars.xyz)
        self._places = space, np.append(nodes[:, START], nodes[-1, STOP])

        self.members = pseudo_stars.members
        axes, differences = _shapes(nodes[own], pseudo_stars.xyz[own], kernel.scale_length)
        # For each of this rank's pseudo-stars: its noise, and how much of its members' weights V⁻¹ keeps.
        self.noise = pseudo_stars.noise[own]
        self.trust = 1 / (1 + _UNPREDICTED * kernel.variance * differences)
        self.stars = _weights_and_offsets(np.ascontiguousarray(stars.xyz), stars.noise, self.members, axes)
        neighbours = round(_L_NEIGHBOURS * effort_for(nodes[-1, STOP], len(nodes), columns))
        self.whiten = self._whitening(len(nodes), neighbours, team)
        self.gradients, self.gradient_rows = self._gradients(pseudo_stars, axes)

    def _whitening(self, count: int, neighbours: int, team: Team) -> BlockRows:
        """The order is coarse to fine: every 2ᵏ-th pseudo-star comes before the rest of every 2ᵏ⁻¹-th."""
        coarsest = 1 << (count // neighbours).bit_length()
        levels = []
        for stride in (1 << k for k in range(coarsest.bit_length())):
            odd = stride < coarsest
            groups = Groups(*self._places, stride, 2 * LANES if odd else LANES)
            levels.append(groups.sets(team.local_slice(len(groups)), neighbours, earlier=True, odd=odd))
        sets, scale = np.concatenate(levels), 1 / math.sqrt(self._unit)
        values = np.zeros((*sets.shape, LANES), np.float32)
        in_threads(lambda a, b: _whiten(*self._model, sets[a:b], scale, values[a:b]), len(sets), 128)
        return BlockRows(sets, values)

    def _gradients(self, pseudo_stars: PseudoStars, axes: Array) -> tuple[BlockRows, Array]:
        """D, and the first of each own pseudo-star's three rows in it. They lie LANES apart."""
        own, groups = pseudo_stars.own, Groups(*self._places, 1, LANES)
        group_of = np.searchsorted(groups.edges, np.arange(own.start, own.stop), "right") - 1
        covering = slice(group_of[0], group_of[-1] + 1) if len(group_of) else slice(0, 0)
        sets = groups.sets(covering, _D_NEIGHBOURS, earlier=False)
        corners = pseudo_stars.xyz[own, None] + _CORNERS @ axes
        corner_rays = line_integrals.as_rays(pseudo_stars.kernel, corners.reshape(-1, 3))
        merged = np.zeros(len(pseudo_stars), bool)  # a lone star has no offset, and so needs no gradient
        merged[own] = np.diff(self.members) > 1
        values = np.zeros((*sets.shape, 3 * LANES), np.float32)

        def krige(start: int, stop: int) -> None:
            _krige(*self._model, sets[start:stop], merged, corner_rays, own.start, values[start:stop])

        in_threads(krige, len(sets), 128)
        lanes = np.arange(own.start, own.stop) - groups.edges[group_of]
        return BlockRows(sets, values), 3 * LANES * (group_of - covering.start) + lanes


@compiled
def _shapes(nodes: Array, xyz: Array, scale_length: float) -> tuple[Array, Array]:
    """Each pseudo-star's `contrast`, after three axes as long as its rms extents along and across its ray."""
    axes, contrasts = np.empty((len(nodes), 3, 3)), np.empty(len(nodes))
    for k in range(len(nodes)):
        along, across = extent(nodes, k)
        least = 1e-4 * (along + across) + 1e-12 * nodes[k, DISTANCE] ** 2
        x, y, z = (
            xyz[k, 0] / nodes[k, DISTANCE],
            xyz[k, 1] / nodes[k, DISTANCE],
            xyz[k, 2] / nodes[k, DISTANCE],
        )
        # The rows of the reflection that swaps the ray and the nearer pole are perpendicular unit vectors.
        pole = math.copysign(1.0, z)
        mirror = x, y, z + pole
        for axis in range(3):
            length = math.sqrt(least + (along if axis == 2 else across / 2))
            for c in range(3):
                axes[k, axis, c] = length * ((axis == c) - mirror[axis] * mirror[c] / (1 + abs(z)))
        contrasts[k] = contrast(nodes, k, scale_length)
    return axes, contrasts


@compiled
def _weights_and_offsets(xyz: Array, noise: Array, members: Array, axes: Array) -> Array:
    """(N, 4): each star's offset from its pseudo-star's centre, in units of the `axes`, and then 1 / V."""
    out, centre = np.empty((len(xyz), 4), np.float32), np.empty(4)
    for k in range(len(axes)):
        centre[:] = 0
        for n in range(members[k], members[k + 1]):
            weight = out[n, 3] = 1 / noise[n]
            centre[3] += weight
            for c in range(3):
                centre[c] += weight * xyz[n, c]
        for axis in range(3):
            x, y, z = axes[k, axis, 0], axes[k, axis, 1], axes[k, axis, 2]
            middle, squared = (
                (x * centre[0] + y * centre[1] + z * centre[2]) / centre[3],
                x * x + y * y + z * z,
            )
            for n in range(members[k], members[k + 1]):
                out[n, axis] = (x * xyz[n, 0] + y * xyz[n, 1] + z * xyz[n, 2] - middle) / squared
    return out


@inlined
def _forward(lower: Array, size: int, block: Array) -> None:
    """Solve with the factor for the LANES columns of a block, in place."""
    for j in range(size):
        total = load(block, j * LANES, _WHOLE)
        for k in range(j):
            total -= lower[j, k] * load(block, k * LANES, _WHOLE)
        store(block, j * LANES, _WHOLE, lower[j, j] * total)


@inlined
def _backward(lower: Array, size: int, block: Array) -> None:
    """Likewise with its transpose."""
    for j in range(size - 1, -1, -1):
        total = load(block, j * LANES, _WHOLE)
        for k in range(size - 1, j, -1):
            total -= lower[k, j] * load(block, k * LANES, _WHOLE)
        store(block, j * LANES, _WHOLE, lower[j, j] * total)


@compiled
def _factor(
    table: Array, rays: Array, noise: Array, members: Array, local: Array, work: Array, lower: Array
) -> None:
    """The Cholesky factor of K among `members`, with the diagonal inverted. Copies their rays to `local`.

    It goes by columns, which are found in the upper triangle, where they are contiguous.
    """
    size = len(members)
    for i in range(size):
        for coordinate in range(5):
            local[coordinate, i] = rays[coordinate, members[i]]
    for i in range(size):
        ray_with_rays(table, local[:, i], local, work, lower[i, : i + 1])
        for j in range(i):
            lower[j, i] = lower[i, j]
    stride = lower.shape[1]
    for j in range(size):
        floor = noise[members[j]] + JITTER * lower[j, j]
        for first in range(j, size, LANES):
            total = load(lower, j * stride + first, _WHOLE)
            for k in range(j):
                total -= lower[j, k] * load(lower, k * stride + first, _WHOLE)
            store(lower, j * stride + first, size - first, total)
        lower[j, j] = 1 / math.sqrt(max(lower[j, j], 0.0) + floor)
        for i in range(j + 1, size):
            lower[i, j] = lower[j, i] = lower[j, i] * lower[j, j]


@compiled
def _whiten(table: Array, rays: Array, noise: Array, sets: Array, scale: float, values: Array) -> None:
    """Rows of L: the last rows of the inverse of each set's factor."""
    width = sets.shape[1]
    local, work, block = np.empty((5, width)), np.empty((WORK_ROWS, width)), np.empty((width, LANES))
    lower = np.zeros((width, width + LANES))
    for n in range(len(sets)):
        used = np.flatnonzero(sets[n] >= 0)
        _factor(table, rays, noise, sets[n][used], local, work, lower)
        block[:] = 0
        for i in range(len(used)):
            if used[i] >= width - LANES:
                block[i, used[i] - (width - LANES)] = scale
        _backward(lower, len(used), block)
        for i in range(len(used)):
            for lane in range(LANES):
                values[n, used[i], lane] = block[i, lane]


@compiled
def _krige(
    table: Array,
    rays: Array,
    noise: Array,
    sets: Array,
    wanted: Array,
    corners: Array,
    first: int,
    values: Array,
) -> None:
    """Rows of D for the `wanted` pseudo-stars. The rays to the `corners` begin with those of the `first`."""
    width = sets.shape[1]
    local, work, blocks = np.empty((5, width)), np.empty((WORK_ROWS, width)), np.empty((3, width, LANES))
    lower, row = np.zeros((width, width + LANES)), np.empty(width)
    for n in range(len(sets)):
        used, members = np.flatnonzero(sets[n] >= 0), sets[n, width - LANES :]
        lanes = [lane for lane in range(LANES) if members[lane] >= 0 and wanted[members[lane]]]
        if not lanes:
            continue
        _factor(table, rays, noise, sets[n][used], local, work, lower)
        blocks[:] = 0
        for lane in lanes:
            for corner in range(4):
                ray_with_rays(
                    table, corners[:, 4 * (members[lane] - first) + corner], local, work, row[: len(used)]
                )
                for axis in range(3):
                    for i in range(len(used)):
                        blocks[axis, i, lane] += _CORNERS[corner, axis] / 4 * row[i]
        for axis in range(3):
            _forward(lower, len(used), blocks[axis])
            _backward(lower, len(used), blocks[axis])
            for i in range(len(used)):
                for lane in range(LANES):
                    values[n, used[i], axis * LANES + lane] = blocks[axis, i, lane]
