"""The fields of a positive map at any position: values at lattice nodes, interpolated and integrated.

A box around a deep or narrow field can hold thousands of times the nodes that the solve had. Where the data
are not, such a box is evaluated on a coarser level of the lattice, without the scales that it cannot hold.
"""

from dataclasses import dataclass

import numpy as np

from dustmpi.gaussian.cells.grid import GridCells
from dustmpi.gaussian.posterior import Fields
from dustmpi.lattice.stencil import NodeFinder, interpolation, nodes_at
from dustmpi.linalg.matrices import block_product
from dustmpi.planning.cost import Workload
from dustmpi.positive.covariance import MultiscaleCovariance, white_noise
from dustmpi.positive.gauss_newton import PositiveSolver, variance_from_samples, with_subgrid
from dustmpi.positive.linearised import columns_of, density_of
from dustmpi.positive.noise import subgrid_noise
from dustmpi.units import MAG_PER_ATTENUATION, Array, distance_of

MOST_NODES = 1_500_000  # that are evaluated at once, unless the solve itself had over half as many
_COARSEST_RAY = 16  # spacings in the longest sightline, on the first level that is tried
_BISECTIONS = 20
_CORRELATED_SHARE = 0.55  # of a scale length: the integral of the kernel's correlation along a line


@dataclass(frozen=True)
class Samples:
    """Each is a draw of this seed, less C times its column of the weights."""

    seed: int
    node_weights: list[Array]  # blocks, each (J, BLOCK)


@dataclass(frozen=True)
class _Values:
    """At some nodes or positions, or integrated to them."""

    mean: Array  # of ρ, (M, 1)
    deviations: Array  # d δ, for the samples of the linearised posterior, (M, E)
    unresolved: Array  # whose integral is the variance of the attenuation that those lack, (M, 1)
    samples: Array  # of ρ, (M, S)

    def packed(self) -> Array:
        return np.hstack([self.mean, self.unresolved, self.deviations, self.samples])


