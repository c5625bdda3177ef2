"""The manual's pictures: where they go, and slices of some densities side by side."""

from pathlib import Path

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from dustmpi.plotting.style import MAG_LABELS, POSITIVE, figure_style, in_magnitudes

IMAGES = Path(__file__).parents[1] / "docs/images"


def save(figure, name):
    figure.savefig(IMAGES / f"{name}.png", dpi=110)


@figure_style()
def save_slices(name, densities, height=-20.0, radius=300):
    """Each of the `densities` is a function of (..., 3) positions. They share one logarithmic scale."""
    x, y = np.meshgrid(*[np.linspace(-radius, radius, 401)] * 2)
    xyz = np.stack([x, y, np.full_like(x, height)], axis=-1)
    figure = Figure(figsize=(9.6, 9 / len(densities) + 0.2), layout="constrained")
    row = figure.subplots(1, len(densities), sharey=True)
    look = {"origin": "lower", "extent": [-radius, radius] * 2}
    for axes, (title, density) in zip(row, densities.items(), strict=True):
        values = np.where(np.hypot(x, y) < radius, in_magnitudes("mean", density(xyz)), np.nan)
        image = axes.imshow(values.clip(1e-5), cmap=POSITIVE, norm=LogNorm(3e-5, 3e-2), **look)
        axes.imshow(np.where(values < 0, 0.5, np.nan), cmap="gray", vmin=0, vmax=1, **look)
        axes.set(title=title + " (grey is negative)" * bool((values < 0).any()), xlabel="x (pc)")
    row[0].set_ylabel(f"y (pc), at z = {height:g} pc")
    figure.colorbar(image, ax=row, label=MAG_LABELS["mean"])
    save(figure, name)
