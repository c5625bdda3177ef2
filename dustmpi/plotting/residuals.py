"""Residuals by catalogue, by distance and against other columns, where systematics show."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase

from dustmpi.catalog.other_columns import other_columns
from dustmpi.catalog.provenance import catalog_names
from dustmpi.errors import DustError
from dustmpi.inference.trends import Bin, bins_of, catalog_bins, median_and_error
from dustmpi.maps import DustMap
from dustmpi.maps.star_terms import star_terms
from dustmpi.model.floors import drawn_residual
from dustmpi.plotting.style import LINE
from dustmpi.units import Array, distance_of

ROW_HEIGHT = 2.4  # inches
_MOST_STARS = 200_000
_STARS_IN_BIN, _MOST_BINS = 150, 15
_COLOURS = LINE, "#1f6fb2", "#2a8a4a", "#7b4fa3", "#c98a00", "#444444"
_LONGEST_LABEL = 24


def rows_of_panels(columns: int) -> int:
    """For the distance and so many further `columns`, two to a row, after the catalogues."""
    return 1 + (columns + 1) // 2


def draw_trends(
    part: FigureBase,
    residual: Array,
    origin: Array | None,
    names: Sequence[str],
    columns: Mapping[str, Array],
) -> None:
    """Medians with their errors, and the range that holds 68 % of the stars. Distance is a column too."""
    origin = np.zeros(len(residual), int) if origin is None else origin
    catalogs = catalog_bins(origin, [Path(name).name or name for name in names])
    panels = part.subplots(rows_of_panels(len(columns) - 1), 2, sharey=True, squeeze=False)
    first, *others = panels.flat
    for number, each in enumerate(catalogs):
        _draw_groups(first, residual, [each], [number], _COLOURS[number % len(_COLOURS)])
    _label_groups(first, catalogs, "catalogue")
    for axes, (title, values) in zip(others, columns.items(), strict=False):
        if values.dtype.kind not in "fiu":
            _draw_groups(axes, residual, groups := bins_of(values, _MOST_BINS), range(len(groups)), "0.2")
            _label_groups(axes, groups, title)
            continue
        for number, (_, stars, _) in enumerate(catalogs):
            _draw_curve(axes, residual[stars], values[stars], _COLOURS[number % len(_COLOURS)])
        axes.set_xlabel(title, parse_math=False)
        if _suits_logarithms(values[np.isfinite(values)]):
            axes.set_xscale("log")
    for axes in panels.flat:
        axes.axhline(0, color="k", linewidth=0.6, zorder=0)
    for axes in panels[:, 0]:
        axes.set_ylabel("measured − predicted (mag)")
    for axes in others[len(columns) :]:
        axes.remove()
    first.set_title("median ± its error; pale: 68 % of the stars")


def draw_map_residuals(
    part: FigureBase, dust: DustMap, against: Sequence[str], paths: Sequence[Path]
) -> None:
    """Those of the stars that made the map, from the map and their catalogues' terms."""
    if "stars" not in dust:
        raise DustError(f"{dust.path} does not hold its stars. Use 'dustmpi validate --plot'.")
    some = slice(None, None, 1 + len(dust["stars/row"]) // _MOST_STARS)
    predicted = dust.query_xyz(dust["stars/xyz"][some], integrated=True)
    if not (inside := np.isfinite(predicted)).any():
        raise DustError(f"{dust.path} holds no extinction at its stars. Use 'dustmpi validate --plot'.")
    stars = {name: dust[f"stars/{name}"][some][inside] for name in dust["stars"]}
    provenance = dust.attrs.get("catalog", {})
    offset, scale, inflation, floor = star_terms(dust.attrs, stars.get("origin"))
    residual = np.maximum(stars["extinction"], floor) - offset - scale * predicted[inside]
    variance = (inflation * stars["extinction_error"]) ** 2 + (scale * dust.attrs.get("scatter", 0)) ** 2
    residual = np.where(
        stars["extinction"] <= floor, drawn_residual(residual, variance, stars["row"]), residual
    )
    try:
        columns = other_columns(provenance, stars["row"], against, paths)
    except DustError as error:
        cure = " If the catalogue has moved, name it with --catalog." * (
            "no such file" in str(error) or "no file matches" in str(error)
        )
        raise DustError(f"{error}{cure}") from error
    names = catalog_names(provenance, stars.get("origin"))
    draw_trends(
        part, residual, stars.get("origin"), names, {"distance (pc)": distance_of(stars["xyz"]), **columns}
    )


def _suits_logarithms(values: Array) -> bool:
    """Whether they are positive, widely spread, and have a long upper tail."""
    if not len(values):
        return False
    least, median, high = np.quantile(values, [0, 0.5, 0.97])
    return bool(least > 0 and high > max(20 * least, 5 * median))


def _draw_curve(axes: Axes, residual: Array, values: Array, colour: str) -> None:
    count = min(2 + len(values) // _STARS_IN_BIN, _MOST_BINS)
    if bins := [each for each in bins_of(values, count) if np.isfinite(each.centre)]:
        centres, (median, error, low, high) = [each.centre for each in bins], _summaries(residual, bins)
        axes.fill_between(centres, low, high, color=colour, alpha=0.15, linewidth=0)
        axes.errorbar(centres, median, error, fmt=".-", color=colour, linewidth=0.9)


def _draw_groups(axes: Axes, residual: Array, bins: list[Bin], places: Sequence[int], colour: str) -> None:
    median, error, low, high = _summaries(residual, bins)
    axes.vlines(places, low, high, color=colour, alpha=0.15, linewidth=10)
    axes.errorbar(places, median, error, fmt=".", color=colour)


def _label_groups(axes: Axes, bins: list[Bin], title: str) -> None:
    labels = [each.label[-_LONGEST_LABEL:] for each in bins]
    slant = 45 * (sum(map(len, labels)) > 2 * _LONGEST_LABEL)
    axes.set_xticks(
        range(len(bins)), labels, rotation=slant, ha="right" if slant else "center", parse_math=False
    )
    axes.set_xlim(-0.75, len(bins) - 0.25)
    axes.set_xlabel(title, parse_math=False)


def _summaries(residual: Array, bins: list[Bin]) -> Array:
    """(4, bins): the median, its error, and the 16th and 84th percentiles."""
    groups = (residual[each.stars] for each in bins)
    return np.transpose([(*median_and_error(group), *np.percentile(group, [16, 84])) for group in groups])
