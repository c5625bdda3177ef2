"""A map as VTK image data, which ParaView opens.

The arrays are in base64. PyEVTK appends them as raw bytes, which some builds of ParaView cannot parse.
"""

import logging
from base64 import b64encode
from pathlib import Path
from xml.etree.ElementTree import Element, ElementTree, SubElement

import numpy as np

from dustmpi.maps import footprint, resampling
from dustmpi.maps.dustmap import DustMap
from dustmpi.runtime import limits
from dustmpi.units import MAG_PER_ATTENUATION

log = logging.getLogger(__name__)

_USUAL_VOXELS = 2**22
_MOST_VOXELS = 2**26  # the image is built in memory
# Each array's field, and the factor to its unit. A VTK file has no other place for units than these names.
_ARRAYS = {
    "density_mag_per_pc": ("mean", MAG_PER_ATTENUATION),
    "density_std_mag_per_pc": ("std", MAG_PER_ATTENUATION),
    "std_ratio": ("std_ratio", 1),
}


def write_vtk_image(dust: DustMap, path: Path, voxel: float | None, far: float) -> None:
    """Points in pc, round most of the stars and within `far` pc along each axis."""
    if voxel:
        lower, upper = np.clip(footprint.frame(dust), -far, far)
        limits.require(np.prod((upper - lower) / voxel + 1), _MOST_VOXELS, "voxels", "Raise --voxel.")
    voxel, axes = resampling.voxel_axes(dust, _USUAL_VOXELS, far, voxel)
    log.info("resampling the map round most of its stars, on voxels of %g pc", voxel)
    extent = " ".join(f"0 {len(axis) - 1}" for axis in axes)
    root = Element(
        "VTKFile", type="ImageData", version="1.0", byte_order="LittleEndian", header_type="UInt64"
    )
    origin, spacing = " ".join(str(float(axis[0])) for axis in axes), f"{voxel} {voxel} {voxel}"
    image = SubElement(root, "ImageData", WholeExtent=extent, Origin=origin, Spacing=spacing)
    points = SubElement(SubElement(image, "Piece", Extent=extent), "PointData", Scalars=next(iter(_ARRAYS)))
    for name, (field, factor) in _ARRAYS.items():
        if dust.sources.gives(field):
            data = (factor * resampling.on_voxels(dust, field, axes)).astype("<f4").tobytes("F")
            array = SubElement(points, "DataArray", type="Float32", Name=name, format="binary")
            array.text = b64encode(len(data).to_bytes(8, "little") + data).decode()
    ElementTree(root).write(path, xml_declaration=True)
