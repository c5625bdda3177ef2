"""One web page that needs no network: the dust in 3D, and a slider through its slices. Plotly draws both."""

from html import escape
from pathlib import Path
from string import Template
from typing import Any

import numpy as np
import plotly.graph_objects as go
from matplotlib.colors import to_hex
from plotly.subplots import make_subplots

from dustmpi.maps import footprint, resampling
from dustmpi.maps.dustmap import DustMap
from dustmpi.plotting.slices import colours, middle
from dustmpi.plotting.style import POSITIVE, UNINFORMED
from dustmpi.runtime import files
from dustmpi.units import MAG_PER_ATTENUATION, Array, distance_of

_VOXELS = 2**22  # each takes 1.3 bytes of the page, or more where JSON must escape its text
_MOST_SLICES = 101
_DOTS = 50_000  # in the 3D view
_CONTRAST = 2  # the power of the density to which their number is in proportion
_SHADES = 254  # of the density. Below them come a byte for outside the map, and one for uninformed
_SCALE = [to_hex(colour) for colour in POSITIVE(np.linspace(0, 1, 9))]
_SUN = {"mode": "markers", "name": "the Sun", "legendgroup": "sun", "x": [0], "y": [0], "hoverinfo": "name"}
_SUN_COLOUR = "#1f77d0"

_PAGE = Template("""<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none';
  script-src 'unsafe-inline' 'unsafe-eval'; style-src 'unsafe-inline'; img-src data: blob:">
<title>$title</title>
<body style="font-family: sans-serif; margin: 1em">
<h1 style="font-size: 1.2em; margin: 0">$title</h1>
<p style="margin: 0.3em 0">$caption</p>
$figure
</body>
</html>
""")


def write_page(
    dust: DustMap, path: Path, *, distance: float | None = None, mask: bool = True, overwrite: bool = False
) -> None:
    """The view reaches `distance` pc along each axis: by default, as far as most of the stars."""
    dust.log_warnings()
    voxel, axes = resampling.voxel_axes(dust, _VOXELS, distance or footprint.depth(dust))
    density = MAG_PER_ATTENUATION * resampling.on_voxels(dust, "mean", axes)
    hidden = footprint.grey_from(dust, lambda field: resampling.on_voxels(dust, field, axes)) & mask
    norm = colours("mean", density[~hidden], log=True)["norm"]
    norm.vmax = np.max(density, where=~hidden & np.isfinite(density), initial=norm.vmax)
    shades = 2 + np.rint(np.nan_to_num(norm(density.ravel().clip(1e-30)).filled(0)) * (_SHADES - 1)).reshape(
        density.shape
    )
    shades = np.select([np.isnan(density), hidden], [0, 1], shades).astype(np.uint8)

    figure = make_subplots(
        1, 2, specs=[[{"type": "scene"}, {}]], column_widths=[0.58, 0.42], horizontal_spacing=0.07
    )
    _add_dots(figure, axes, np.where(shades > 1, density, 0), shades)
    _add_slices(figure, axes, shades, float(middle(dust)[2]), (norm.vmin, norm.vmax))
    band = f" in the band {dust.attrs['band']}" if dust.attrs.get("band") else ""
    caption = (
        f"The mean density of dust{band}, on voxels of {voxel:g} pc. Drag the left view to turn it, "
        "and scroll to zoom. x points to the Galactic centre, y to l = 90° and z north. "
        "White is below the scale, or outside the map."
    )
    config = {"displaylogo": False, "showSendToCloud": False, "responsive": True}
    plot = figure.to_html(
        config, include_plotlyjs=True, full_html=False, default_height="84vh", auto_play=False, div_id="dust"
    )
    page = _PAGE.substitute(
        title=escape(dust.path.name), caption=escape(" ".join([caption, *dust.warnings])), figure=plot
    )
    with files.atomic(path, overwrite=overwrite) as temporary:
        temporary.write_text(page, encoding="utf-8", errors="replace")


