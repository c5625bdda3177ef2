"""Cores that are cones about the Sun. Each holds whole sightlines, so it needs few stars beyond its own."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dustmpi.domain.core import Core, Cut, fading
from dustmpi.units import Array, distance_of

_ANGLES = 48  # that are tried for a cut, about each of three axes


class Face(NamedTuple):
    """A plane through the Sun: its unit normal, which points to the side that is kept."""

    x: float
    y: float
    z: float


@dataclass(frozen=True)
class Cone(Core):
    """What is left of all space within some faces. No box bounds it."""

    faces: tuple[Face, ...] = ()

    @property
    def record(self) -> tuple[tuple[float, ...], ...]:
        return self.faces

    def distance_to(self, xyz: Array) -> Array:
        """From the face that it is farthest outside."""
        return np.max(-xyz @ np.reshape(self.faces, (-1, 3)).T, axis=-1, initial=0)

    def weight(self, xyz: Array, support: float) -> Array:
        return np.prod(fading(xyz @ np.reshape(self.faces, (-1, 3)).T, support), axis=-1)


def recorded_cores(plan: dict[str, Any]) -> list[Core]:
    """Those of a map's plan, boxes or cones."""
    if plan.get("cores") == "cone":
        return [Cone(faces=tuple(Face(*face) for face in faces)) for faces in plan["cuts"]]
    return [Core(tuple(Cut(*cut) for cut in cuts)) for cuts in plan["cuts"]]


def cones(xyz: Array, work: Array, count: int, cone: Cone | None = None) -> list[Cone]:
    """`count` that tile a `cone`, by default all space, and share the `work` of the stars at `xyz` evenly."""
    cone = cone or Cone()
    if count == 1:
        return [cone]
    shares = count // 2, count - count // 2
    normal = _best_face(xyz / distance_of(xyz)[:, None], work, shares[0] / count)
    found = []
    for sign, share in zip((1, -1), shares, strict=True):
        half, inside = Cone(faces=(*cone.faces, Face(*(sign * normal).tolist()))), sign * xyz @ normal >= 0
        inside |= ~inside.any()  # there may be more cones than stars
        found += cones(xyz[inside], work[inside], share, half)
    return found


def _best_face(directions: Array, work: Array, share: float) -> Array:
    """One that keeps this `share` of the work, and passes near little of it.

    It turns about a principal axis of the directions.
    """
    axes = np.linalg.eigh(directions.T * work @ directions)[1].T
    axes *= np.sign(axes @ [1, 2, 4])[:, None]  # whichever LAPACK found them
    candidates = []
    for first, second in (axes[[1, 2]], axes[[0, 2]], axes[[0, 1]]):
        angles = np.arctan2(directions @ second, directions @ first) % np.pi
        turns = np.quantile(angles, (np.arange(_ANGLES) + 0.5) / _ANGLES)
        normals = np.outer(np.cos(turns), second) - np.outer(np.sin(turns), first)
        candidates += [normals, -normals]
    normals = np.round(np.vstack(candidates), 9)
    heights = directions @ normals.T
    near = 0.1 * np.abs(heights).mean(axis=0).max()
    kept, left = (work @ (sign * heights > -near) for sign in (1, -1))
    return normals[np.argmin(np.maximum(kept / share, left / (1 - share)))]
