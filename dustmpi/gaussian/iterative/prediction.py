"""Predictions from the weights that an iterative solve leaves on the cells."""

from collections.abc import Callable

import numpy as np

from dustmpi.gaussian.cells.protocol import DiscreteKind
from dustmpi.gaussian.iterative.variance import LocalVariance
from dustmpi.model.kernel import Kernel
from dustmpi.runtime import progress
from dustmpi.runtime.ranks import Team
from dustmpi.units import Array


class CellPredictor:
    """A `JointPredictor`, given Gᵀ weights on all the cells at `xyz`. The ranks share the positions."""

    def __init__(
        self,
        kernel: Kernel,
        kind: DiscreteKind,
        xyz: Array,
        weights: Array,
        local: Callable[[], LocalVariance],
        team: Team,
    ) -> None:
        """`local` is called only if variances are wanted."""
        self._kernel = kernel
        self._kind = kind
        self._xyz = xyz
        self._weights = weights
        self._local = local
        self._team = team

    def __call__(
        self, xyz: Array, integrated: tuple[bool, ...], *, variance: bool, columns: slice = slice(None)
    ) -> tuple[Array, Array]:
        team, mine = self._team, xyz[self._team.local_slice(len(xyz))]
        values, variances = [], np.zeros((len(integrated), len(xyz)))
        if variance:
            with progress.stage("standard deviations"):
                variances += self._local().of(xyz, integrated)
        for row, along_sightlines in enumerate(integrated):
            if along_sightlines:
                cells = self._kind.sightlines(self._kernel, mine)
                values.append(team.concatenate(cells.matrix @ self._density(cells.xyz, columns)))
                if variance:  # the local solves know no cells
                    variances[row] += team.concatenate(cells.quadrature_variance())
            else:
                values.append(team.concatenate(self._density(mine, columns)))
        return np.array(values), variances

    def _density(self, xyz: Array, columns: slice) -> Array:
        return self._kind.covariance_sums(self._kernel, self._xyz, self._weights[:, columns], xyz)
