"""What the stars around each star say of its attenuation, with no map."""

import numpy as np
from scipy.spatial import cKDTree

from dustmpi.gaussian.merging import similarity_space
from dustmpi.model.kernel import Kernel
from dustmpi.model.lognormal import UncertainStars
from dustmpi.runtime.compiled import thread_count
from dustmpi.runtime.shared import Shared
from dustmpi.units import Array

_NEIGHBOURS = 3  # the fewest whose median one outlier cannot move


def gaps_from_neighbours(kernel: Kernel, stars: Shared[UncertainStars]) -> Array:
    """Each of this rank's attenuations, less the median of its neighbours'. Collective."""
    own, join = similarity_space(kernel, stars.own.xyz), stars.team.concatenate
    if len(stars) <= _NEIGHBOURS:
        return np.full(len(own), np.inf)
    search = cKDTree(join(own), balanced_tree=False)
    near = search.query(own, range(2, _NEIGHBOURS + 2), workers=thread_count())[1]
    return stars.own.excess - np.median(join(stars.own.excess)[near], axis=1)
