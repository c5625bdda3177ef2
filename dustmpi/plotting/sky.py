"""The extinction on the sky: a patch in l and b, or all of it in Mollweide's projection."""

from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap
from matplotlib.figure import FigureBase
from matplotlib.patheffects import withStroke

from dustmpi.errors import DustError
from dustmpi.maps import footprint
from dustmpi.maps.dustmap import DustMap
from dustmpi.plotting.slices import colours, draw_image, pixel_centres, shown_aspect
from dustmpi.plotting.style import LABELS, UNINFORMED, add_colorbar
from dustmpi.units import Array, distance_of, to_cartesian

_PATCH_PIXELS = 240  # along the longer side
_SKY_PIXELS = 480


def draw_sky(part: FigureBase, dust: DustMap, box: footprint.SkyBox, distance: float, *, mask: bool) -> None:
    """The extinction out to `distance`, or to the map's edge where that comes first."""
    if lack := dust.lacks(integrated=True):
        raise DustError(lack)
    extent = (box.east, box.west, box.south, box.north)
    is_whole = (box.east - box.west, box.north - box.south) == (360, 180)
    directions = to_cartesian(*pixel_centres(extent, _SKY_PIXELS if is_whole else _PATCH_PIXELS), 1)
    reach = dust.sources.reach(directions)
    cut_short = (reach > 0) & (reach < distance) & footprint.has_sightlines(dust)
    ends = directions * np.where(cut_short, reach, distance)[..., None]
    hidden = _unseen_sightlines(dust, ends) if mask else np.zeros(reach.shape, bool)
    axes = part.add_subplot(projection="mollweide" if is_whole else None)
    values = dust.sources.values("extinction", ends)
    if is_whole:
        image = _draw_whole(axes, box.east - 180, values, hidden)
    else:
        image = draw_image(axes, extent, values, "extinction", hidden=hidden)
        aspect = (box.north - box.south) / (box.east - box.west)
        axes.set(xlabel="l (deg)", ylabel="b (deg)", aspect=shown_aspect(aspect) / aspect)
        axes.locator_params(axis="x", nbins=5)
        axes.xaxis.set_major_formatter(lambda l, _: f"{round(l, 6) % 360:g}")
    add_colorbar(axes, image, LABELS["extinction"])
    axes.set_title(f"out to {distance:g} pc" + (", or the map's edge" if (cut_short & ~hidden).any() else ""))


def _draw_whole(axes: Any, centre: float, values: Array, hidden: Array) -> ScalarMappable:
    """Longitude rises to the left, as on the sky."""
    x, y = (
        np.linspace(-np.pi, np.pi, values.shape[1] + 1),
        np.linspace(-np.pi / 2, np.pi / 2, len(values) + 1),
    )
    axes.patch.set(hatch="////", edgecolor=UNINFORMED)
    axes.pcolormesh(x, y, np.where(hidden, 0, np.nan), cmap=ListedColormap([UNINFORMED]), rasterized=True)
    values = np.where(hidden, np.nan, values)
    image = axes.pcolormesh(x, y, values, **colours("extinction", values), rasterized=True)
    offsets, outlined = np.arange(-120, 121, 60), [withStroke(linewidth=1.2, foreground="white")]
    labels = [f"{(centre - offset) % 360:g}°" for offset in offsets]
    axes.set_xticks(np.radians(offsets), labels, size=6, path_effects=outlined)
    axes.set_yticks(np.radians(np.arange(-60, 61, 30)))
    axes.grid(color="0.4", linewidth=0.25)
    axes.set(xlabel="Galactic l", ylabel="b")
    return image


def _unseen_sightlines(dust: DustMap, ends: Array) -> Array:
    """Those outside a sky grid's footprint, which is the catalogue's; or else those mostly uninformed."""
    sky = dust.sources.sky
    if dust.caveats.barely_informed:
        return dust.sources.contains(ends)
    if sky is not None:
        return dust.sources.contains(ends) & (sky.reach(ends / distance_of(ends)[..., None]) == 0)
    way = np.linspace(0.05, 0.95, 10)[:, None, None, None] * ends
    # A positive map can tell which part of the way the extinction comes from.
    weights = dust.sources.values("mean", way) if dust.distribution.positive else np.ones(way.shape[:-1])
    return np.nansum(weights * footprint.grey_at(dust, way), axis=0) > np.nansum(weights, axis=0) / 2
