"""From positions as users give them to (..., 3) heliocentric Galactic coordinates in pc."""

from typing import Any

import numpy as np

from dustmpi.catalog.arrays import as_floats
from dustmpi.catalog.points import is_position_table, table_positions
from dustmpi.errors import DustError
from dustmpi.units import Array, to_cartesian


def from_skycoord(coords: Any) -> Array:
    """From a SkyCoord, or an astropy frame with data. A distance below zero gives NaN."""
    from dustmpi.catalog.coordinates import galactic_xyz

    if not hasattr(coords, "transform_to"):
        raise DustError(
            f"query takes a SkyCoord, not {type(coords).__name__}. For numbers, use query_gal, query_equ "
            "or query_xyz."
        )
    if not coords.has_data:
        raise DustError("this frame holds no positions. Give a SkyCoord.")
    xyz, has_distances = galactic_xyz(coords)
    if not has_distances:
        raise DustError(
            "a 3D map needs distances. Give them as in SkyCoord(..., distance=300 * u.pc). "
            "The map's own steps are in dust.distances."
        )
    return xyz


def from_angles(longitude: Any, latitude: Any, distance: Any, frame: str) -> Array:
    """From Quantities, or plain degrees and kpc. A distance below zero gives NaN."""
    longitude = in_unit(longitude, "deg", "longitude")
    latitude = in_unit(latitude, "deg", "latitude")
    distance = 1000 * in_unit(distance, "kpc", "distance")
    if (np.abs(latitude) > 90).any():
        raise DustError("a latitude is beyond ±90°. Give the longitude first.")
    try:
        xyz = to_cartesian(longitude, latitude, np.where(distance < 0, np.nan, distance))
    except ValueError:
        shapes = f"{longitude.shape}, {latitude.shape} and {distance.shape}"
        raise DustError(f"the coordinates have shapes {shapes}, which do not broadcast together.") from None
    if frame == "galactic":
        return xyz
    if frame not in ("icrs", "fk5", "fk4", "fk4noeterms"):
        raise DustError(f"frame must be icrs, fk5, fk4 or fk4noeterms; not {frame!r}.")

    from astropy.coordinates import CartesianRepresentation, SkyCoord

    return from_skycoord(SkyCoord(CartesianRepresentation(xyz, unit="pc", xyz_axis=-1), frame=frame))


def from_direction(l: Any, b: Any) -> Array:
    """The unit vector of one Galactic direction, from Quantities or plain degrees."""
    direction = from_angles(l, b, 1e-3, "galactic")
    if direction.shape != (3,) or not np.isfinite(direction).all():
        raise DustError(f"a sightline takes one finite l and one b, in degrees; not {l!r} and {b!r}.")
    return direction


def from_xyz(xyz: Any) -> Array:
    """From plain pc, a Quantity, a table, a SkyCoord, or a Galactic representation of one."""
    if hasattr(xyz, "transform_to"):
        return from_skycoord(xyz)
    if is_position_table(xyz):
        return table_positions(xyz)
    if hasattr(xyz, "to_cartesian"):
        xyz = xyz.to_cartesian().get_xyz(xyz_axis=-1)
    positions = in_unit(xyz, "pc", "xyz")
    if positions.shape[-1:] != (3,):
        raise DustError(f"xyz must have x, y and z along its last axis, but its shape is {positions.shape}.")
    return positions


def in_unit(values: Any, unit: str, name: str) -> Array:
    """Plain numbers are taken to be in that unit already."""
    try:
        return as_floats(values, unit)
    except (TypeError, ValueError):
        raise DustError(f"{name} must be numbers in {unit}, or a Quantity that converts to it.") from None
