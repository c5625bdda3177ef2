"""Residuals in bins of anything that is known of the stars. A systematic error shows as a trend."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from dustmpi.units import Array

_MOST_GROUPS = 12  # of a column of text, or of few numbers
_MEDIAN_ERROR = math.sqrt(math.pi / 2) / ndtri(0.75)  # times the median absolute deviation, over √N


class Bin(NamedTuple):
    label: str
    stars: Array  # their places
    centre: float  # the median of their values; NaN for text, or where the value is missing


def bins_of(values: Array, count: int) -> list[Bin]:
    """Up to `count` with equally many stars; or one for each value, if those are text or few."""
    is_text = values.dtype.kind not in "fiub"
    is_known = values != "" if is_text else np.isfinite(values)
    distinct, numbers = np.unique(values[is_known], return_counts=True)
    bins = []
    if is_text or len(distinct) <= _MOST_GROUPS:
        common = distinct[np.sort(np.argsort(-numbers, kind="stable")[:_MOST_GROUPS])]
        for value in common:
            label, centre = (str(value), math.nan) if is_text else (f"{value:g}", float(value))
            bins.append(Bin(label, np.flatnonzero(values == value), centre))
        bins.append(Bin("others", np.flatnonzero(is_known & ~np.isin(values, common)), math.nan))
    else:
        places = np.searchsorted(np.quantile(values[is_known], np.arange(1, count) / count), values)
        for stars in (np.flatnonzero(is_known & (places == place)) for place in np.unique(places[is_known])):
            low, centre, high = np.quantile(values[stars], [0, 0.5, 1])
            bins.append(Bin(f"{low:.4g} to {high:.4g}", stars, centre))
    return [each for each in [*bins, Bin("missing", np.flatnonzero(~is_known), math.nan)] if len(each.stars)]


def catalog_bins(origin: Array, names: Sequence[str]) -> list[Bin]:
    bins = (Bin(name, np.flatnonzero(origin == number), math.nan) for number, name in enumerate(names))
    return [each for each in bins if len(each.stars)]


def median_and_error(residual: Array) -> tuple[float, float]:
    """Outliers move neither."""
    median = float(np.median(residual))
    return median, float(_MEDIAN_ERROR * np.median(np.abs(residual - median)) / math.sqrt(len(residual)))


def trend_table(trends: Mapping[str, list[Bin]], residual: Array, z: Array) -> str:
    """For bins under their titles."""
    labels = [each.label for bins in trends.values() for each in bins]
    width = max(22, *map(len, [*labels, *trends])) + 3
    lines = []
    for title, bins in trends.items():
        lines += [
            "",
            f"{f'by {title}':<{width + 2}}{'stars':>10}{'median residual (mag)':>24}{'spread of z':>14}",
        ]
        for label, stars, _ in bins:
            median = "{:+.4f} ± {:.4f}".format(*median_and_error(residual[stars]))
            lines.append(f"  {label:<{width}}{len(stars):>10,}{median:>24}{z[stars].std():>14.2f}")
    return "\n".join(lines[1:])
