"""A map as VTK image data, which ParaView opens."""

import logging
from pathlib import Path

import numpy as np
from pyevtk.hl import imageToVTK

from dustmpi.maps import footprint
from dustmpi.maps.dustmap import DustMap
from dustmpi.runtime import limits
from dustmpi.units import MAG_PER_ATTENUATION

log = logging.getLogger(__name__)

_USUAL_VOXELS = 2**23
_MOST_VOXELS = 2**28  # the image is built in memory
# Each array's field, and the factor to its unit. A VTK file has no other place for units than these names.
_ARRAYS = {
    "density_mag_per_pc": ("mean", MAG_PER_ATTENUATION),
    "density_std_mag_per_pc": ("std", MAG_PER_ATTENUATION),
    "std_ratio": ("std_ratio", 1),
}


def write_vtk_image(dust: DustMap, path: Path, voxel: float | None) -> None:
    """Points in pc, round most of the stars. The `path` must end in .vti."""
    if voxel:
        lower, upper = footprint.frame(dust)
        limits.require(np.prod((upper - lower) / voxel + 1), _MOST_VOXELS, "voxels", "Raise --voxel.")
    voxel, axes = footprint.voxel_axes(dust, _USUAL_VOXELS, voxel=voxel)
    log.info("resampling the map round most of its stars, on voxels of %g pc", voxel)
    arrays = {
        name: np.asfortranarray(footprint.on_voxels(dust, field, axes) * np.float32(factor))
        for name, (field, factor) in _ARRAYS.items()
        if dust.sources.gives(field)
    }
    imageToVTK(str(path.with_suffix("")), tuple(axis[0] for axis in axes), (voxel,) * 3, pointData=arrays)
