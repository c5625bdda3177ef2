"""The panels other than slices: a sightline, scattered points and the subdomains."""

import logging

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.colors import Normalize
from matplotlib.patches import Rectangle

from dustmpi.domain.cone import recorded_cores
from dustmpi.errors import DustError
from dustmpi.maps import footprint
from dustmpi.maps.dustmap import DustMap
from dustmpi.maps.star_terms import star_terms
from dustmpi.plotting.slices import (
    Plane,
    colours,
    direction_text,
    frame_plane,
)
from dustmpi.plotting.style import LINE, MAG_LABELS, MOST_DOTS, UNINFORMED, in_magnitudes
from dustmpi.units import Array, distance_of, to_cartesian, to_galactic

log = logging.getLogger(__name__)

_NEARBY_STARS = 50
_ONE_SIGMA = (15.865525393145708, 84.1344746068543)  # percentiles


def best_direction(dust: DustMap) -> Array:
    """A sightline worth drawing: along the middle of a cone, or else to a much dimmed star."""
    footprint.require_volume(dust)
    axis = footprint.cone_axis(dust)
    sky = dust.sources.sky
    # The middle of two fields, or of a ring of them, may have no stars.
    if axis is not None and not footprint.is_flat(dust) and (sky is None or sky.reach(axis[None])[0]):
        return axis
    distance = distance_of(dust.probes)
    stars = dust.probes[distance <= np.percentile(distance, 80)]  # the farthest have few neighbours
    interest = dust.query_xyz(stars, integrated=not dust.lacks(integrated=True))
    return to_cartesian(*to_galactic(stars[interest.argmax()])[:2], 1)


def draw_profile(
    axes: Axes, dust: DustMap, direction: Array, distance: float | None, *, integrated: bool, mask: bool
) -> None:
    """The density or the extinction against distance along a unit vector, with its error band."""
    footprint.require_volume(dust)
    if distance is None:
        # As far as the first source that goes this way: a sky grid, whose errors the voxels may lack.
        reaches = (source.reach(direction[None])[0] for source in dust.sources)
        distance = min(next(filter(None, reaches), 0), 1.3 * distance_of(footprint.bulk(dust)).max())
    distances = distance * np.linspace(1e-9, 1, 500)  # at the Sun itself, a sky grid knows no direction
    xyz = distances[:, None] * direction
    field = "extinction" if integrated else "mean"
    mean = in_magnitudes(field, dust.query_xyz(xyz, integrated=integrated))
    if np.isnan(mean).all() or not distances[-1]:
        raise DustError(
            f"the sightline to {direction_text(direction)} misses the map. 'dustmpi info' gives its bounds."
        )
    names_lines = not integrated  # an extinction's panel lies below a density's
    is_log = dust.distribution.positive and not integrated
    if is_log:
        axes.set_yscale("log")
    else:
        axes.axhline(0, color="0.6", linewidth=0.5)
    axes.plot(distances, mean, color=LINE, zorder=3, label="mean" * names_lines)
    if lack := dust.lacks("percentile", integrated):
        log.info("the sightline's %s has no error band: %s", "extinction" if integrated else "density", lack)
    else:
        low, high = in_magnitudes(field, dust.query_xyz(xyz, "percentile", integrated, pct=_ONE_SIGMA)).T
        axes.fill_between(distances, low, high, color=LINE, alpha=0.25, lw=0, label="map ± 1σ" * names_lines)
        if is_log:  # the band is centred on this, well below the mean
            median = in_magnitudes(field, dust.query_xyz(xyz, "median"))
            axes.plot(distances, median, "--", color=LINE, lw=0.7, label="median")
    if mask:
        hidden = footprint.grey_at(dust, xyz).tolist()
        whole_height = axes.get_xaxis_transform()
        axes.fill_between(distances, 0, 1, hidden, transform=whole_height, color=UNINFORMED, lw=0, zorder=0)
    if integrated and "stars" in dust:
        _draw_nearby_stars(axes, dust, direction, distances[-1])
    axes.set(xlim=(0, distances[-1]), xlabel="distance (pc)", title=f"toward {direction_text(direction)}")
    axes.set_ylabel(MAG_LABELS[field].replace(" (", "\n("))
    if axes.get_legend_handles_labels()[0]:
        axes.legend(loc="best", frameon=True, edgecolor="none", framealpha=0.7)


