"""The peaks of a map's mean density, in three dimensions."""

import numpy as np
from scipy import ndimage

from dustmpi.maps import footprint, resampling
from dustmpi.maps.dustmap import DustMap
from dustmpi.units import Array, distance_of

PROMINENCE = 2.0  # A peak stands alone if the density falls by this factor on every way to a higher one.

_VOXELS = 2**23
_RUNGS = 4  # thresholds for each factor of PROMINENCE
_LOWEST = 1e-3  # peak, as a share of the highest
_CLOSER_LOOK = np.array(list(np.ndindex(5, 5, 5))) / 3 - 2 / 3  # in voxels, round a peak


def density_peaks(dust: DustMap, distance_range: tuple[float, float] | None = None) -> Array:
    """Their (M, 3) positions in pc, where the data inform the map. With no range, where it is trusted too."""
    near, far = distance_range or (0, np.inf)
    voxel, axes = resampling.voxel_axes(dust, _VOXELS, far)
    density = np.nan_to_num(resampling.on_voxels(dust, "mean", axes))
    indices = _prominent(density)
    around = np.column_stack([axis[index] for axis, index in zip(axes, indices.T, strict=True)])[:, None]
    around = around + voxel * _CLOSER_LOOK
    peaks = around[np.arange(len(around)), np.nan_to_num(dust.sources.values("mean", around)).argmax(axis=1)]
    limits = dust.trust.toward(peaks) if dust.trust and not distance_range else far
    return peaks[
        (distance_of(peaks) > near) & (distance_of(peaks) <= limits) & ~footprint.grey_at(dust, peaks)
    ]


def _prominent(density: Array) -> Array:
    """The (M, 3) indices of the peaks that stand alone.

    Each is judged at the first of a ladder of thresholds that is PROMINENCE below it, and counts if it is the
    highest in its island there.
    """
    tops = np.argwhere((density == ndimage.maximum_filter(density, 3)) & (density > _LOWEST * density.max()))
    tops = tops[np.argsort(-density[tuple(tops.T)], kind="stable")]
    rungs = np.floor(_RUNGS * (np.log(density[tuple(tops.T)]) / np.log(PROMINENCE) - 1))
    stands = np.zeros(len(tops), bool)
    for rung in np.unique(rungs):
        islands = ndimage.label(density > PROMINENCE ** (rung / _RUNGS), np.ones((3, 3, 3)))[0]
        highest = np.unique(islands[tuple(tops.T)], return_index=True)[1]
        stands[highest[rungs[highest] == rung]] = True
    return tops[stands]
