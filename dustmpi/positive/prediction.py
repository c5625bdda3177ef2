"""The fields of a positive map at any position: values at lattice nodes, interpolated and integrated.

A box around a deep or narrow field can hold thousands of times the nodes that the solve had. Where the data
are not, such a box is evaluated on a coarser level of the lattice, without the scales that it cannot hold.
"""

from dataclasses import dataclass

import numpy as np

from dustmpi.lattice.lattice import Lattice, nodes_in_box
from dustmpi.lattice.rays import Rays
from dustmpi.linalg.matrices import block_product
from dustmpi.model.likelihood import SUBGRID_SHARE
from dustmpi.model.white_noise import white_noise
from dustmpi.planning import Workload
from dustmpi.positive.covariance import MultiscaleCovariance
from dustmpi.positive.gauss_newton import GaussNewton
from dustmpi.positive.linearised import columns_of, density_of
from dustmpi.positive.noise import missed_variance
from dustmpi.positive.variance import relative_variance, variance_from_samples, with_subgrid
from dustmpi.run.subdomain import Fields
from dustmpi.runtime.petsc import PetscScope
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


class Predictor:
    """Collective: every rank gives the same positions, and gets the same values."""

    def __init__(self, solver: GaussNewton, errors: Samples, samples: Samples, workload: Workload) -> None:
        self._system = solver.system
        self._lattice = solver.system.lattice
        self._prior = solver.model.prior
        self._prior_variance = solver.prior_variance
        self._state = solver.state
        self._errors = errors
        self._samples = samples
        self._workload = workload

    def fields(self, xyz: Array, *, samples: bool) -> Fields:
        team = self._system.team
        count = self._workload.samples * samples
        level = team.on_root(lambda: self._level_for(xyz))
        order: Array = np.arange(len(xyz))
        if team.size > 1:  # each takes a wedge about the Sun, so that their sightlines share few nodes
            order = np.argsort(np.arctan2(xyz[:, 1], xyz[:, 0]), kind="stable")
        mine = self._evaluate(xyz[order[team.local_slice(len(xyz))]], level, count)
        at_points, integrals = np.empty((2, len(xyz), 2 + count))
        at_points[order], integrals[order] = map(team.concatenate, mine)

        mean, variance = at_points[:, :2].T
        fields = {
            "mean": mean,
            "median": mean * np.exp(-variance / 2),
            "extinction": MAG_PER_ATTENUATION * integrals[:, 0],
        }
        if self._workload.std:
            fields["std"] = mean * np.sqrt(relative_variance(variance, self._prior_variance))
            fields["log_std"] = np.sqrt(variance)
            fields["std_ratio"] = np.sqrt(variance / self._prior_variance)
            fields["extinction_std"] = MAG_PER_ATTENUATION * np.sqrt(integrals[:, 1])
        if count:
            fields["samples"] = at_points[:, 2:].T
            fields["extinction_samples"] = MAG_PER_ATTENUATION * integrals[:, 2:].T
        return fields

    def _level_for(self, xyz: Array) -> int:
        """The finest on which the sightlines to those positions that lie beyond the data touch few nodes."""
        spacing = self._lattice.spacing
        most = _most_nodes(len(self._lattice))
        if nodes_in_box(xyz, spacing) <= most or not len(beyond := xyz[~self._lattice.reaches(xyz)]):
            return 0
        level = max(0, int(np.log2(distance_of(beyond).max() / spacing / _COARSEST_RAY)))
        while level and 8 * len(Rays(beyond, spacing * 2**level).lattice) <= most:
            level -= 1
        return level

    def _evaluate(self, xyz: Array, level: int, count: int) -> tuple[Array, Array]:
        """At this rank's positions: d, v and samples. Integrated: the mean, its variance and samples."""
        exits = self._leaving_data(xyz) if level else xyz
        at_points, sums = self._along(exits, 0, count)
        if level:  # the rest of the way is a positive addition, so the extinction cannot fall
            beyond = np.flatnonzero((exits != xyz).any(axis=1))
            at_far_points, far_sums = self._along(np.vstack([xyz[beyond], exits[beyond]]), level, count)
            at_points[beyond] = at_far_points[: len(beyond)]
            sums[beyond] += far_sums[: len(beyond)] - far_sums[len(beyond) :]
        mean, unsampled, samples, deviations = np.split(sums, [1, 2, 2 + count], axis=1)
        variance = unsampled.clip(0) + np.mean(deviations**2, axis=1, keepdims=True)
        return at_points, np.hstack([mean, variance, samples])

    def _along(self, xyz: Array, level: int, count: int) -> tuple[Array, Array]:
        """d, v and the samples at some positions, and the integrals to there of what `_on_nodes` gives."""
        rays = Rays(xyz, self._lattice.spacing * 2**level)
        with PetscScope(self._system.team) as scope:
            values, variance = self._on_nodes(scope, rays.lattice, level, count)
        at_points = rays.lattice.interpolation(xyz) @ np.column_stack(
            [values[:, 0], variance, values[:, 2 : 2 + count]]
        )
        sums = np.vstack([block_product(rows, values) for rows in rays.matrix_in_pieces()])
        return at_points.astype(float), sums.astype(float)

    def _leaving_data(self, xyz: Array) -> Array:
        """Where each sightline leaves the solve's nodes, or its end if that is among them."""
        distance = distance_of(xyz)
        direction = xyz / np.maximum(distance, 1e-30)[:, None]
        inside = np.zeros(len(xyz))
        step = max(self._system.team.allgather(distance_of(self._lattice.xyz).max(initial=0)))
        for _ in range(_BISECTIONS):
            step /= 2
            inside += step * self._lattice.reaches(direction * (inside + step)[:, None])
        leaves = (inside < distance) & ~self._lattice.reaches(xyz)
        return np.where(leaves[:, None], direction * inside[:, None], xyz)

    def _on_nodes(self, scope: PetscScope, nodes: Lattice, level: int, count: int) -> tuple[Array, Array]:
        """Values at this rank's `nodes`, of one level, and v there.

        The columns are d; what integrates to the variance of the attenuation that no sample holds; `count`
        samples of ρ; and d times each deviation of ln ρ from which the errors come.
        """
        scales, state = self._system.scales, self._state
        covariance = MultiscaleCovariance(scope, scales, self._system.levels, nodes, level)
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
        log_median = (
            self._prior.log_median(nodes.xyz) + covariance.times(state.node_weights, list(variances))[:, 0]
        )
        if level == 0:
            known = self._lattice.numbers(nodes.keys) >= 0
            solved = np.column_stack(
                [state.variance, state.log_density - state.variance / 2, state.sampled_density]
            )
            solved = self._lattice.borrow(scope, nodes.keys[known]).fetch(solved)
            variance[known], log_median[known] = solved[:, :2].T
        mean = density_of(log_median + variance / 2)
        sampled_density = mean.copy()
        if level == 0:
            sampled_density[known] = solved[:, 2:]

        absent = levels < level
        unsampled = SUBGRID_SHARE * missed_variance(
            self._prior.subgrid_variance, self._lattice.spacing, mean**2
        )
        unsampled += mean**2 * np.float32(np.sum(absent * kept * self._prior.scales) * _CORRELATED_SHARE)
        samples: list[Array] = [np.empty((len(nodes), 0), np.float32)]
        for block, weights in enumerate(self._samples.node_weights if count else []):
            seed, columns = self._samples.seed, columns_of(block)
            deviation = covariance.draws(list(variances), seed, columns) - covariance.times(
                weights, list(variances)
            )
            if absent.any():
                deviation += np.sqrt(kept @ absent) * white_noise(nodes.keys, seed, f"level {level}", columns)
            samples.append(density_of(log_median[:, None] + deviation))
        deviations = [sampled_density * deviation for deviation in deviations]
        return np.hstack([mean, unsampled, np.hstack(samples)[:, :count], *deviations]), variance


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
