"""What is to be computed: how fine the cells must be. No timing enters here."""

import math

import numpy as np

from dustmpi.cells.protocol import CellKind
from dustmpi.model.kernel import Kernel
from dustmpi.units import Array, distance_of

_COARSEST = 1 / 3  # of the kernel's finest scale: cells beyond this spoil any map


def cell_size_for(cells: type[CellKind], kernel: Kernel, star_sample: Array) -> float:
    """A round size, in pc, that resolves both the kernel and a typical sightline."""
    size = min(kernel.finest_scale, float(np.median(distance_of(star_sample)))) / cells.cells_per_scale
    digit = 10.0 ** (math.floor(math.log10(size)) - 1)
    return float(f"{math.floor(size / digit + 1e-9) * digit:.2g}")


def too_coarse(cells: CellKind, kernel: Kernel) -> bool:
    return cells.size > _COARSEST * kernel.finest_scale
