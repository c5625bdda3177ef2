"""Index arithmetic for arrays that are worked on a piece at a time."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from dustmpi.units import Array

Region = tuple[slice, ...]  # a box of an array
Selection = tuple[Array, ...]  # rising indices along each axis; it holds every combination of them


def shape_of(selection: Selection) -> tuple[int, ...]:
    return tuple(map(len, selection))


def selected(region: Region) -> Selection:
    return tuple(np.arange(axis.start, axis.stop) for axis in region)


def pieces(shape: tuple[int, ...], most: int) -> Iterator[Region]:
    """Compact regions of at most `most` entries that tile an array."""
    if not math.prod(shape):
        return
    parts = [1] * len(shape)
    while math.prod(sides := [-(-n // p) for n, p in zip(shape, parts, strict=True)]) > most:
        parts[sides.index(max(sides))] += 1
    cuts = [
        [slice(n * i // p, n * (i + 1) // p) for i in range(p)] for n, p in zip(shape, parts, strict=True)
    ]
    yield from itertools.product(*cuts)


def narrowed(selection: Selection, region: Region) -> Selection:
    """The indices in a region of the selection itself."""
    return tuple(indices[axis] for indices, axis in zip(selection, region, strict=True))


def overlap(selection: Selection, block: Region) -> Region:
    """The region of the selection whose indices lie in a block of the whole array."""
    pairs = zip(selection, block, strict=True)
    return tuple(
        slice(*map(int, np.searchsorted(indices, [axis.start, axis.stop]))) for indices, axis in pairs
    )


def index_into(block: Region, selection: Selection) -> tuple[Any, ...]:
    """The NumPy index of a selection within a block that holds it. Slices, where they do, are faster."""
    inside = [indices - axis.start for indices, axis in zip(selection, block, strict=True)]
    if all(indices[-1] - indices[0] == len(indices) - 1 for indices in inside):
        return tuple(slice(indices[0], indices[-1] + 1) for indices in inside)
    return np.ix_(*inside)
