"""Which nodes the lattices have: the longest scale's around the rays, and finer ones where stars can tell.

The cells round a node are split if the stars could detect a blob of the next finer scale there:

    θ h Σ d² (Gᵀ V⁻¹ 1) > threshold

θ is that scale's variance, h the node's spacing, and the sum runs under the node's hat function. That is the
blob's χ², so it takes in the stars' density, their errors, their distance errors and the dust itself.
"""

import math

import numpy as np

from dustmpi.lattice.nested import NO_KEYS, dilated, split_around
from dustmpi.lattice.rays import Rays
from dustmpi.model import Measurements
from dustmpi.model.distance_errors import DISTANCE_OFFSETS, smear_of
from dustmpi.model.likelihood import SUBGRID_SHARE
from dustmpi.model.lognormal import SCALE_RATIO
from dustmpi.positive.cost import touched_nodes
from dustmpi.positive.linearised import density_of
from dustmpi.positive.prior import SPACINGS_IN_SCALE, LatticePrior
from dustmpi.positive.stage import Stage
from dustmpi.positive.state import level_of
from dustmpi.units import Array, distance_of

_MOST_FIRST_NODES, _FIRST_NODES_PER_STAR = 20_000, 10  # on the finest level of the first stage
_MOST_TOP_NODES = 4000  # that the rays touch on the longest scale's level
_TRACED = 20_000  # stars, by whose rays those are counted
_MOST_SCALES_IF_UNIFORM = 5


def first_scales(xyz: Array, count: int, cell_size: float | None) -> tuple[float, ...]:
    """For `count` stars like those at `xyz`: up to about the size of their field. Stages add finer ones."""
    longest = 2 * float(np.median(distance_of(xyz)))
    if cell_size is None:
        scales = [10 * 2.0 ** round(math.log2(longest / 10))]
        while _touched(xyz, scales[0]) > _MOST_TOP_NODES:  # as where a few stars lie far beyond the rest
            scales[0] *= 2
        while len(scales) < 2 or _touched(xyz, scales[0] / 2) <= _most_first_nodes(count):
            scales.insert(0, scales[0] / 2)
        return tuple(scales)
    finest = SPACINGS_IN_SCALE * cell_size
    longer = math.floor(math.log(longest / finest, SCALE_RATIO))
    count = np.clip(1 + longer, 2, _MOST_SCALES_IF_UNIFORM)
    return tuple(float(f"{finest * SCALE_RATIO**power:.6g}") for power in range(count))


def first_level(prior: LatticePrior, xyz: Array, count: int) -> int:
    """The finest of the first stage, which has all the nodes that the rays touch."""
    level, most = 0 if prior.cell_size else prior.top, _most_first_nodes(count)
    while level and touched_nodes(xyz, prior.spacing * 2 ** (level - 1), _TRACED) <= most:
        level -= 1
    return level


def _touched(xyz: Array, scale: float) -> int:
    """The nodes of that scale's level that the rays touch."""
    return touched_nodes(xyz, scale / SPACINGS_IN_SCALE, _TRACED)


def _most_first_nodes(stars: int) -> int:
    return min(_MOST_FIRST_NODES, _FIRST_NODES_PER_STAR * stars)


def first_nodes(prior: LatticePrior, stars: Measurements, level: int = 0) -> list[Array]:
    """Those that this rank's rays touch on a `level`, and those around them on the longest scale's."""
    ends = stars.xyz * (1 + DISTANCE_OFFSETS[-1] * smear_of(stars) / distance_of(stars.xyz))[:, None]
    wanted = [NO_KEYS] * (prior.top + 1)
    wanted[level] = Rays(ends, prior.spacing * 2**level).lattice.keys
    touched = Rays(ends, prior.spacing * 2**prior.top).lattice.keys
    wanted[-1] = dilated(touched, len(prior.scales[-1].weights) // 2 - 1)  # as far as the stars have any say
    return wanted


def information(stage: Stage) -> Array:
    """h Σ d² (Gᵀ V⁻¹ 1) at each node. Collective.

    V counts a tenth of the scales that the cells miss, since splitting resolves the rest. That much is
    enough to keep a lone star, however precise, from refining the lattice for ever.
    """
    lattice, prior = stage.lattice, stage.prior
    noise = stage.noise.total - (1 - SUBGRID_SHARE) * (stage.prediction.missed + stage.prediction.subgrid)
    precision = 1 / stage.model.likelihood.effective_variance(noise, stage.verdicts.outlier_probability)
    profile = np.exp(-np.abs(lattice.xyz[:, 2:]) / prior.height).astype(np.float32)
    weights = stage.system.spread(stage.groups.total(precision)[:, None])
    squares = profile * density_of(stage.nodes.log_density) ** 2 * weights
    on_levels = stage.covariance.transfers.restricted(squares, len(lattice.levels) - 1)
    return np.concatenate(on_levels)[:, 0] * lattice.spacings


def detectability(prior: LatticePrior, nodes: Array) -> Array:
    """The χ² of a blob at each of some nodes' records. Only the levels with a scale count."""
    level = level_of(nodes, prior.spacing)
    return prior.next_finer(level) * nodes["information"] * (level <= prior.top)


def refined(prior: LatticePrior, nodes: Array, threshold: Array | float) -> list[Array]:
    """The nodes that are wanted on each level, after a stage that left these records."""
    level, wanted = level_of(nodes, prior.spacing), []
    split = detectability(prior, nodes) > threshold
    for number in range(prior.top):
        wanted.append(split_around(nodes["key"][split & (level == number + 1)]))
    return [*wanted, nodes["key"][level == prior.top]]
