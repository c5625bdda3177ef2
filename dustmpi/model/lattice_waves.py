"""A sum of plane waves at the nodes of a lattice, by FINUFFT's non-uniform Fourier transform."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from dustmpi.runtime.compiled import compiled, thread_count
from dustmpi.units import Array

_TOLERANCE = 1e-11  # of the transform, relative to the sum's rms
_KERNEL_WIDTH = 13  # nodes, of FINUFFT's spreading kernel at that tolerance
_ON_NODE = 1e-10  # spacings
# In the time that the plain sum takes for one position, a transform does this many nodes of the whole box.
_NODES_PER_POSITION = 40
_SET_UP_POSITIONS = 2000  # and its set-up takes as long as this many positions
_LONGEST = 2048  # nodes along an axis


@dataclass(frozen=True)
class RegularGrid:
    """Some nodes of a box-shaped lattice."""

    corner: Array  # pc
    spacing: Array  # pc, along each axis
    shape: Array
    indices: Array  # (M, 3), from the corner

    @classmethod
    def holding(cls, xyz: Array) -> Self | None:
        """The lattice that (M, 3) positions lie on, or None if they lie on none."""
        if len(xyz) <= _SET_UP_POSITIONS:
            return None
        corner, spacing, shape = np.empty(3), np.empty(3), np.empty(3, np.int64)
        indices = np.empty((len(xyz), 3), np.int32)
        found = _fit_lattice(xyz, corner, spacing, shape, indices)
        return cls(corner, spacing, shape, indices) if found else None

    def is_quicker_than(self, positions: int) -> bool:
        """Than the plain sum at so many."""
        nodes = math.prod(map(float, self.shape + np.array([_KERNEL_WIDTH, _KERNEL_WIDTH, 0])))
        return _SET_UP_POSITIONS + nodes / _NODES_PER_POSITION < positions

    def sum_waves(self, waves: Array, phases: Array) -> Array:
        """Σ cos 2π (wave · x + phase) at the nodes. `waves`, (3, W), are in turns per pc.

        Each plane across the shortest axis is a 2D transform of type 1: f(j, k) = Σ c exp i(j u + k v).
        One 3D transform would take three times as long, and four times the memory.
        """
        import finufft

        axes = across, *within = np.argsort(self.shape, kind="stable")
        phases = phases + (self.corner + self.shape // 2 * self.spacing) @ waves  # at the middle node
        turns = waves * self.spacing[:, None]
        turns -= np.rint(turns)  # a lattice cannot tell whole turns from none
        u, v = 2 * np.pi * turns[within]
        planes = np.arange(self.shape[across]) - self.shape[across] // 2
        box = finufft.nufft2d1(
            u,
            v,
            np.exp(2j * np.pi * (phases % 1 + np.outer(planes, turns[across]))),
            tuple(self.shape[within].tolist()),
            eps=_TOLERANCE,
            nthreads=thread_count(),
        )
        return box.real.reshape(self.shape[axes])[tuple(self.indices[:, axis] for axis in axes)]


@compiled
def _fit_lattice(xyz: Array, corner: Array, spacing: Array, shape: Array, indices: Array) -> bool:
    """Fill in the fields of a `RegularGrid`. The spacing is that of the two lowest planes on each axis."""
    for axis in range(3):
        low, high, step = np.inf, -np.inf, np.inf
        for value in xyz[:, axis]:
            low, high = min(low, value), max(high, value)
        for value in xyz[:, axis]:
            if value > low:
                step = min(step, value - low)
        if not (high - low) / step < _LONGEST:
            return False
        shape[axis] = round((high - low) / step) + 1
        corner[axis], spacing[axis] = low, (high - low) / (shape[axis] - 1) if high > low else 1.0
        for m in range(len(xyz)):
            place = (xyz[m, axis] - low) / spacing[axis]
            if not abs(place - np.rint(place)) <= _ON_NODE:
                return False
            indices[m, axis] = np.rint(place)
    return True
