"""The paper's second experiment: a simulated Gaia wedge, from a few of its stars and from all of them."""

from typing import Any

import numpy as np
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from dustmpi.catalog import subsample
from dustmpi.mocks import make_mock
from dustmpi.mocks.scores import score_map
from dustmpi.paper.findings import CELL_SIZE, PRIOR, Findings
from dustmpi.pipeline import solve
from dustmpi.plotting.style import LABELS, PAGE_WIDTH, SIGNED
from dustmpi.units import to_cartesian

_POINTS = to_cartesian(6, np.linspace(-1, 30, 32)[:, None], np.linspace(40, 2000, 50))  # the wedge's middle


def samplings(stars: int = 52_000, few: int = 1000) -> Findings:
    mock = make_mock("gaia-wedge", stars=stars)
    papers: dict[str, Any] = {"prior": PRIOR, "cells": "sightline", "cell_size": CELL_SIZE}
    cases = {
        f"{few:,} stars, uniform": (subsample(mock.catalog, few), papers),
        f"{few:,} stars, by rank": (subsample(mock.catalog, few, by="rank"), papers),
        f"{2 * few:,} stars, uniform": (subsample(mock.catalog, 2 * few), papers),
        f"all {stars:,}": (mock.catalog, {"prior": PRIOR}),
        f"all {stars:,}, fitted prior": (mock.catalog, {}),
    }
    pictures, table = {"truth": mock.truth.density(_POINTS)}, {}
    for name, (catalog, options) in cases.items():
        with solve(catalog, points=_POINTS, **options) as dust:
            score = score_map(dust, mock.truth)["points"]
            pictures[name] = dust["points/mean"][:].reshape(_POINTS.shape[:-1])
            table[name] = {
                "λ": dust.attrs["scale_length"],
                "θ": dust.attrs["variance"],
                "rms error": score.rms_error,
                "correlation": score.correlation,
                "mean std": dust["points/std"][:].mean(),
                "spread of z": score.z_spread,
            }
    figure, top = Figure(figsize=(PAGE_WIDTH, 5.2)), pictures["truth"].max()
    x, y, z = _POINTS.transpose(2, 0, 1)
    norm = Normalize(-top, top)
    for axes, (name, picture) in zip(figure.subplots(3, 2).flat, pictures.items(), strict=True):
        image = axes.pcolormesh(np.hypot(x, y), z, picture, cmap=SIGNED, norm=norm, shading="gouraud")
        axes.set(title=name, xlabel="distance in the plane, toward l = 6° (pc)", ylabel="z (pc)", aspect=1)
        axes.label_outer()
    figure.colorbar(image, ax=figure.axes, label=LABELS["mean"], shrink=0.6)
    return Findings(figure, table)
