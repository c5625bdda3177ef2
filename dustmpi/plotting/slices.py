"""Pictures of planes through a map."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, ListedColormap, LogNorm, Normalize
from matplotlib.image import AxesImage
from numpy.typing import ArrayLike

from dustmpi.errors import DustError
from dustmpi.maps import footprint
from dustmpi.maps.dustmap import DustMap
from dustmpi.plotting.style import POSITIVE, SIGNED, SUN, UNINFORMED, in_magnitudes
from dustmpi.units import Array, to_cartesian, to_galactic

_PIXELS = 400  # along the longer side, as drawn
SUN_LABEL = "the Sun, or its projection"
_DECADES = 3  # the most that a logarithmic colour scale spans


@dataclass(frozen=True, eq=False)
class Plane:
    """A rectangle in space, with coordinates in pc that count from the point of its plane nearest the Sun."""

    origin: Array
    right: Array  #: unit vectors
    up: Array
    extent: tuple[float, float, float, float]  #: left, right, bottom, top
    labels: tuple[str, str]
    title: str

    @classmethod
    def across(cls, axis: str, at: float, lower: ArrayLike, upper: ArrayLike) -> Self:
        """The plane where `axis`, "x", "y" or "z", equals `at`, within a box."""
        normal = "xyz".index(axis)
        unit = np.eye(3)
        low, high = np.array([lower, upper], float)
        u, v = (other for other in range(3) if other != normal)
        labels = (f"{'xyz'[u]} (pc)", f"{'xyz'[v]} (pc)")
        title = f"{axis} = {round(at, 1) + 0.0:g} pc".replace("-", "−")
        return cls(at * unit[normal], unit[u], unit[v], (low[u], high[u], low[v], high[v]), labels, title)

    @classmethod
    def along(cls, direction: Array, up: Array, toward: str, xyz: Array) -> Self:
        """The plane through the Sun that holds two perpendicular unit vectors, framing `xyz`."""
        far = (xyz @ direction).max()
        heights = np.append(xyz @ up, 0)
        margin = np.clip(0.2 * np.ptp(heights), 0.001 * far, 0.12 * far)
        extent = (-0.04 * far, 1.08 * far, heights.min() - margin, heights.max() + margin)
        labels = (f"distance toward {direction_text(direction)} (pc)", "offset (pc)")
        return cls(np.zeros(3), direction, up, extent, labels, f"cut along the cone; {toward} rises upward")

    @property
    def aspect(self) -> float:
        """Height over width."""
        left, right, bottom, top = self.extent
        return (top - bottom) / (right - left)

    def positions(self) -> Array:
        """The centres of the pixels of a picture of the plane, as (rows, columns, 3)."""
        u, v = pixel_centres(self.extent, _PIXELS)
        return self.origin + u[..., None] * self.right + v[..., None] * self.up


def direction_text(direction: Array) -> str:
    l, b, _ = np.round(to_galactic(direction), 1)
    return f"l = {l % 360:.1f}°, b = {b + 0.0:.1f}°".replace("-", "−")


def pixel_centres(extent: tuple[float, float, float, float], count: int) -> tuple[Array, Array]:
    """The two coordinates, each (rows, columns), of squarish pixels with `count` along the longer side."""
    starts = np.array(extent[::2])
    sizes = np.subtract(extent[1::2], extent[::2])
    aspect = shown_aspect(abs(sizes[1] / sizes[0]))
    counts = np.ceil(count * np.array([1, aspect]) / max(1, aspect))
    u, v = (
        start + size * (np.arange(n) + 0.5) / n for start, size, n in zip(starts, sizes, counts, strict=True)
    )
    across, upward = np.meshgrid(u, v)
    return across, upward


def middle(dust: DustMap) -> Array:
    """Where to cut a map: along each axis, at the Sun if stars lie on both sides, or else amid the stars."""
    low, median, high = np.percentile(dust.probes, [5, 50, 95], axis=0)
    return np.where((low < 0) & (high > 0), 0, median)


def axis_planes(dust: DustMap, through: ArrayLike | None = None) -> list[Plane]:
    """The planes across z, y and x through a point; for a grid one voxel thick, its own plane alone."""
    lower, upper = footprint.frame(dust)
    point = middle(dust) if through is None else np.asarray(through, float)
    if footprint.is_flat(dust):
        axis = max(axis for axis in range(3) if dust.grid.shape[axis] == 1)
        return [Plane.across("xyz"[axis], dust.grid.first[axis], lower, upper)]
    lower, upper = np.minimum(lower, point), np.maximum(upper, point)
    return [Plane.across("xyz"[axis], point[axis], lower, upper) for axis in (2, 1, 0)]


def planes_around(xyz: Array, through: Array) -> list[Plane]:
    """The planes across z, y and x through a point, framing some positions and the Sun."""
    lower, upper = xyz.min(axis=0, initial=0), xyz.max(axis=0, initial=0)
    margin = 0.06 * (upper - lower).max() or 1
    return [Plane.across("xyz"[axis], through[axis], lower - margin, upper + margin) for axis in (2, 1, 0)]


def projection_planes(xyz: Array) -> list[Plane]:
    """The two on which scattered positions are drawn, as seen along z and along y."""
    return [replace(plane, title="") for plane in planes_around(xyz, np.zeros(3))[:2]]


def best_planes(dust: DustMap) -> list[Plane]:
    """One or two planes that show the most of a map. Those along the axes would miss a narrow cone."""
    footprint.require_volume(dust)
    direction = footprint.cone_axis(dust)
    if direction is None or footprint.is_flat(dust) or not footprint.has_sightlines(dust):
        return axis_planes(dust)[:2]
    east = to_cartesian(to_galactic(direction)[0] + 90, 0, 1)
    ups = {"l": east, "b": np.cross(direction, east)}
    stars = footprint.bulk(dust)
    planes = [Plane.along(direction, up, toward, stars) for toward, up in ups.items()]
    return [plane for plane in planes if _meets(plane, stars)] or planes


def _meets(plane: Plane, stars: Array) -> bool:
    """Whether a plane through the Sun passes among the stars, and not between two fields of them."""
    aside = np.abs(stars @ np.cross(plane.right, plane.up))
    return bool(aside.min() <= 0.1 * aside.max() + 1e-6)


def draw_slice(
    axes: Axes,
    dust: DustMap,
    field: str = "mean",
    plane: Plane | None = None,
    *,
    norm: Normalize | None = None,
    mask: bool = True,
    magnitudes: bool = False,
) -> AxesImage:
    """Draw a field of density, such as "std", in a plane (by default the best); grey where uninformed.

    It is in attenuation per pc, as `LABELS` say; or with `magnitudes` in mag per pc, as `MAG_LABELS` do.
    """
    plane = plane or best_planes(dust)[0]
    xyz = plane.positions()
    values = density_at(dust, xyz, field)
    values = in_magnitudes(field, values) if magnitudes else values
    hidden = footprint.grey_at(dust, xyz) & mask
    norm = norm or norm_for(dust, field, values[~hidden])
    return draw_plane(axes, plane, values, field, norm=norm, hidden=hidden if mask else None)


def density_at(dust: DustMap, xyz: Array, mode: str = "mean") -> Array:
    """A query of the density without its warnings, which would be about places that are drawn grey."""
    if lack := dust.lacks(mode):
        raise DustError(lack)
    return dust.sources.values(mode, xyz) if dust.sources.gives(mode) else dust.query_xyz(xyz, mode)


def draw_plane(
    axes: Axes,
    plane: Plane,
    values: Array,
    field: str = "mean",
    *,
    norm: Normalize | None = None,
    hidden: Array | None = None,
) -> AxesImage:
    """Draw any (rows, columns) values, such as a truth at `plane.positions()`, as a `field` is drawn."""
    image = draw_image(axes, plane.extent, values, field, norm=norm, hidden=hidden)
    frame_plane(axes, plane)
    return image


def draw_image(
    axes: Axes,
    extent: tuple[float, float, float, float],
    values: Array,
    field: str,
    *,
    norm: Normalize | None = None,
    hidden: Array | None = None,
) -> AxesImage:
    """Values in their field's colours: grey where `hidden`, and hatched where NaN, outside the map."""
    placing: dict[str, Any] = {"origin": "lower", "extent": extent, "interpolation": "nearest"}
    axes.patch.set(hatch="////", edgecolor=UNINFORMED)
    if hidden is not None:
        axes.imshow(np.where(hidden, 0, np.nan), cmap=ListedColormap([UNINFORMED]), **placing)
        values = np.where(hidden, np.nan, values)
    return axes.imshow(values, **colours(field, values, norm), **placing)


