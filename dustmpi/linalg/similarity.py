"""Which stars have extinctions that are alike under the prior, and an order that keeps those together."""

import numpy as np

from dustmpi.linalg.bisection import bisection_order
from dustmpi.model import Kernel
from dustmpi.runtime import ALONE, Team
from dustmpi.runtime.compiled import compiled
from dustmpi.units import Array, distance_of

# Across the line of sight, extinction changes faster than along it, as all the dust in front changes too.
# At distance r, the squares of the two rates are in the ratio 1 + ACROSS × r / λ.
ACROSS = 3.0


def similarity_space(kernel: Kernel, xyz: Array) -> Array:
    """(N, 4) coordinates in which stars are close if their extinctions are alike under the prior."""
    return _similarity_space(np.ascontiguousarray(xyz, float), kernel.scale_length, np.empty((len(xyz), 4)))


def similarity_order(kernel: Kernel, xyz: Array, team: Team = ALONE) -> Array:
    """The bisection order in that space. Collective, if a `team` is to share the work."""
    space = np.empty((len(xyz), 4), np.float32)
    return bisection_order(
        _similarity_space(np.ascontiguousarray(xyz, float), kernel.scale_length, space), team
    )


@compiled
def _similarity_space(xyz: Array, scale_length: float, out: Array) -> Array:
    for n in range(len(xyz)):
        distance = max(np.sqrt(xyz[n, 0] ** 2 + xyz[n, 1] ** 2 + xyz[n, 2] ** 2), 1e-100)
        for axis in range(3):
            out[n, axis] = xyz[n, axis] / distance
        # ∫ dr / (r √(1 + stretch)), so that a step in distance compares with one in direction as said above.
        stretch = ACROSS * distance / scale_length
        out[n, 3] = np.log(stretch / (np.sqrt(1 + stretch) + 1) ** 2)
    return out


def typical_kernel(xyz: Array) -> Kernel:
    """One by which to judge similarity while λ is not known."""
    return Kernel(float(np.median(distance_of(xyz))) / 4, 1.0)
