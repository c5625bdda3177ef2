"""A sum of plane waves at the nodes of a lattice, by a non-uniform Fourier transform.

Along x and y, each wave is shared among a few regular frequencies, with the bell of Barnett, Magland and
af Klinteberg (2019). Those transform together, and dividing by the bell's own transform undoes the sharing.
The result is the plain sum to about 1e-11 of its rms.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.fft

from dustmpi.runtime.compiled import compiled, thread_count
from dustmpi.runtime.lanes import LANES, exactly, load, store
from dustmpi.units import Array

_WIDTH = 13  # regular frequencies that a wave is shared among, along each axis
_SHARPNESS = 2.3 * _WIDTH  # of the bell, for twice as many frequencies as nodes
_PLANES_AT_ONCE = LANES // 2  # along z
_WHOLE = exactly(LANES)
_ON_NODE = 1e-10  # spacings
# In the time that the plain sum takes for one position, a transform does this many nodes of the whole box.
_NODES_PER_POSITION = 40
_SET_UP_POSITIONS = 2000  # and its set-up takes as long as this many positions
_LONGEST = 2048  # nodes along an axis


@dataclass(frozen=True)
class Lattice:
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
        nodes = math.prod(map(float, self.shape + np.array([_WIDTH, _WIDTH, 0])))
        return _SET_UP_POSITIONS + nodes / _NODES_PER_POSITION < positions

    def sum_waves(self, waves: Array, phases: Array) -> Array:
        """Σ cos 2π (wave · x + phase) at the nodes. `waves`, (3, W), are in turns per pc."""
        steps = [np.arange(count) - count // 2 for count in self.shape]  # from the middle node
        phases = phases + (self.corner + self.shape // 2 * self.spacing) @ waves
        turns = waves * self.spacing[:, None]
        turns -= np.rint(turns)  # a lattice cannot tell whole turns from none
        sign = np.where(turns[0] < 0, -1, 1)  # nor a cosine from its mirror image, which halves the work
        order = np.argsort(sign * turns[0])  # for the cache
        turns, phases = (sign * turns)[:, order], (sign * phases % 1)[order]

        periods = [scipy.fft.next_fast_len(2 * int(count)) for count in self.shape[:2]]
        shares = [_shares(along * period) for along, period in zip(turns, periods, strict=False)]
        x_frequencies = np.arange(shares[0][0].min(), shares[0][0].max() + _WIDTH)
        angles = 2 * np.pi * np.outer(steps[0], x_frequencies) / periods[0]
        along_x = (
            np.hstack([np.cos(angles), -np.sin(angles)]) / _bell_transform(steps[0] / periods[0])[:, None]
        )
        along_y = periods[1] / _bell_transform(steps[1] / periods[1])

        phasors, z_steps = np.exp(2j * np.pi * np.array([phases + steps[2][0] * turns[2], turns[2]]))
        firsts = (shares[0][0] - x_frequencies[0]) * (periods[1] + _WIDTH) + shares[1][0] % periods[1]
        box = np.empty((-(-self.shape[2] // _PLANES_AT_ONCE), *self.shape[:2], _PLANES_AT_ONCE))
        for slab in box:
            spectrum = np.zeros((len(x_frequencies), periods[1] + _WIDTH, _PLANES_AT_ONCE), complex)
            _spread(firsts, shares[0][1], shares[1][1], phasors, z_steps, spectrum.view(float))
            for beyond in range(periods[1], spectrum.shape[1]):
                spectrum[:, beyond % periods[1]] += spectrum[:, beyond]
            rows = scipy.fft.ifft(spectrum[:, : periods[1]], axis=1, overwrite_x=True, workers=thread_count())
            rows = rows[:, steps[1]] * along_y[:, None]
            values = along_x @ np.concatenate([rows.real, rows.imag]).reshape(2 * len(rows), -1)
            slab[:] = values.reshape(slab.shape)
        return _at_nodes(box, self.indices)


def _bell(distance: Array) -> Array:
    return np.exp(_SHARPNESS * (np.sqrt(np.maximum(1 - (2 * distance / _WIDTH) ** 2, 0)) - 1))


def _bell_transform(turns: Array) -> Array:
    distances = np.arange(-_WIDTH, _WIDTH + 1) / 2  # the trapezoid rule is exact to rounding for such a bell
    return np.cos(2 * np.pi * np.outer(turns, distances)) @ _bell(distances) / 2


def _shares(frequencies: Array) -> tuple[Array, Array]:
    """The first of the whole frequencies near each, and their shares of it."""
    first = np.ceil(frequencies - _WIDTH / 2).astype(np.int64)
    return first, _bell((first - frequencies)[:, None] + np.arange(_WIDTH))


@compiled
def _spread(
    firsts: Array, x_shares: Array, y_shares: Array, phasors: Array, steps: Array, spectrum: Array
) -> None:
    """Add the waves to the `spectrum` of some planes, as pairs of real and imaginary parts.

    A wave's phasor is multiplied by its step from each plane to the next, and is left at the one after these.
    """
    values, row = np.empty(LANES), spectrum.shape[1]
    for wave in range(len(firsts)):
        for plane in range(_PLANES_AT_ONCE):
            values[2 * plane], values[2 * plane + 1] = phasors[wave].real, phasors[wave].imag
            phasors[wave] *= steps[wave]
        planes = load(values, 0, _WHOLE)
        for i in range(_WIDTH):
            shared = x_shares[wave, i] * planes
            for j in range(_WIDTH):
                at = (firsts[wave] + i * row + j) * LANES
                store(spectrum, at, _WHOLE, load(spectrum, at, _WHOLE) + y_shares[wave, j] * shared)


@compiled
def _at_nodes(box: Array, indices: Array) -> Array:
    values = np.empty(len(indices))
    for m in range(len(indices)):
        slab, plane = divmod(indices[m, 2], _PLANES_AT_ONCE)
        values[m] = box[slab, indices[m, 0], indices[m, 1], plane]
    return values


@compiled
def _fit_lattice(xyz: Array, corner: Array, spacing: Array, shape: Array, indices: Array) -> bool:
    """Fill in the fields of a `Lattice`. The spacing is taken from the two lowest planes along each axis."""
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