def _draw_nearby_stars(axes: Axes, dust: DustMap, direction: Array, depth: float) -> None:
    some = slice(None, None, 1 + len(dust["stars/xyz"]) // 2_000_000)
    xyz = dust["stars/xyz"][some]
    distance = distance_of(xyz)
    aside = distance_of(np.cross(xyz, direction))
    angle = np.degrees(np.arctan2(aside, xyz @ direction))
    near = np.flatnonzero((angle < 15) & (aside < dust.shortest_scale / 2) & (distance <= depth))
    near = near[np.argsort(angle[near])[:_NEARBY_STARS]]
    if len(near):
        extinction, error = (dust[f"stars/{name}"][some][near] for name in ("extinction", "extinction_error"))
        origin = dust["stars/origin"][some][near] if "stars/origin" in dust else None
        offset, scale, inflation, _ = star_terms(dust.attrs, origin)
        extinction, error = (extinction - offset) / scale, error * inflation / scale
        label = f"stars within {angle[near].max():.2g}°"
        axes.errorbar(distance[near], extinction, error, fmt="k.", ms=2.5, lw=0.4, ecolor="0.5", label=label)


def draw_points(
    axes: Axes, plane: Plane, xyz: Array, values: Array, field: str, norm: Normalize, hidden: Array
) -> PathCollection:
    """Values at scattered positions, projected on a plane."""
    u, v = xyz @ plane.right, xyz @ plane.up
    size = np.clip(10_000 / len(xyz), 1.5, 25)
    axes.scatter(u[hidden], v[hidden], size, UNINFORMED, linewidths=0, rasterized=True)
    shown = np.flatnonzero(~hidden)[np.argsort(np.abs(values[~hidden]))]  # the densest on top
    style = colours(field, values, norm)
    dots = axes.scatter(
        u[shown], v[shown], size, values[shown], ec="0.4", lw=size / 60, rasterized=True, **style
    )
    frame_plane(axes, plane)
    return dots


def draw_cores(axes: Axes, dust: DustMap, plane: Plane, stars: Array) -> None:
    """The cores that an axis plane cuts, by number, over the stars. The first one's padding is dashed."""
    axes.plot(
        *(stars @ np.transpose([plane.right, plane.up])).T, ".", color="0.35", ms=1.2, mew=0, rasterized=True
    )
    (_draw_cones if dust.attrs.get("plan", {}).get("cores") == "cone" else _draw_boxes)(axes, dust, plane)
    frame_plane(axes, plane)


def _draw_cones(axes: Axes, dust: DustMap, plane: Plane) -> None:
    xyz, plan = plane.positions(), dust.attrs["plan"]
    gaps = np.array([core.distance_to(xyz) for core in recorded_cores(plan)])
    owner, u, v = gaps.argmin(axis=0), xyz @ plane.right, xyz @ plane.up
    axes.imshow(colormaps["Set3"](owner % 12), origin="lower", extent=plane.extent)
    cut = np.unique(owner)
    for core in cut[: 64 * (len(cut) <= 64)]:
        _label_core(axes, core, (u[owner == core].mean(), v[owner == core].mean()))
    beyond = gaps[cut[0]] - np.maximum(plan["padding"], dust.attrs["padding_angle"] * distance_of(xyz))
    if beyond.max() > 0:
        axes.contour(u, v, beyond, [0], colors="black", linewidths=0.6, linestyles="--")


def _label_core(axes: Axes, core: int, place: tuple[float, float]) -> None:
    label = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1}
    axes.annotate(str(core), place, ha="center", va="center", bbox=label)


def _draw_boxes(axes: Axes, dust: DustMap, plane: Plane) -> None:
    lower, upper = dust["cores/lower"][:], dust["cores/upper"][:]
    padding = dust.attrs.get("plan", {}).get("padding", dust.attrs["scale_length"])
    shown = [int(plane.right.argmax()), int(plane.up.argmax())]
    normal = 3 - sum(shown)
    cut = np.flatnonzero(
        (lower[:, normal] <= plane.origin[normal]) & (plane.origin[normal] < upper[:, normal])
    )

    def outline(core: int, margin: float) -> Rectangle:
        corners = np.array([lower[core, shown] - margin, upper[core, shown] + margin])
        low, high = corners.clip(plane.extent[::2], plane.extent[1::2])
        return Rectangle(low, *(high - low), edgecolor="black", linewidth=0.6)

    for core in cut.tolist():
        box = outline(core, 0)
        axes.add_patch(box).set_facecolor(core_colour(core))
        if len(cut) <= 64:
            _label_core(axes, core, tuple(box.get_center()))
    if len(lower) > 1:
        axes.add_patch(outline(cut[0], padding)).set(fill=False, linestyle="--", zorder=3)


def core_colour(core: int) -> tuple[float, float, float, float]:
    return colormaps["Set3"](int(core) % 12)


def thinned(dust: DustMap, name: str) -> Array:
    """As much of a long dataset as is worth drawing."""
    return dust[name][:: 1 + len(dust[name]) // MOST_DOTS]
