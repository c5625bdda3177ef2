"""The paper's third experiment: real giants in the Kepler field."""

from typing import Any

import numpy as np

from dustmpi.bayes import bayes_factors
from dustmpi.catalog import Catalog
from dustmpi.fitting import fit
from dustmpi.gaussian.cells.sightline import quick_variance
from dustmpi.paper.findings import CELL_SIZE, Findings
from dustmpi.pipeline import solve
from dustmpi.plotting.validation import bayes_figure, residual_figure
from dustmpi.plotting.views import plot
from dustmpi.units import to_galactic
from dustmpi.validation import Validation, validate

_POINTS = 2000
_MODEL: dict[str, Any] = {"scale_length": 2000, "variance": 3e-7, "cell_size": CELL_SIZE}


def kepler_field(catalog: Catalog) -> Findings:
    """The map under the paper's prior, and how well that prior and a fitted one predict stars left out."""
    random = np.random.default_rng(0)
    points = random.choice(catalog.xyz, _POINTS) * random.random((_POINTS, 1))  # on the stars' sightlines
    with solve(catalog, points=points, voxel=round(catalog.distance.max() / 50), **_MODEL) as dust:
        mean, figure = dust["points/mean"][:], plot(dust)
    latitude = abs(to_galactic(points)[1])
    low = latitude <= (middle := np.median(latitude))
    fitted = fit(catalog).options
    papers = validate(catalog, **_MODEL)
    ours = validate(catalog, **fitted)
    factors = bayes_factors(catalog, reference=(_MODEL["scale_length"], _MODEL["variance"]))
    notes = (
        f"{len(catalog):,} stars; quick θ: {quick_variance(catalog, CELL_SIZE):.3g}",
        f"mean density below |b| = {middle:.1f}°: {mean[low].mean():.3g}; above: {mean[~low].mean():.3g}",
        str(factors),
    )
    table = {"the paper's prior": _row(papers), "fitted prior": _row(ours)}
    return Findings(
        figure, table, notes, {"-residuals": residual_figure(papers), "-bayes": bayes_figure(factors)}
    )


def _row(checked: Validation) -> dict[str, float]:
    return {
        "λ": checked.model.record["scale_length"],
        "θ": checked.model.record["variance"],
        "left-out rms (mag)": checked.rms,
        "mean of z": checked.z.mean(),
        "spread of z": checked.z.std(),
    }
