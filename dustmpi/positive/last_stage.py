"""The steps of the last stage, which a subdomain and a reference solve both take."""

import numpy as np

from dustmpi.positive import gauss_newton
from dustmpi.positive.linearised import ERROR_BLOCKS, FINE_MISFIT, OWN_SEED
from dustmpi.positive.samples import linear_samples
from dustmpi.positive.stage import Stage
from dustmpi.positive.state import node_records
from dustmpi.positive.variance import VarianceEstimator
from dustmpi.runtime import progress
from dustmpi.units import Array

# Stop updating v when that moves ln d by under this many σ. Other samples alone would move it half as far.
_SETTLED = 0.2
_MOST_VARIANCE_ROUNDS = 5


def settle(stage: Stage, *, has_start: bool) -> None:
    """Step, reweigh the stars and sample, until v and the outliers can be held. Collective."""
    variance = VarianceEstimator(stage)
    if not has_start:
        gauss_newton.temper(stage)
        gauss_newton.advance(stage, 3, trust_neighbours=True)
    variance.update(blocks=1)
    for _ in range(_MOST_VARIANCE_ROUNDS):
        size = gauss_newton.advance(stage, 2)
        if max(variance.update(ERROR_BLOCKS), size / 2) < _SETTLED:  # the next step would be half as long
            break


def error_records(stage: Stage) -> list[Array]:
    """For each block of the samples about the finished map, the records of their w = d Gᵀ α. Collective."""
    stage.linearise(trace=False)
    with progress.stage("errors"):
        starts = enumerate(np.swapaxes(stage.sample_weights, 0, 1))
        weights = (linear_samples(stage, OWN_SEED, block, start, FINE_MISFIT)[2] for block, start in starts)
        return [node_records(stage.lattice, weights=each) for each in weights]
