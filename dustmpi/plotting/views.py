"""Whole figures of a map, one for each view."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.figure import Figure, FigureBase
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from dustmpi.errors import DustError
from dustmpi.maps import footprint
from dustmpi.maps.dustmap import DustMap
from dustmpi.maps.layout import INFORMED_BELOW
from dustmpi.options import Options, flag, length_option, option
from dustmpi.plotting import panels, slices
from dustmpi.plotting.projections import project
from dustmpi.plotting.sky import draw_sky
from dustmpi.plotting.slices import Plane
from dustmpi.plotting.style import (
    LINE,
    MAG_LABELS,
    PAGE_WIDTH,
    UNINFORMED,
    add_colorbar,
    figure_style,
    in_magnitudes,
)
from dustmpi.units import Array, distance_of, to_cartesian

_PANEL_WIDTH = 2.45  # inches, of each of two side by side
_PANEL_MARGIN = 0.65  # inches of height, for a title and the labels

# The options that each view heeds.
VIEWS = {
    "overview": ("through", "toward", "distance", "sky"),
    "slices": ("through",),
    "resolution": ("through",),
    "projections": (),
    "sky": ("distance", "sky"),
    "sightline": ("toward", "distance"),
    "points": (),
    "subdomains": ("through",),
    "residuals": ("against", "catalog"),
}


@dataclass(frozen=True, kw_only=True)
class PlotOptions(Options):
    view: str = option("overview", "what to draw", choices=tuple(VIEWS))
    through: tuple[float, float, float] | None = option(
        None, "cut the slices through this point, in pc", metavar=("X", "Y", "Z"), unit="pc"
    )
    toward: tuple[float, float] | None = option(
        None, "the sightline's direction, in degrees", metavar=("L", "B"), unit="deg"
    )
    distance: float | None = length_option("how far out the sky, the sightline and the 3D page go")
    sky: tuple[float, float, float, float] | None = option(
        None, "the patch of sky to draw, in degrees", metavar=("L0", "L1", "B0", "B1"), unit="deg"
    )
    against: tuple[str, ...] | None = option(
        None, "show the residuals against these columns of the catalogue", metavar="COLUMN"
    )
    catalog: tuple[Path, ...] | None = option(
        None, "where to find those columns (default: the files that the map names)", metavar="CATALOG"
    )
    mask: bool = option(True, "grey out what the data do not inform (default: yes)")

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in (*VIEWS["overview"], *VIEWS["residuals"]):
            if getattr(self, name) is not None and name not in VIEWS[self.view]:
                views = " or ".join(view for view, names in VIEWS.items() if name in names)
                raise DustError(f"{flag(name)} does nothing in the {self.view} view. Use --view {views}.")
        if self.catalog and not self.against:
            raise DustError("--catalog would have no effect without --against. Name a column.")
        if self.toward and abs(self.toward[1]) > 90:
            raise DustError(f"--toward takes L B, and a latitude of {self.toward[1]:g}° is beyond a pole.")


@dataclass(frozen=True)
class _Band:
    """A strip of panels across the page."""

    height: float  # inches
    draw: Callable[[FigureBase], Any]


def plot(dust: DustMap, **options: Any) -> Figure:
    """A figure of the map. The keywords are the fields of `PlotOptions`."""
    chosen = PlotOptions.create(**options)
    dust.log_warnings()
    views = {
        "overview": _overview,
        "slices": lambda dust, chosen: _slices(dust, chosen, slices.axis_planes(dust, chosen.through)),
        "resolution": _resolution,
        "projections": _projections,
        "sky": lambda dust, chosen: [_Band(3.8, lambda part: _sky(part, dust, chosen))],
        "sightline": lambda dust, chosen: [_Band(4, lambda part: _sightline(part, dust, chosen))],
        "points": _points,
        "subdomains": _subdomains,
        "residuals": _residuals,
    }
    with figure_style():
        bands = views[chosen.view](dust, chosen)
        if chosen.view != "residuals":
            bands.append(_Band(0.25, lambda part: _key(part, dust, chosen)))
        heights = [band.height for band in bands]
        figure = Figure(figsize=(PAGE_WIDTH, sum(heights)))
        parts = figure.subfigures(len(bands), squeeze=False, height_ratios=heights)
        for band, part in zip(bands, parts.flat, strict=True):
            band.draw(part)
    return figure


def _overview(dust: DustMap, options: PlotOptions) -> list[_Band]:
    if not dust.sources.interpolates and not any(getattr(options, name) for name in VIEWS["overview"]):
        return _points(dust, options)
    planes = slices.axis_planes(dust, options.through)[:2] if options.through else slices.best_planes(dust)
    bands = _slices(dust, options, planes)
    has_sky = not dust.lacks(integrated=True) and not footprint.is_flat(dust)

    def draw(part: FigureBase) -> None:
        if has_sky or options.sky:
            left, part = part.subfigures(1, 2, squeeze=False)[0]
            _sky(left, dust, options)
        _sightline(part, dust, options)

    return [*bands, _Band(2.8, draw)]


def _slices(dust: DustMap, options: PlotOptions, planes: list[Plane]) -> list[_Band]:
    if options.through and not dust.sources.contains(np.array([options.through]))[0]:
        raise DustError("the point after --through is outside the map. 'dustmpi info' gives its bounds.")
    positions = [plane.positions() for plane in planes]
    values = {field: [slices.density_at(dust, xyz, field) for xyz in positions] for field in _fields(dust)}
    hidden = [footprint.grey_at(dust, xyz) & options.mask for xyz in positions]
    return _pictures(dust, planes, values, hidden)


def _resolution(dust: DustMap, options: PlotOptions) -> list[_Band]:
    """The density beside the spacing of the nodes. Grey is beyond the trusted distance."""
    planes = slices.axis_planes(dust, options.through)[:2] if options.through else slices.best_planes(dust)
    positions = [plane.positions() for plane in planes]
    values = {
        field: [slices.density_at(dust, xyz, field) for xyz in positions] for field in ("mean", "resolution")
    }
    hidden = [
        (distance_of(xyz) > dust.sources.values("trusted_distance", xyz)) & options.mask for xyz in positions
    ]
    return _pictures(dust, planes, values, hidden)


def _projections(dust: DustMap, options: PlotOptions) -> list[_Band]:
    planes, values, hidden = project(dust, _fields(dust), mask=options.mask)
    return _pictures(dust, planes, values, hidden)


def _pictures(
    dust: DustMap, planes: list[Plane], values: dict[str, list[Array]], hidden: list[Array]
) -> list[_Band]:
    """A picture of each field in each plane, with one colour scale for each field."""
    values = {field: [in_magnitudes(field, each) for each in pictures] for field, pictures in values.items()}

    def draw(axes: Axes, number: int, field: str) -> Any:
        seen = np.concatenate([picture[~grey] for picture, grey in zip(values[field], hidden, strict=True)])
        norm = slices.norm_for(dust, field, seen)
        return slices.draw_plane(
            axes, planes[number], values[field][number], field, norm=norm, hidden=hidden[number]
        )

    return [_table(planes, list(values), draw)]


def _table(planes: list[Plane], fields: list[str], draw: Callable[[Axes, int, str], Any]) -> _Band:
    """Panels two to a row: a row for each plane, or with one field alone, the planes side by side."""
    cells = [(number, field) for number in range(len(planes)) for field in fields]
    rows = [cells[start : start + 2] for start in range(0, len(cells), 2)]
    width = _PANEL_WIDTH * (1 if len(cells) > 1 else 1.7)
    heights = [width * min(1.3, max(slices.shown_aspect(planes[n].aspect) for n, _ in row)) for row in rows]

    def draw_all(part: FigureBase) -> None:
        places = part.add_gridspec(len(rows), len(rows[0]), height_ratios=heights, wspace=0.1)
        for place, (number, field) in enumerate(cells):
            axes = part.add_subplot(places[place])
            if (image := draw(axes, number, field)) is not None:
                short = slices.shown_aspect(planes[number].aspect) < 0.6
                add_colorbar(axes, image, MAG_LABELS[field].replace(" (", "\n(" if short else " ("))

    return _Band(sum(heights) + _PANEL_MARGIN * len(rows), draw_all)


def _sky(part: FigureBase, dust: DustMap, options: PlotOptions) -> None:
    footprint.require_volume(dust)
    box = footprint.SkyBox.between(*options.sky) if options.sky else footprint.SkyBox.around(dust)
    draw_sky(part, dust, box, options.distance or footprint.depth(dust), mask=options.mask)


def _sightline(part: FigureBase, dust: DustMap, options: PlotOptions) -> None:
    direction = to_cartesian(*options.toward, 1) if options.toward else panels.best_direction(dust)
    kinds = [False] if dust.lacks(integrated=True) else [False, True]
    column = part.subplots(len(kinds), sharex=True, squeeze=False)[:, 0]
    for axes, integrated in zip(column, kinds, strict=True):
        panels.draw_profile(axes, dust, direction, options.distance, integrated=integrated, mask=options.mask)
        axes.label_outer()
        if integrated:
            axes.set_title("")


def _points(dust: DustMap, options: PlotOptions) -> list[_Band]:
    if "points" not in dust:
        raise DustError(
            f"{dust.path} holds no points. Solve again with --points TABLE, or choose another --view."
        )
    held = {name: panels.thinned(dust, f"points/{name}") for name in dust["points"] if "samples" not in name}
    xyz = held["xyz"]
    hidden = footprint.uninformed(dust, held["mean"], held.get("std_ratio")) & options.mask
    planes, held = slices.projection_planes(xyz), {name: in_magnitudes(name, held[name]) for name in held}

    def scatter(axes: Axes, number: int, field: str) -> Any:
        norm = slices.norm_for(dust, field, held[field][~hidden])
        return panels.draw_points(axes, planes[number], xyz, held[field], field, norm, hidden)

    def against_distance(part: FigureBase) -> None:
        pairs = [pair for pair in (("mean", "std"), ("extinction", "extinction_std")) if pair[0] in held]
        for axes, (field, std) in zip(part.subplots(1, len(pairs), squeeze=False)[0], pairs, strict=True):
            for some, colour in ((hidden, UNINFORMED), (~hidden, LINE)):
                error = _error_bars(dust, held, field)[:, some] if std in held else None
                style = {"color": colour, "ecolor": (colour, 0.25), "ms": 2.5, "lw": 0.5, "rasterized": True}
                label = ("mean" + " ± 1σ" * (std in held)) * (colour == LINE)
                axes.errorbar(distance_of(xyz[some]), held[field][some], error, fmt=".", label=label, **style)
            axes.legend()
            axes.set(xlabel="distance (pc)", ylabel=MAG_LABELS[field])
            if dust.distribution.positive and field == "mean":
                axes.set_yscale("log")

    return [_table(planes, _fields(dust), scatter), _Band(2.2, against_distance)]


def _subdomains(dust: DustMap, options: PlotOptions) -> list[_Band]:
    if "cores" not in dust or "stars" not in dust:
        raise DustError(f"{dust.path} does not record its subdomains. Choose another --view.")
    stars = panels.thinned(dust, "stars/xyz")
    counts = dust["cores/stars"][:]
    planes = slices.planes_around(stars, np.array(options.through or np.median(stars, axis=0)))

    def draw(part: FigureBase) -> None:
        *cuts, bars = part.subplots(2, 2, height_ratios=heights).flat
        for axes, plane in zip(cuts, planes, strict=True):
            panels.draw_cores(axes, dust, plane, stars)
        cores = range(len(counts))
        bars.bar(
            cores, counts, color=[panels.core_colour(core) for core in cores], ec="k", lw=4 / (len(cores) + 9)
        )
        bars.set(xlabel="subdomain", ylabel="stars solved with")
        bars.locator_params(axis="x", integer=True, min_n_ticks=1)
        if len(counts) > 1:
            part.suptitle(
                "cores cut by each plane, over all the stars; dashed: one core with its padding", size=8
            )

    heights = [3 * np.clip(aspect, 0.5, 1.2) for aspect in (planes[0].aspect, planes[2].aspect)]
    return [_Band(sum(heights) + 2 * _PANEL_MARGIN, draw)]


def _residuals(dust: DustMap, options: PlotOptions) -> list[_Band]:
    from dustmpi.plotting import residuals  # no other view loads the model or the readers

    against, paths = options.against or (), options.catalog or ()
    height = residuals.ROW_HEIGHT * residuals.rows_of_panels(len(against))
    return [_Band(height, lambda part: residuals.draw_map_residuals(part, dust, against, paths))]


def _error_bars(dust: DustMap, held: dict[str, Array], field: str) -> Array:
    """How far a 1 σ interval reaches below and above the "mean" or the "extinction", as (2, M)."""
    if field == "extinction":
        return np.array([held["extinction_std"]] * 2)
    posterior = dust.distribution
    low, high = posterior.quantiles(held[posterior.middle], held[posterior.spread], np.array([-1, 1])).T
    return np.array([held["mean"] - low, high - held["mean"]]).clip(0)


def _fields(dust: DustMap) -> list[str]:
    """The mean and its error. In a lognormal map, `std` would look just like the mean."""
    return [field for field in ("mean", dust.distribution.spread) if not dust.lacks(field)]


def _key(part: FigureBase, dust: DustMap, options: PlotOptions) -> None:
    """A legend of all that the panels above have marked."""
    drawn = part.figure.axes
    handles: list[Any] = [
        line for axes in drawn for line in axes.lines if line.get_label() == slices.SUN_LABEL
    ][:1]
    if options.view == "subdomains":
        handles.append(Line2D([], [], marker=".", linestyle="", color="0.35", label="stars"))
    elif options.mask:
        label = "beyond the reach of all data" if dust.lacks("std_ratio") else "not informed by the data"
        if options.view == "resolution":
            label = "beyond the trusted distance"
        elif dust.sources.interpolates and (limit := footprint.grey_above(dust)) > INFORMED_BELOW:
            label += f" (std above {limit:g} of the prior's)"
        handles.append(Patch(color=UNINFORMED, label=label))
    pictures = [
        [*axes.images, *(one for one in axes.collections if isinstance(one, QuadMesh))] for axes in drawn
    ]
    blanks = (
        [np.ma.getmaskarray(np.ma.asarray(one.get_array())) for one in layers]
        for layers in pictures
        if layers
    )
    if any(np.all(layers, axis=0).any() for layers in blanks):  # each picture lies on its grey
        handles.append(Patch(facecolor="white", edgecolor=UNINFORMED, hatch="////", label="outside the map"))
    part.legend(handles=handles, loc="center", ncols=max(1, len(handles)))