class PositivePredictor:
    """Collective: every rank gives the same positions, and gets the same values."""

    def __init__(self, solver: PositiveSolver, errors: Samples, samples: Samples, workload: Workload) -> None:
        self._system = system = solver.system
        self._prior = solver.model.prior
        self._prior_variance = solver.prior_variance
        self._state = solver.state
        self._errors = errors
        self._samples = samples
        self._workload = workload
        self._find = NodeFinder(system.nodes)

    def fields(self, xyz: Array, *, samples: bool) -> Fields:
        team = self._system.team
        count = self._workload.samples * samples
        level = team.on_root(lambda: self._level_for(xyz))
        mine = xyz[team.local_slice(len(xyz))]
        at_points, integrals = map(team.concatenate, self._evaluate(mine, level, count))

        mean, variance = at_points[:, :2].T
        fields = {
            "mean": mean,
            "median": mean * np.exp(-variance / 2),
            "extinction": MAG_PER_ATTENUATION * integrals[:, 0],
        }
        if self._workload.std:
            fields["std"] = mean * np.sqrt(_relative_variance(variance, self._prior_variance))
            fields["log_std"] = np.sqrt(variance)
            fields["std_ratio"] = np.sqrt(variance / self._prior_variance)
            fields["extinction_std"] = MAG_PER_ATTENUATION * np.sqrt(integrals[:, 1])
        if count:
            fields["samples"] = at_points[:, 2:].T
            fields["extinction_samples"] = MAG_PER_ATTENUATION * integrals[:, 2:].T
        return fields

    def _level_for(self, xyz: Array) -> int:
        """The finest on which the sightlines to those positions that lie beyond the data touch few nodes."""
        spacing = self._system.spacing
        most = _most_nodes(len(self._system.nodes))
        if nodes_in_box(xyz, spacing) <= most or not len(beyond := xyz[~self._among_data(xyz)]):
            return 0
        level = max(0, int(np.log2(distance_of(beyond).max() / spacing / _COARSEST_RAY)))
        while level and 8 * len(self._sightlines(beyond, level).nodes.keys) <= most:
            level -= 1
        return level

    def _among_data(self, xyz: Array) -> Array:
        return self._find(nodes_at(xyz, self._system.spacing)) >= 0

    def _sightlines(self, xyz: Array, level: int) -> GridCells:
        return GridCells(self._prior.kernel, xyz, self._system.spacing * 2**level)

    def _evaluate(self, xyz: Array, level: int, count: int) -> tuple[Array, Array]:
        """At each position: the mean, v and samples. Integrated to it: the mean, its variance and samples."""
        at_points, integrals = np.zeros((2, len(xyz), 2 + count))
        if not len(xyz):
            return at_points, integrals
        exits = self._leaving_data(xyz) if level else xyz
        at_points, sums = self._along(exits, 0, count)
        if len(beyond := np.flatnonzero((exits != xyz).any(axis=1))):
            # The rest of the way is a positive addition, so the extinction cannot fall.
            at_far_points, far_sums = self._along(np.vstack([xyz[beyond], exits[beyond]]), level, count)
            at_points[beyond] = at_far_points[: len(beyond)]
            sums[beyond] += far_sums[: len(beyond)] - far_sums[len(beyond) :]
        deviations = sums[:, 2 : sums.shape[1] - count]
        integrals[:, 0] = sums[:, 0]
        integrals[:, 1] = np.maximum(sums[:, 1], 0) + np.mean(deviations**2, axis=1)
        integrals[:, 2:] = sums[:, sums.shape[1] - count :]
        return at_points, integrals

    def _leaving_data(self, xyz: Array) -> Array:
        """Where each sightline leaves the solve's nodes, or its end if that is among them."""
        distance = distance_of(xyz)
        direction = xyz / np.maximum(distance, 1e-30)[:, None]
        inside = np.zeros(len(xyz))
        step = distance_of(self._system.xyz).max()
        for _ in range(_BISECTIONS):
            step /= 2
            inside += step * self._among_data(direction * (inside + step)[:, None])
        leaves = (inside < distance) & ~self._among_data(xyz)
        return np.where(leaves[:, None], direction * inside[:, None], xyz)

    def _along(self, xyz: Array, level: int, count: int) -> tuple[Array, Array]:
        """The mean, v and the samples at some positions, and the integrals of the packed values to there."""
        cells = self._sightlines(xyz, level)
        nodes = nodes_at(cells.xyz, cells.size)
        values, variance = self._on_nodes(nodes, cells.xyz, level, count)
        at_points = interpolation(xyz / cells.size, nodes) @ np.hstack(
            [values.mean, variance, values.samples]
        )
        packed = values.packed()
        sums = np.vstack([block_product(rows, packed) for rows in cells.matrix_in_pieces()])
        return at_points.astype(float), sums.astype(float)

    def _on_nodes(self, nodes: Array, xyz: Array, level: int, count: int) -> tuple[_Values, Array]:
        """The values at nodes of one level, and v as a column."""
        scales, state = self._system.scales, self._state
        covariance = MultiscaleCovariance(scales, self._system.nodes, nodes, level)
        variances = np.array(self._prior.log_variances)
        kept = variances * [scale.kept for scale in scales]
        levels = np.array([scale.level for scale in scales])
        # Beyond the solve's nodes, v takes the data to say nothing of the finest scales, and so is smooth.
        is_long = levels >= max(level, 1)
        long, short = list(variances * is_long), list(variances * ~is_long)
        left = explained = np.zeros(len(nodes))
        deviations = []
        for block, weights in enumerate(self._errors.node_weights):
            maps = covariance.times(weights, long)
            deviation = covariance.draws(long, self._errors.seed, columns_of(block)) - maps
            left = left + np.mean(deviation**2, axis=1) / len(self._errors.node_weights)
            explained = explained + np.mean(maps**2, axis=1) / len(self._errors.node_weights)
            deviation += covariance.draws(short, self._errors.seed, columns_of(block))
            deviations.append(deviation - covariance.times(weights, short))
        variance = variance_from_samples(left, explained, kept @ is_long) + kept @ ~is_long
        variance = with_subgrid(variance, kept.sum(), self._prior.subgrid_variance)
        log_median = self._prior.log_median(xyz) + covariance.times(state.node_weights, list(variances))[:, 0]
        if level == 0:
            known = (places := self._find(nodes)) >= 0
            variance[known] = state.variance[places[known]]
            log_median[known] = (state.log_density - state.variance / 2)[places[known]]
        mean = density_of(log_median + variance / 2)
        sampled_density = mean.copy()
        if level == 0:
            sampled_density[known] = state.sampled_density[places[known]]

        absent = levels < level
        unresolved = subgrid_noise(self._prior.subgrid_variance, self._system.spacing, mean**2)
        unresolved += mean**2 * np.float32(np.sum(absent * kept * self._prior.scales) * _CORRELATED_SHARE)
        samples: list[Array] = [np.empty((len(nodes), 0), np.float32)]
        for block, weights in enumerate(self._samples.node_weights if count else []):
            seed, columns = self._samples.seed, columns_of(block)
            deviation = covariance.draws(list(variances), seed, columns) - covariance.times(
                weights, list(variances)
            )
            if absent.any():
                deviation += np.sqrt(kept @ absent) * white_noise(nodes, seed, f"level {level}", columns)
            samples.append(density_of(log_median[:, None] + deviation))
        values = _Values(
            mean, sampled_density * np.hstack(deviations), unresolved, np.hstack(samples)[:, :count]
        )
        return values, variance[:, None]


def nodes_in_box(xyz: Array, spacing: float) -> float:
    """Those of the box around (M, 3) positions and the Sun."""
    return float(np.prod((xyz.max(axis=0, initial=0) - xyz.min(axis=0, initial=0)) / spacing + 2))


def evaluated_nodes(touched: float, solved: float) -> float:
    """About how many are evaluated for sightlines that have `touched` so many, after a solve on `solved`."""
    most = _most_nodes(solved)
    if touched <= most:
        return touched
    while touched > most:
        touched /= 8  # on the next level
    return touched + solved


def _most_nodes(solved: float) -> float:
    return max(MOST_NODES, 2 * solved)


def _relative_variance(variance: Array, prior_variance: float) -> Array:
    """That of ρ over its mean, from that of ln ρ.

    It is a log-normal's where the data say nothing. Where they limit sums of ρ, they cut off that long upper
    tail, and the linearised posterior's own value is the better one.
    """
    return variance + np.minimum(variance / prior_variance, 1) ** 2 * (np.expm1(variance) - variance)