def colours(field: str, values: Array, norm: Normalize | None = None, log: bool = False) -> dict[str, Any]:
    """The `cmap` and `norm` for a field. With `log`, a density gets a logarithmic scale."""
    finite = values[np.isfinite(values)]
    if isinstance(norm, LogNorm) or (log and norm is None and field in ("mean", "median", "std")):
        positive = finite[finite > 0]
        low, high = np.percentile(positive, [0.5, 99.95]) if positive.size else (0.1, 1)
        low = np.clip(low, high / 10**_DECADES, high / 10)
        return {
            "cmap": "viridis" if field == "std" else POSITIVE,
            "norm": norm or LogNorm(low, high, clip=True),
        }
    if field == "resolution":
        return {"cmap": "viridis_r", "norm": norm}
    if "std" in field:
        low, high = (finite.min(), finite.max()) if finite.size else (0, 1)
        return {"cmap": "viridis", "norm": norm or Normalize(min(low, 0.9 * high), high)}
    # Not the maximum: one dense knot would wash out all the rest.
    top = (np.percentile(np.abs(finite), 99.9) if finite.size else 0) or 1
    # A small patch of sky may have much the same extinction all over, and then white cannot be zero.
    white = finite.min() if field == "extinction" and finite.size and top / 2 < finite.min() < top else 0
    return {"cmap": SIGNED, "norm": norm or Normalize(2 * white - top, top)}


def norm_for(dust: DustMap, field: str, values: Array) -> Normalize:
    """The colour scale for some values of a map's field."""
    if field == "resolution":  # a colour for each level
        finest = dust.attrs["cell_size"]
        levels = np.arange(2 + np.log2(np.nanmax(values, initial=finest) / finest))
        return BoundaryNorm(finest * 2 ** (levels - 0.5), 256)
    return colours(field, values, log=dust.distribution.positive)["norm"]


def frame_plane(axes: Axes, plane: Plane) -> None:
    """Label and limit the axes, and mark the Sun, or its projection on the plane."""
    axes.plot(0, 0, "o", markersize=6, markerfacecolor="white", markeredgewidth=0)
    axes.plot(0, 0, **SUN, label=SUN_LABEL)
    axes.set(xlim=plane.extent[:2], ylim=plane.extent[2:], xlabel=plane.labels[0], ylabel=plane.labels[1])
    axes.set_title(plane.title)
    axes.locator_params(axis="x", nbins=4 if plane.aspect > 1.5 else 5)
    # A sliver is stretched until it can be seen.
    axes.set_aspect(shown_aspect(plane.aspect) / plane.aspect)


def shown_aspect(aspect: float) -> float:
    """The height over width at which a panel is drawn. It is true to scale, unless that gives a sliver."""
    return 0.45 if aspect < 0.2 else float(min(aspect, 2))
