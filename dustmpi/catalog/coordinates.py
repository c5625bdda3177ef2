"""astropy's coordinates → heliocentric Galactic ones. Importing this module takes 0.3 s."""

from typing import Any

import numpy as np
from astropy.coordinates import CartesianRepresentation, Galactic, SkyCoord, UnitSphericalRepresentation

from dustmpi.units import Array


def galactic_xyz(coordinates: Any) -> tuple[Array, bool]:
    """The (..., 3) positions of a SkyCoord, or of a frame with data, and whether it has distances.

    With distances they are in pc, and without they are unit vectors. They are NaN where a value is masked
    or a distance is negative. Velocities are ignored.
    """
    frame = coordinates.frame if isinstance(coordinates, SkyCoord) else coordinates
    data = frame.data.without_differentials()
    cartesian = data.to_cartesian()
    has_distances = cartesian.x.unit.is_equivalent("pc")
    xyz = cartesian.get_xyz(xyz_axis=-1)
    if hasattr(xyz, "filled"):
        xyz = xyz.filled(np.nan * xyz.unit)
    if hasattr(data, "distance"):
        xyz = np.where(np.asarray(data.distance)[..., None] < 0, np.nan, xyz)
    if has_distances and isinstance(frame, Galactic):
        return xyz.to_value("pc"), True
    data = CartesianRepresentation(xyz, xyz_axis=-1)
    if not has_distances:
        data = data.represent_as(UnitSphericalRepresentation)
    xyz = SkyCoord(frame.realize_frame(data)).transform_to(Galactic()).cartesian.get_xyz(xyz_axis=-1)
    return xyz.to_value("pc" if has_distances else ""), has_distances


def converted(values: dict[str, Array], frame: str) -> dict[str, Array]:
    """From a `Heading.frame`: x, y and z to Galactic ones, or else ra and dec to ICRS."""
    keywords = dict(zip(("frame", "equinox"), frame.split(), strict=False))
    if "x" in values:
        points = SkyCoord(*map(values.get, "xyz"), unit="pc", representation_type="cartesian", **keywords)
        return dict(zip("xyz", galactic_xyz(points)[0].T, strict=True))
    icrs = SkyCoord(values["ra"], values["dec"], unit="deg", **keywords).icrs
    return {"ra": icrs.ra.deg, "dec": icrs.dec.deg}
