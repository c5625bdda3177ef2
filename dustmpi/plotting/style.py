"""The look of every figure. Nothing here uses pyplot, so no display is needed."""

from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.figure import Figure

from dustmpi.errors import DustError
from dustmpi.runtime import files
from dustmpi.units import MAG_PER_ATTENUATION, Array

PAGE_WIDTH = 7.2  # inches: both columns of a journal page
LINE = "#9c2a06"
UNINFORMED = "#c4c4c4"
MOST_DOTS = 20_000  # in a scatter plot

# Blue below zero, white at zero and warm above, so that negative dust shows for what it is.
SIGNED = ListedColormap(
    np.vstack(
        [
            matplotlib.colormaps["Blues_r"](np.linspace(0, 1, 256)),
            matplotlib.colors.LinearSegmentedColormap.from_list(
                "dust", ["#ffffff", "#fde0a0", "#f79a3e", "#cf4418", "#781430", "#1d0b26"]
            )(np.linspace(0, 1, 256)),
        ]
    ),
    "signed dust",
)

# For a logarithmic scale: the warm half alone.
POSITIVE = ListedColormap(SIGNED(np.linspace(0.5, 1, 256)), name="positive dust")

LABELS = {
    "mean": "density (attenuation / pc)",
    "median": "median density (attenuation / pc)",
    "std": "std (attenuation / pc)",
    "std_ratio": "posterior / prior std",
    "log_std": "std of ln density",
    "extinction": "extinction (mag)",
    "resolution": "spacing of the nodes (pc)",
}

# For values that have been through `in_magnitudes`, as those of every figure of a map have.
MAG_LABELS = {field: label.replace("attenuation", "mag") for field, label in LABELS.items()}
SUN: dict[str, Any] = {
    "marker": r"$\odot$",
    "markersize": 6,
    "markeredgewidth": 0.2,
    "color": "black",
    "linestyle": "",
}

STYLE: dict[Any, Any] = {
    "axes.formatter.limits": (-2, 5),
    "axes.formatter.use_mathtext": True,
    "axes.linewidth": 0.6,
    "axes.titlesize": "medium",
    "figure.constrained_layout.use": True,
    "font.size": 8,
    "hatch.linewidth": 0.4,
    "legend.fontsize": 7,
    "legend.frameon": False,
    "lines.linewidth": 1.2,
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
    "ps.fonttype": 42,
    "savefig.bbox": "tight",
    "savefig.dpi": 200,
    "xtick.direction": "in",
    "xtick.top": True,
    "ytick.direction": "in",
    "ytick.right": True,
}


def figure_style() -> Any:
    """A context manager, or a decorator, under which to build a figure."""
    return matplotlib.rc_context(STYLE)


def in_magnitudes(field: str, values: Array) -> Array:
    """A density in mag per pc, from attenuation per pc. Any other field stays as it is."""
    return MAG_PER_ATTENUATION * values if field in ("mean", "median", "std") else values


def add_colorbar(axes: Axes, image: ScalarMappable, label: str) -> Colorbar:
    """A colour bar as tall as `axes`, cut short below where no value is."""
    bar = axes.figure.colorbar(image, cax=axes.inset_axes((1.03, 0, 0.04, 1)), label=label)
    bar.ax.yaxis.set_offset_position("left")
    if isinstance(image.norm, BoundaryNorm):  # each band is a level, with twice the spacing of the last
        spacings = image.norm.boundaries[:-1] * 2**0.5
        bar.set_ticks(list(spacings), labels=[f"{spacing:g}" for spacing in spacings])
        bar.minorticks_off()
    values = np.ma.masked_invalid(np.ma.asarray(image.get_array()))
    if image.get_cmap().name == SIGNED.name and values.count():
        low, high = bar.ax.get_ylim()
        bar.ax.set_ylim(np.clip(values.min(), low, (low + high) / 2), high)
    return bar


def check_figure_path(path: Path, *, overwrite: bool) -> None:
    """Refuse, before any drawing, a name that `save_figure` would."""
    if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise DustError(f"cannot tell a figure's format from the name {path}. End it in .png, .pdf or .svg.")
    files.check_writable(path, overwrite=overwrite)


def save_figure(figure: Figure, path: str | Path, *, overwrite: bool = False) -> None:
    """Write a figure whole or not at all, in the format of the name's suffix."""
    path = Path(path)
    check_figure_path(path, overwrite=overwrite)
    with files.atomic(path, overwrite=overwrite) as temporary, figure_style():
        figure.savefig(temporary)
