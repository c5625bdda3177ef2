"""The truth, drawn beside a map."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from dustmpi.maps import DustMap, footprint
from dustmpi.mocks import Truth
from dustmpi.mocks.scores import with_truth
from dustmpi.plotting import panels, slices
from dustmpi.plotting.slices import Plane
from dustmpi.plotting.style import LINE, MAG_LABELS, PAGE_WIDTH, UNINFORMED, figure_style, in_magnitudes
from dustmpi.units import Array

_PANEL_WIDTH = 2.6  # inches


@figure_style()
def draw_comparison(dust: DustMap, truth: Truth) -> Figure:
    """Truth, mean and standard deviation in a row for each cut, over the truth along a sightline.

    A map without a grid is drawn at its points, over the mean against the truth.
    """
    group = "grid" if "grid" in dust else "points"
    error = dust.distribution.spread
    names = ["truth", "mean", *([error] if f"{group}/{error}" in dust else [])]
    if group == "grid":
        planes = slices.best_planes(dust)
        rows = [_in_plane(dust, truth, plane, names) for plane in planes]
    else:
        held = with_truth(dust, group, truth)
        held["hidden"] = footprint.uninformed(dust, held["mean"], held.get("std_ratio"))
        planes, rows = slices.projection_planes(held["xyz"]), [held, held]
    rows = [{name: in_magnitudes(name.replace("truth", "mean"), row[name]) for name in row} for row in rows]
    heights = [_PANEL_WIDTH * slices.shown_aspect(plane.aspect) for plane in planes]
    size = (max(PAGE_WIDTH, _PANEL_WIDTH * len(names) + 0.9), sum(heights) + 0.55 * len(planes) + 2.5)
    figure = Figure(figsize=size)
    above, below = figure.subfigures(2, squeeze=False, height_ratios=[size[1] - 1.9, 1.9])[:, 0]
    table = above.subplots(len(planes), len(names), squeeze=False, sharey="row", height_ratios=heights)
    images = {
        name: _draw_column(column, dust, planes, rows, name)
        for column, name in zip(table.T, names, strict=True)
    }
    stars = f" from {len(dust['stars/xyz']):,} stars" if "stars" in dust else ""
    for axes, title in zip(table[0], ["truth", f"map{stars}", "its error"], strict=False):
        axes.set_title(title, size="large")
    for axes in table[:, 1:].flat:
        axes.set_ylabel("")
    marks = [table[0, 0].lines[-1], Patch(color=UNINFORMED, label="not informed by the data")]
    figure.legend(handles=marks, loc="outside lower center", ncols=2)
    bar: dict[str, Any] = {"location": "bottom", "pad": 0.02, "shrink": 0.8}
    density = above.colorbar(images["mean"], ax=table[:, :2], label=MAG_LABELS["mean"], aspect=50, **bar)
    lowest = np.nanmin(np.concatenate([row[name].ravel() for row in rows for name in names[:2]]))
    density.ax.set_xlim(left=max(min(lowest, 0), density.vmin))  # no further below 0 than the values go
    if error in images:
        above.colorbar(images[error], ax=table[:, 2], label=MAG_LABELS[error], aspect=24, **bar)
    if group == "grid":
        _draw_sightline(below.subplots(), dust, truth)
    else:
        _draw_against_truth(below.subplots(), rows[0])
    return figure


def _in_plane(dust: DustMap, truth: Truth, plane: Plane, names: list[str]) -> dict[str, Array]:
    xyz = plane.positions()
    row = {name: dust.query_xyz(xyz, name) for name in names[1:]}
    return row | {"truth": truth.density(xyz), "hidden": footprint.uninformed_at(dust, xyz)}


def _draw_column(
    column: Array, dust: DustMap, planes: list[Plane], rows: list[dict[str, Array]], name: str
) -> Any:
    """The truth and the mean share the truth's colour scale, and the truth is never greyed out."""
    field, scale = (name, name) if "std" in name else ("mean", "truth")
    norm = slices.norm_for(dust, field, np.concatenate([row[scale].ravel() for row in rows]))
    image: Any = None
    for axes, plane, row in zip(column, planes, rows, strict=True):
        hidden = row["hidden"] & (name != "truth")
        if "xyz" in row:
            image = panels.draw_points(axes, plane, row["xyz"], row[name], field, norm, hidden)
        else:
            image = slices.draw_plane(axes, plane, row[name], field, norm=norm, hidden=hidden)
        axes.set_title("")
        if name == "truth":
            axes.annotate(plane.title, (0, 1), (5, -5), "axes fraction", "offset points", va="top", size=7)
    return image


def _draw_sightline(axes: Axes, dust: DustMap, truth: Truth) -> None:
    direction = panels.best_direction(dust)
    panels.draw_profile(axes, dust, direction, None, integrated=False, mask=True)
    distance = np.linspace(*axes.get_xlim(), 500)
    density = in_magnitudes("mean", truth.density(np.outer(distance, direction)))
    axes.plot(distance, density, "k--", lw=0.9, zorder=4, label="truth")
    axes.legend()


def _draw_against_truth(axes: Axes, held: dict[str, Array]) -> None:
    some = slice(None, None, 1 + len(held["mean"]) // 2000)
    error = held["std"][some] if "std" in held else None
    axes.errorbar(
        held["truth"][some],
        held["mean"][some],
        error,
        fmt=".",
        c=LINE,
        ms=2.5,
        lw=0.3,
        alpha=0.5,
        label="a point",
    )
    axes.axline((0, 0), slope=1, color="black", linestyle="--", linewidth=0.9, label="equal")
    axes.legend()
    axes.set(xlabel=f"true {MAG_LABELS['mean']}", ylabel="the map's")
