"""How finely the stars around a place can tell the distance of its dust."""

import numpy as np

from dustmpi.linalg.nearest import nearest
from dustmpi.model import Measurements
from dustmpi.model.distance_errors import smear_of
from dustmpi.runtime import Shared
from dustmpi.units import Array, distance_of

_NEIGHBOURS = 3


def star_spacing(stars: Shared[Measurements], xyz: Array) -> Array:
    """At this rank's (M, 3) positions, in pc: the distance to the third nearest star. Collective.

    The error of the mean distance of three such stars is added in quadrature.
    """
    count = min(_NEIGHBOURS, len(stars))
    third = nearest(stars.own.xyz, xyz, count, stars.team)[:, -1]
    found = stars.values_at(third, np.column_stack([stars.own.xyz, smear_of(stars.own)]))
    return np.sqrt(distance_of(found[:, :3] - xyz) ** 2 + found[:, 3] ** 2 / count)
