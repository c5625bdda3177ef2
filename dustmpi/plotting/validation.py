"""The figures of a validation, and of a table of Bayes factors."""

from typing import Any

import numpy as np
from matplotlib.colors import SymLogNorm
from matplotlib.figure import Figure

from dustmpi.bayes import BayesFactors
from dustmpi.plotting.residuals import ROW_HEIGHT, draw_trends, rows_of_panels
from dustmpi.plotting.style import LINE, MOST_DOTS, PAGE_WIDTH, UNINFORMED, add_colorbar, figure_style
from dustmpi.validation import Validation


@figure_style()
def residual_figure(result: Validation) -> Figure:
    """Predicted against measured extinction, the residuals, the distribution of z, and the trends."""
    heights = [PAGE_WIDTH / 2.8, ROW_HEIGHT * rows_of_panels(len(result.against))]
    figure = Figure(figsize=(PAGE_WIDTH, sum(heights)))
    top, bottom = figure.subfigures(2, height_ratios=heights, squeeze=False)[:, 0]
    agreement, by_distance, histogram = top.subplots(1, 3)
    catalog, z, some = result.catalog, result.z, slice(None, None, 1 + len(result.catalog) // MOST_DOTS)
    dots: dict[str, Any] = {"linewidths": 0, "rasterized": True}
    marked = f"|z| > {result.outlier_threshold:g}"
    for axes, x, y in (
        (agreement, catalog.extinction, result.predicted),
        (by_distance, catalog.distance, result.residual),
    ):
        axes.scatter(
            x[some],
            y[some],
            s=3,
            c="0.2",
            alpha=np.clip(1000 / len(x[some]), 0.1, 0.8),
            label="stars",
            **dots,
        )
        axes.scatter(
            x[result.outlier],
            y[result.outlier],
            s=6,
            c=LINE,
            label=marked * bool(result.outlier.any()),
            **dots,
        )
    agreement.axline((float(np.median(catalog.extinction)),) * 2, slope=1, color="k", linewidth=0.6)
    agreement.set(
        xlabel="measured extinction (mag)", ylabel="predicted when left out (mag)", title=result.method
    )
    agreement.legend(handletextpad=0, frameon=True, loc="upper left")
    by_distance.axhline(0, color="k", linewidth=0.6)
    by_distance.set(
        xlabel="distance (pc)", ylabel="measured − predicted (mag)", title=f"rms {result.rms:.3g} mag"
    )
    if catalog.distance.max() > 5 * np.median(catalog.distance):
        by_distance.set_xscale("log")
    line = np.linspace(-5, 5, 201)
    histogram.hist(z.clip(-5, 5), line[::5], density=True, color=UNINFORMED)
    histogram.plot(line, np.exp(-(line**2) / 2) / np.sqrt(2 * np.pi), color=LINE, label="normal")
    histogram.legend(loc="upper left", handlelength=1)
    histogram.set(xlabel="z = residual / its std", ylabel="probability density", xlim=(-5, 5))
    histogram.set_title(f"mean {z.mean():+.2f}, spread {z.std():.2f}")
    columns = {"distance (pc)": catalog.distance, **result.against}
    draw_trends(bottom, result.residual, catalog.origin, result.catalog_names, columns)
    return figure


@figure_style()
def bayes_figure(table: BayesFactors) -> Figure:
    figure = Figure(figsize=(PAGE_WIDTH / 1.8, PAGE_WIDTH / 2.4))
    axes, norm = figure.subplots(), SymLogNorm(1.0)
    image = axes.imshow(table.log10, cmap="cividis", norm=norm, origin="lower", aspect="auto")
    for (row, column), factor in np.ndenumerate(table.log10):
        colour = "w" if np.isfinite(factor) and norm(factor) < 0.5 else "k"
        axes.text(column, row, f"{factor:.1f}", color=colour, ha="center", va="center")
    axes.set_xticks(range(len(table.variances)), [f"{variance:g}" for variance in table.variances])
    axes.set_yticks(range(len(table.scale_lengths)), [f"{length:g}" for length in table.scale_lengths])
    axes.set(xlabel="θ (pc⁻²)", ylabel="λ (pc)", title=table.title)
    add_colorbar(axes, image, "log10 Bayes factor")
    return figure
