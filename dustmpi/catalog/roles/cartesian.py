"""Points given as x, y and z, which must be heliocentric and Galactic."""

import numpy as np

from dustmpi.catalog.roles.candidates import Candidates
from dustmpi.catalog.roles.directions import Direction, median_angle
from dustmpi.catalog.roles.distances import DistanceColumn
from dustmpi.catalog.roles.sample import Sample
from dustmpi.catalog.sources import Sources, column_flag, column_flags, log
from dustmpi.errors import DustError
from dustmpi.units import Array, distance_of

_ANGLE_TOLERANCE = 1.0  # deg; coordinates are often rounded to a parsec
_DISTANCE_TOLERANCE = 0.25  # they may have been made from another estimate of the distance
_SUN_TO_CENTRE = (7500, 8700)  # pc, in the frames in use
_FEWEST_TO_JUDGE = 10  # rows


def find_axes(candidates: Candidates) -> Sources:
    """The columns of x, y and z, as far as there are any."""
    axes = {}
    for axis in "xyz":
        labels = candidates.named(axis)
        labels = [label for label in labels if label.core == axis] or labels
        if source := candidates.given.get(axis) or (labels[0].source if labels else None):
            axes[axis] = source
    return axes


def check_axes(
    axes: Sources, direction: Direction | None, distance: DistanceColumn | None, sample: Sample
) -> None:
    """Stop if x, y and z contradict the direction or the distance beside them; warn if they look amiss."""
    xyz = np.column_stack(list(sample.coordinates(axes).values()))
    radii = distance_of(xyz)
    radii[radii == 0] = np.nan
    witness = ""
    if distance and _median(np.abs(distance.distances(sample) / radii - 1)) > _DISTANCE_TOLERANCE:
        witness = f"'{distance.source.name}'"
    if (
        direction
        and (median_angle(xyz / radii[:, None], direction.unit_vectors(sample)) or 0) > _ANGLE_TOLERANCE
    ):
        witness = str(direction)
    names = ", ".join(f"'{source.name}'" for source in axes.values())
    doubt = f"{names} are taken as heliocentric Galactic coordinates, but disagree with {witness}."
    if witness and any(source.chosen for source in axes.values()):
        log.warning("%s They are used, as you chose.", doubt)
    elif witness and direction and distance:
        raise DustError(
            f"{doubt} They may be Galactocentric, equatorial, or in another unit. To use the sky position "
            f"and the distance, say {column_flags(direction.sources)}."
        )
    elif witness:
        raise DustError(
            f"{doubt} Convert them if they are Galactocentric or equatorial. If they are right, give their "
            f"unit: {_unit_flags(axes, 'UNIT')}."
        )
    elif not distance and not any(source.unit_chosen for source in axes.values()):
        _warn_of_looks(axes, names, xyz[np.isfinite(radii)])


def _warn_of_looks(axes: Sources, names: str, xyz: Array) -> None:
    if len(xyz) < _FEWEST_TO_JUDGE:
        return
    may_be_kpc = not axes["x"].unit and np.abs(xyz).max() < 20
    x, y, z = np.abs(np.median(xyz, axis=0)) * (1000 if may_be_kpc else 1)
    if _SUN_TO_CENTRE[0] < x < _SUN_TO_CENTRE[1] and max(y, z) < x / 4:
        log.warning("%s are taken as heliocentric, but look Galactocentric. If so, convert them.", names)
    elif may_be_kpc:
        log.warning(
            "%s are read as pc, but are all below 20. For kpc, say %s.", names, _unit_flags(axes, "kpc")
        )


def _unit_flags(axes: Sources, unit: str) -> str:
    return " ".join(column_flag(axis, f"{source.name}:{unit}") for axis, source in axes.items())


def _median(values: Array) -> float:
    values = values[np.isfinite(values)]
    return float(np.median(values)) if values.size else 0
