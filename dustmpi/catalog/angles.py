"""Sines and cosines from a table, as NumPy's own take longer than reading the angles does.

They are good to 2e-16. Sums and products round alike on every processor, so these do too.
"""

import math

import numpy as np

from dustmpi.units import Array

_STEPS = 32  # in a degree. The series for the rest of an angle then need two terms.
_SINES = np.array([math.sin(math.radians(step / _STEPS)) for step in range(90 * _STEPS + 1)])
_SINES = np.concatenate([_SINES, _SINES[-2:0:-1], -_SINES, -_SINES[-2:0:-1]])
# From −360° to 360°, as e^(iθ)
_TURNS = np.resize(np.roll(_SINES, -90 * _STEPS) + 1j * _SINES, 720 * _STEPS + 1)


def cos_and_sin(degrees: Array) -> tuple[Array, Array]:
    """Of angles from −360° to 360°, or NaN."""
    rest: Array = degrees * _STEPS
    steps = np.rint(rest)
    rest -= steps
    rest *= math.radians(1 / _STEPS)
    with np.errstate(invalid="ignore"):  # NaN takes any entry
        near = _TURNS.take(steps.astype(np.intp) + 360 * _STEPS, mode="clip")
    square = rest * rest
    cos_less_one, sin = square * (square / 24 - 0.5), rest - rest * square * (1 / 6)
    cosines = near.real + (near.real * cos_less_one - near.imag * sin)
    sines = near.imag + (near.imag * cos_less_one + near.real * sin)
    return cosines, sines
