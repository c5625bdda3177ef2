"""The paper's first experiment: a cloud in one wedge of the plane, seen also from a wedge with no stars."""

import math
from itertools import product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from dustmpi.gaussian.cells.sightline import quick_variance
from dustmpi.mocks import Mock, Truth, make_mock
from dustmpi.mocks.scores import reconstruction_probability
from dustmpi.model import Prior
from dustmpi.paper.findings import CELL_SIZE, PRIOR, Findings, name_prior
from dustmpi.pipeline import solve
from dustmpi.plotting import slices
from dustmpi.plotting.style import LABELS, LINE, PAGE_WIDTH
from dustmpi.units import MAG_PER_ATTENUATION, Array, to_cartesian

WEDGES = {"first": 0.0, "unobserved": 7.5, "last": 13.0}  # the longitude of the middle of each

_DISTANCE = np.arange(25.0, 5000, 50)
_LINES = to_cartesian(np.array([*WEDGES.values()])[:, None], 0, _DISTANCE)
_IN_CLOUD = (_DISTANCE > 3000) & (_DISTANCE < 3500)
_EXACT: dict[str, Any] = {"cells": "sightline", "solver": "direct", "subdomains": 1}


def at_both_noise_levels(seed: int = 0) -> Findings:
    """The "excess" is the map less the true dust without its cloud, along the middle of a wedge."""
    figure, table, notes = Figure(figsize=(PAGE_WIDTH, 5)), {}, []
    pictures, *profiles = figure.subplots(3, 3, sharex=True, sharey="row", height_ratios=[0.7, 1, 1])
    plane = slices.Plane.across("z", 0, (-100, -700, -25), (5100, 1400, 25))
    grid: dict[str, Any] = {"voxel": 50, "bounds": (*plane.extent, -25, 25)}
    norm = Normalize(-1.4e-3, 1.4e-3)
    for noise, picture, row in zip((0.1, 0.01), pictures[1:], profiles, strict=True):
        mock = make_mock("wedges", noise=noise * MAG_PER_ATTENUATION, seed=seed)
        with solve(mock.catalog, PRIOR, points=_LINES, cell_size=CELL_SIZE, **grid, **_EXACT) as dust:
            means, stds = (dust[f"points/{name}"][:].reshape(len(WEDGES), -1) for name in ("mean", "std"))
            image = slices.draw_slice(picture, dust, plane=plane, norm=norm)
        picture.set_title(f"map, σ = {noise}")
        found_cloud = means - Truth(mock.truth.parts[:1]).density(_LINES)
        for number, (name, l) in enumerate(WEDGES.items()):
            _draw_profile(row[number], means[number], stds[number], mock.truth.density(_LINES[number]))
            row[number].set_title(f"{name} wedge (l = {l:g}°), σ = {noise}")
            table[f"σ = {noise}, {name}"] = {
                "excess at 3–3.5 kpc": found_cloud[number, _IN_CLOUD].mean(),
                "std there": stds[number, _IN_CLOUD].mean(),
                "largest excess at (pc)": _DISTANCE[found_cloud[number].argmax()],
                "mean std": stds[number].mean(),
            }
        notes.append(f"quick θ at σ = {noise}: {quick_variance(mock.catalog, CELL_SIZE):.3g}")
    slices.draw_plane(pictures[0], plane, mock.truth.density(plane.positions()), norm=norm)
    pictures[0].plot(*mock.catalog.xyz[:, :2].T, "k.", markersize=1.5, markeredgewidth=0)
    pictures[0].set_title("truth, and the stars")
    for axes in figure.axes:
        axes.label_outer()
    figure.colorbar(image, ax=pictures, label=LABELS["mean"], location="top", shrink=0.5, aspect=40)
    profiles[0][0].legend()
    return Findings(figure, table, tuple(notes))


def mosaic() -> Findings:
    """The first wedge at σ = 0.1 under 16 priors. The measures take in the middles of all three wedges."""
    figure, table, mock = Figure(figsize=(PAGE_WIDTH, 6)), {}, make_mock("wedges")
    panels = figure.subplots(4, 4, sharex=True, sharey=True).flat
    for axes, pair in zip(panels, product((500, 1000, 2000, 3000), (1e-8, 1e-7, 1e-6, 1e-5)), strict=True):
        table[name_prior(Prior(*pair))] = _try_prior(axes, mock, Prior(*pair))
    best = max(row["log10 Bayes factor"] for row in table.values())
    for row in table.values():
        row["log10 Bayes factor"] -= best
    return Findings(figure, table)


def _try_prior(axes: Axes, mock: Mock, prior: Prior) -> dict[str, float]:
    true = mock.truth.density(_LINES)
    cell_size = min(CELL_SIZE, prior.scale_length / 8)  # or coarse cells would count against a short λ
    with solve(mock.catalog, prior, points=_LINES, cell_size=cell_size, **_EXACT) as dust:
        mean, std = (dust[f"points/{name}"][:].reshape(true.shape) for name in ("mean", "std"))
        evidence = dust.attrs["log_evidence"]
    _draw_profile(axes, mean[0], std[0], true[0])
    axes.set(title=name_prior(prior), ylim=(-1.2, 2.4))
    axes.label_outer()
    # A point every 250 pc: closer ones would measure only how smooth the truth is.
    residual, xyz = (mean - true)[:, 2::5].ravel(), _LINES[:, 2::5].reshape(-1, 3)
    return {
        "rms error": np.sqrt(np.mean((mean - true) ** 2)),
        "ln reconstruction probability": float(reconstruction_probability(prior, xyz, residual)),
        "log10 Bayes factor": evidence / math.log(10),
    }


def _draw_profile(axes: Axes, mean: Array, std: Array, true: Array) -> None:
    mean, std, true = 1000 * mean, 1000 * std, 1000 * true
    axes.fill_between(_DISTANCE, mean - std, mean + std, color=LINE, alpha=0.25, lw=0, label="map ± 1σ")
    axes.plot(_DISTANCE, mean, color=LINE)
    axes.plot(_DISTANCE, true, "k--", linewidth=0.8, label="truth")
    axes.set(xlabel="distance (pc)", ylabel="density\n(attenuation / kpc)")
