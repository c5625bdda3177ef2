"""Measured values → usable stars: their positions, and the count of the rows dropped for each reason."""

import math
from typing import Any

import numpy as np

from dustmpi.catalog.angles import cos_and_sin
from dustmpi.catalog.options import CatalogOptions
from dustmpi.catalog.sources import DISTANCES
from dustmpi.units import Array, to_galactic

Values = dict[str, Array]  # by role, in the standard units
Selection = tuple[dict[str, Array], dict[str, int]]  # the rows kept, by field; and those dropped, by reason

DISTANCE_PER_MAG = math.log(10) / 5  # the relative error of a distance, for each magnitude of its modulus'

# The rows are the ICRS axes in Galactic coordinates, as astropy has them; importing its frames takes 0.3 s.
_ICRS_AXES = np.array(
    [
        [-0.05487565771259163, 0.4941094371927268, -0.8676661375596576],
        [-0.8734370519556159, -0.4448297212232952, -0.19807633727300053],
        [-0.48383507361671546, 0.7469821839866676, 0.4559838136873016],
    ]
)


def modulus_to_distance(modulus: Any) -> Any:
    return 10 ** (1 + modulus / 5)


def cartesian(values: Values, distance: Array) -> Array:
    """(N, 3) heliocentric Galactic positions, from l and b or from ra and dec."""
    (cos_l, sin_l), (cos_b, sin_b) = map(cos_and_sin, _direction(values))
    xyz, in_plane = np.empty((len(cos_l), 3)), distance * cos_b
    for axis, factors in enumerate([(in_plane, cos_l), (in_plane, sin_l), (distance, sin_b)]):
        np.multiply(*factors, out=xyz[:, axis])
    return xyz if "l" in values else np.einsum("ni,ij->nj", xyz, _ICRS_AXES)


def all_positions(values: Values) -> Selection:
    """`xyz` in pc for every row, with NaN in those that lack a value or have a negative distance.

    With no distances, those are unit vectors. If they have errors, `relative_error` is that of each.
    """
    if "x" in values:
        xyz = np.column_stack([values[axis] for axis in "xyz"])
        return {"xyz": np.where(np.isnan(xyz).any(axis=1, keepdims=True), np.nan, xyz)}, {}
    role = next((role for role in DISTANCES if role in values), None)
    distance = _distance(values, zero_point=0) if role else np.ones(1)
    distance = np.where((distance >= 0) & ~_lacks_direction(values), distance, np.nan)
    found = {"xyz": cartesian(values, distance)}
    if role and (spread := values.get(f"{role}_error")) is not None:
        error = _distance_error(role, np.where(spread >= 0, spread, np.nan), distance)
        found["relative_error"] = error / distance.clip(1e-30)
    return found, {}


def usable_stars(values: Values, options: CatalogOptions, factor: float = 1.0) -> Selection:
    """The array fields of a `Catalog`. Each row left out is counted under its first fault.

    The `factor` takes the extinctions to the map's band.
    """
    role = next(role for role in DISTANCES if role in values)
    kind = role.replace("_", " ")
    distance = _distance(values, options.parallax_zero_point)
    extinction, error = _extinction(values, options)
    if factor != 1:
        extinction, error = factor * extinction, factor * error
    stars = {"xyz": cartesian(values, distance), "extinction": extinction, "extinction_error": error}
    faults = {
        "missing position": _lacks_direction(values),
        f"missing {kind}": np.isnan(values[role]),
        f"{kind} ≤ 0": ~(distance > 0),
        "missing extinction": np.isnan(extinction),
        "missing extinction error": np.isnan(error),
        "extinction error ≤ 0": error <= 0,
    }
    if (spread := values.get(f"{role}_error")) is not None:
        # An error of 0 is a distance known to better than the last digit printed.
        faults |= {f"missing {kind} error": np.isnan(spread), f"{kind} error < 0": spread < 0}
        stars["distance_error"] = _distance_error(role, spread, distance)
    keep = np.ones(len(distance), bool)
    dropped = {}
    for reason, fails in (faults | _cuts(stars, values, distance, options)).items():
        dropped[reason] = int(np.count_nonzero(fails & keep))
        if dropped[reason]:
            keep &= ~fails
    row = np.flatnonzero(keep)
    if len(row) < len(keep):
        stars = {name: array.take(row, axis=0) for name, array in stars.items()}
    return stars | {"row": row}, dropped


def _cuts(
    stars: dict[str, Array], values: Values, distance: Array, options: CatalogOptions
) -> dict[str, Array]:
    """The rows that fail each optional cut."""
    cuts = {}
    if "parallax_error" in values and (ratio := options.min_parallax_snr):
        cuts[f"parallax / error < {ratio:g} (--min-parallax-snr)"] = (
            values["parallax"] - options.parallax_zero_point < ratio * values["parallax_error"]
        )
    if options.distance_range:
        near, far = options.distance_range
        cuts["outside --distance-range"] = (distance < near) | (distance > far)
    if options.max_distance_error and "distance_error" in stars:
        cuts["over --max-distance-error"] = stars["distance_error"] > options.max_distance_error * distance
    if options.sky_box:
        l, b = (values["l"], values["b"]) if "l" in values else to_galactic(stars["xyz"])[:2]
        west, east, south, north = options.sky_box
        width = 360 if east - west >= 360 else (east - west) % 360
        cuts["outside --sky-box"] = ((l - west) % 360 > width) | (b < south) | (b > north)
    if options.drop_negative:
        cuts["negative extinction (--drop-negative)"] = stars["extinction"] < 0
    return cuts


def _direction(values: Values) -> tuple[Array, Array]:
    return (values["l"], values["b"]) if "l" in values else (values["ra"], values["dec"])


def _lacks_direction(values: Values) -> Array:
    longitude, latitude = _direction(values)
    return np.isnan(longitude) | np.isnan(latitude)


def _distance(values: Values, zero_point: float) -> Array:
    if "distance" in values:
        return values["distance"]
    if "distance_modulus" in values:
        return modulus_to_distance(values["distance_modulus"])
    parallax = values["parallax"] - zero_point
    return 1000 / np.where(parallax > 1e-9, parallax, np.nan)


def _distance_error(role: str, spread: Array, distance: Array) -> Array:
    """In pc, to first order."""
    if role == "parallax":
        return spread * distance**2 / 1000
    return spread if role == "distance" else DISTANCE_PER_MAG * spread * distance


def _extinction(values: Values, options: CatalogOptions) -> tuple[Array, Array]:
    factor = options.extinction_scale
    extinction = values["extinction"] * factor if factor else values["extinction"]
    if (error := values.get("extinction_error")) is None:
        return extinction, np.full(len(extinction), options.extinction_error)
    return extinction, error * factor if factor else error