def _add_dots(figure: Any, axes: list[Array], density: Array, shades: Array) -> None:
    """They fall at random, with a chance that rises faster than the density, so that clouds stand out."""
    random, chances = np.random.default_rng(0), density.clip(0).astype(float).ravel() ** _CONTRAST
    drawn = (
        random.choice(len(chances), _DOTS, p=chances / chances.sum()) if chances.any() else np.empty(0, int)
    )
    voxels = np.unravel_index(drawn, density.shape)
    sides = np.array([np.ptp(axis) / max(len(axis) - 1, 1) for axis in axes])
    xyz = np.column_stack([axis[index] for axis, index in zip(axes, voxels, strict=True)])
    xyz = (xyz + sides * random.uniform(-0.5, 0.5, xyz.shape)).astype(np.float32)
    marker = {
        "size": 1.6,
        "opacity": 0.4,
        "color": shades[voxels],
        "coloraxis": "coloraxis",
        "line": {"width": 0, "color": "white"},
    }
    labels = np.column_stack([density[voxels], distance_of(xyz)]).astype(np.float32)
    tip = "%{customdata[0]:.2g} mag/pc, at %{customdata[1]:.0f} pc<extra></extra>"
    x, y, z = xyz.T
    dots = go.Scatter3d(
        x=x,
        y=y,
        z=z,
        mode="markers",
        marker=marker,
        showlegend=False,
        customdata=labels,
        hovertemplate=tip,
    )
    figure.add_traces([dots, go.Scatter3d(**_SUN, z=[0], marker={"size": 5, "color": _SUN_COLOUR})], 1, 1)
    scene = {
        f"{name}axis": {"title": f"{name} (pc)", "range": [min(axis[0], 0), max(axis[-1], 0)]}
        for name, axis in zip("xyz", axes, strict=True)
    }
    spans = np.array([np.ptp(each["range"]) for each in scene.values()])
    ratios = dict(zip("xyz", 1.1 * np.maximum(spans / spans.max(), 0.05), strict=True))
    figure.update_layout(
        scene=scene | {"aspectratio": ratios, "camera": {"eye": {"x": -0.9, "y": -1.9, "z": 1.5}}}
    )


def _add_slices(
    figure: Any, axes: list[Array], shades: Array, first: float, limits: tuple[float, float]
) -> None:
    """The slider opens at the height `first`. A slice's outline in the 3D view moves with it."""
    x, y, z = axes
    start, stride = int(np.abs(z - first).argmin()), 1 + (len(z) - 1) // _MOST_SLICES
    layers = range(start % stride, len(z), stride)
    names = [f"{round(z[layer], 2 * (np.ptp(z) < 2 * len(layers))) + 0.0:g}" for layer in layers]

    def traces(layer: int) -> list[Any]:
        return [go.Heatmap(z=np.ascontiguousarray(shades[..., layer].T)), go.Scatter3d(z=[z[layer]] * 5)]

    picture, outline = traces(start)
    picture.update(x=x, y=y, coloraxis="coloraxis", hovertemplate="x = %{x} pc, y = %{y} pc<extra></extra>")
    outline.update(
        x=x[[0, -1, -1, 0, 0]],
        y=y[[0, 0, -1, -1, 0]],
        mode="lines",
        name="the slice",
        line_color="black",
        hoverinfo="skip",
    )
    moving = [len(figure.data), len(figure.data) + 1]
    figure.add_traces([picture, outline], [1, 1], [2, 1])
    figure.add_trace(go.Scatter(**_SUN, marker={"size": 9, "color": _SUN_COLOUR}, showlegend=False), 1, 2)
    keys = {
        "dust: more dots where denser": ("circle", _SCALE[-3]),
        "not informed by the data": ("square", UNINFORMED),
    }
    for name, (symbol, colour) in list(keys.items())[: 1 + (shades == 1).any()]:
        marker = {"symbol": symbol, "color": colour}
        figure.add_trace(go.Scatter(x=[None], y=[None], mode="markers", marker=marker, name=name), 1, 2)
    figure.frames = [
        go.Frame(name=name, data=traces(layer), traces=moving)
        for name, layer in zip(names, layers, strict=True)
    ]
    at_once = {"mode": "immediate", "frame": {"duration": 0, "redraw": True}, "transition": {"duration": 0}}
    slider = {
        "active": layers.index(start),
        "currentvalue": {"prefix": "slice at z = ", "suffix": " pc"},
        "steps": [{"method": "animate", "label": name, "args": [[name], at_once]} for name in names],
        "pad": {"t": 50, "b": 15, "l": 15},
    }
    figure.update_xaxes(title="x (pc)", constrain="domain", showgrid=False, zeroline=False)
    figure.update_yaxes(title="y (pc)", scaleanchor="x", constrain="domain", showgrid=False, zeroline=False)
    figure.update_layout(
        template="plotly_white",
        sliders=[slider],
        coloraxis=_colour_axis(*limits),
        legend={"orientation": "h", "y": 1.05, "itemsizing": "constant"},
        margin={"l": 0, "r": 0, "t": 30, "b": 110},
        uirevision="keep the view as the slices change",
    )


def _colour_axis(low: float, high: float) -> dict[str, Any]:
    """That of the bytes, labelled in mag/pc."""
    ticks = np.outer(10.0 ** np.arange(np.floor(np.log10(low)), np.log10(high)), [1, 3]).ravel()
    ticks = ticks[(ticks >= low) & (ticks <= high)]
    places = 2 + (_SHADES - 1) * np.log(ticks / low) / np.log(high / low)
    top = _SHADES + 1
    scale = [
        (0, "white"),
        (1 / top, UNINFORMED),
        *zip(np.linspace(2 / top, 1, len(_SCALE)), _SCALE, strict=True),
    ]
    bar = {
        "title": {"text": "density (mag / pc)", "side": "right"},
        "tickvals": places,
        "ticktext": [f"{tick:g}" for tick in ticks],
    }
    return {"cmin": 0, "cmax": top, "colorscale": scale, "colorbar": bar | {"thickness": 15, "len": 0.8}}
