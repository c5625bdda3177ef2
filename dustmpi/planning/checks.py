"""The stars at which a map keeps the solver's own values, to show what interpolation costs."""

import numpy as np

from dustmpi.domain.targets import Targets, Voxels
from dustmpi.planning.survey import SAMPLED, fair_sample
from dustmpi.units import Array

_FEWEST_COVERED = 20


def stars_covered(stars: Array, targets: Targets) -> Array:
    """A sample of the stars; with a grid and no sky grid, of those in it, or failing that of its volume."""
    sample, grid = fair_sample(stars, SAMPLED), targets.find(Voxels)
    if grid is None or any(target.integrated for target in targets):
        return sample
    lower = np.array(grid.first) - grid.voxel / 2
    upper = lower + grid.voxel * np.array(grid.shape)
    inside = sample[np.all((sample > lower) & (sample < upper), axis=1)]
    if len(inside) >= min(_FEWEST_COVERED, len(sample)):
        return inside
    return np.random.default_rng(0).uniform(lower, upper, (SAMPLED, 3))
