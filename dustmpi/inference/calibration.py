"""Check a model on stars left out: is each as far from its prediction as the error bars say?"""

import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtri

from dustmpi.catalog import Catalog
from dustmpi.catalog.provenance import catalog_names
from dustmpi.inference.baseline import distance_alone
from dustmpi.inference.residuals import Residuals
from dustmpi.inference.trends import Bin, bins_of, catalog_bins, trend_table
from dustmpi.model import Model
from dustmpi.units import Array

if TYPE_CHECKING:
    from astropy.table import Table

log = logging.getLogger(__name__)

_BINS = 5
_TOLERATED = 0.15  # a spread of z further than this from 1, and than chance would take it, gets a warning


@dataclass(frozen=True)
class Validation(Residuals):
    """The residuals of a catalogue's stars, with the figures that judge them."""

    catalog: Catalog
    model: Model[Any]
    outlier_threshold: float
    rival: "Validation | None" = None  #: another model, on the same folds
    against: Mapping[str, Array] = field(default_factory=dict)  #: columns by which to bin the residuals

    @property
    def catalog_names(self) -> list[str]:
        return catalog_names(self.catalog.provenance, self.catalog.origin)

    @property
    def trends(self) -> dict[str, list[Bin]]:
        """The stars in bins: of their catalogues if they have several, of distance, and of each `against`."""
        origin, columns = self.catalog.origin, {"distance (pc)": self.catalog.distance, **self.against}
        trends = {} if origin is None else {"catalogue": catalog_bins(origin, self.catalog_names)}
        return trends | {name: bins_of(np.asarray(values), _BINS) for name, values in columns.items()}

    @property
    def predicted(self) -> Array:
        return self.catalog.extinction + self.imputed - self.residual

    @property
    def outlier(self) -> Array:
        return np.abs(self.z) > self.outlier_threshold

    @cached_property
    def baseline(self) -> Residuals:
        """Those of a model of distance alone."""
        stars = replace(self.catalog, extinction=self.catalog.extinction + self.imputed)
        return distance_alone(stars, robust=self.outliers.fraction > 0)

    @property
    def rms_gain(self) -> float:
        """The share of the baseline's rms residual that the map removes."""
        return 1 - self.rms / self.baseline.rms if self.baseline.rms else 0.0

    def coverage(self, level: float) -> float:
        """The share of the stars within the central interval of this probability."""
        return float(np.mean(np.abs(self.normal_scores) <= ndtri((1 + level) / 2)))

    def to_table(self) -> "Table":
        """The catalogue, with each star's row in the input, its prediction, and whether it is an outlier."""
        table = self.catalog.to_table()
        table.add_column(self.catalog.row, name="row", index=0)
        columns = {"predicted": self.predicted, "residual": self.residual, "residual_std": self.std}
        for name, values in columns.items():
            table[name] = values
            table[name].unit = "mag"
        table["z"], table["outlier"] = self.z, self.outlier
        table.update({name: values for name, values in self.against.items() if name not in table.colnames})
        return table

    def __str__(self) -> str:
        outliers = self.outlier.sum()
        chance = 2 * self.outliers.tail(self.outlier_threshold * self.std, self.std**2).sum()
        gain, gain_error = self.gain_over(self.baseline)
        baseline_density = self.baseline.log_predictive_density
        thirds = ", ".join(f"{spread:.2f}" for spread in self.spread_by_thirds())
        rows = [
            ("stars", f"{len(self.catalog):,}, {self.method}"),
            ("rms residual", f"{self.rms:.4f} mag"),
            (
                "  by distance alone",
                f"{self.baseline.rms:.4f} mag  (the map gains {100 * self.rms_gain:.1f} %)",
            ),
            ("mean of z", f"{self.normal_scores.mean():+.3f}  (ideal: 0)"),
            ("spread of z", f"{self.normal_scores.std():.3f}  (ideal: 1)"),
            ("  by thirds of variance", f"{thirds}  (from the least predicted variance to the greatest)"),
            ("within the 68 % interval", f"{100 * self.coverage(0.68):.1f} %"),
            ("within the 95 % interval", f"{100 * self.coverage(0.95):.1f} %"),
            ("mean ln predictive density", f"{self.log_predictive_density:.3f}  (per mag; higher is better)"),
            ("  by distance alone", f"{baseline_density:.3f}  (the map gains {gain:.3f} ± {gain_error:.3f})"),
            (f"outliers beyond {self.outlier_threshold:g} σ", f"{outliers:,}  (by chance: {chance:.1f})"),
        ]
        report = "\n".join(f"{name:<28}{value}" for name, value in rows)
        report += "\n\n" + trend_table(self.trends, self.residual, self.normal_scores)
        return report if self.rival is None else f"{report}\n\n{_comparison(self, self.rival)}"


def _comparison(ours: Validation, rival: Validation) -> str:
    """A table of the two models, and which to use."""
    lines = [f"{'on the same folds':<20}{'rms (mag)':>12}{'spread of z':>14}{'ln density':>13}"]
    for result in ours, rival:
        figures = (
            f"{result.rms:>12.4f}{result.normal_scores.std():>14.3f}{result.log_predictive_density:>13.3f}"
        )
        lines.append(f"{f'{result.model.name} model':<20}{figures}")
    gain, error = ours.gain_over(rival)
    margin = f"{abs(gain):.3f} ± {error:.3f} in ln density"
    if abs(gain) > 2 * error:
        verdict = (
            f"Use {(ours if gain > 0 else rival).model.choice}: it predicts these stars better, by {margin}."
        )
    else:
        verdict = f"Use either: they differ by only {margin}. {ours.model.merit}"
    return "\n".join([*lines, verdict])


def warn_of_faults(result: Validation) -> None:
    count, spread = len(result.catalog), result.normal_scores.std()
    if abs(spread - 1) > max(_TOLERATED, 3 / math.sqrt(2 * count)):
        log.warning(
            "the spread of z is %.2f, so the error bars are too %s. Let the model be fitted, by leaving out "
            "the flags that fix it, such as --scatter; or check the catalogue's errors and outliers.",
            spread,
            "narrow" if spread > 1 else "wide",
        )
    gain, gain_error = result.gain_over(result.baseline)
    if gain < 2 * gain_error:
        log.warning(
            "the map predicts these stars no better than their distances alone do. They may be too few or "
            "too noisy to show any structure; or check that positions and extinctions belong together."
        )
    if result.method == "leave-one-out" and (repeats := count - len(np.unique(result.catalog.xyz, axis=0))):
        log.warning(
            "%s stars are repeats, which predict each other too well. --folds leaves them out together.",
            f"{repeats:,}",
        )
