"""What a user must know before trusting a map as a whole, worked out from what its file records."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import h5py
import numpy as np

from dustmpi.maps.layout import INFORMED_BELOW
from dustmpi.units import Array

_FEWEST_MEASURED = 4  # independent numbers: a level, and a slope along each axis
_TOLERATED_DISTANCE_ERROR = 0.15  # of the distance
_TOLERATED_CROWDS = 0.005  # of the stars
_SAMPLE = 2000


def fit_warnings(attrs: Mapping[str, Any]) -> list[str]:
    return list(attrs.get("fit", {}).get("warnings", []))


def plan_warnings(attrs: Mapping[str, Any]) -> list[str]:
    """Of a positive map."""
    warnings = []
    if (threshold := attrs.get("refinement_threshold") or 1) > 1:
        warnings.append(
            f"the memory limits the refinement: cells are split where the stars give a χ² of {threshold:g}, "
            "in place of 1. Clouds are blurred, and their errors may be too small. For a finer map, use more "
            "--memory, more hosts or more --subdomains."
        )
    if (error := attrs.get("relative_distance_error") or 0) > _TOLERATED_DISTANCE_ERROR:
        warnings.append(
            f"the stars' distances are uncertain by {error:.0%} in the median, so clouds are blurred or "
            "misplaced, and the errors are too small. Keep the better stars with --max-distance-error "
            f"{_TOLERATED_DISTANCE_ERROR:g}."
        )
    return warnings


def input_warnings(attrs: Mapping[str, Any]) -> list[str]:
    """Those that a solve gave before it had a map: of the catalogue, the fit and the plan."""
    of_catalog = attrs.get("catalog", {}).get("warning")
    return [of_catalog] * bool(of_catalog) + fit_warnings(attrs) + plan_warnings(attrs)


class Caveats:
    """Each is a warning, or empty. They need the map's errors, at its checks or else at its points."""

    def __init__(self, file: h5py.File, attrs: Mapping[str, Any]) -> None:
        self._file = file
        self._attrs = attrs
        self._group = file.get("checks", file.get("points", {}))
        self._has_errors = {"extinction_std", "std_ratio"} <= set(self._group) and "stars" in file

    @cached_property
    def barely_informed(self) -> str:
        """The data measure tr(I − V K⁻¹) numbers, which is the sum over the stars of std² / V."""
        if not self._has_errors or np.median(_thinned(self._group["std_ratio"])) < INFORMED_BELOW:
            return ""
        errors = self._file["stars/extinction_error"]
        noise = _thinned(errors) ** 2 + self._attrs.get("scatter", 0) ** 2
        measured = len(errors) * np.mean(_thinned(self._group["extinction_std"]) ** 2) * np.mean(1 / noise)
        # An offset's error swells std without measuring the dust. The map's own relief must then show it.
        if np.any(self._attrs.get("offset_errors", 0)):
            relief = len(errors) * np.var(_thinned(self._group["extinction"])) * np.mean(1 / noise)
            measured = min(measured, relief)
        if measured >= _FEWEST_MEASURED:
            return ""
        return (
            f"the data barely inform this map: stars with errors of {math.sqrt(np.median(noise)):.2g} mag "
            "show at most how much dust there is, and not where. Its structure is the prior's. Use more "
            "stars or more precise ones; or, if you gave the prior, let it be fitted."
        )

    @cached_property
    def crowded_outliers(self) -> str:
        if "trust" not in self._file or (share := self._file["trust"].attrs["crowded"]) < _TOLERATED_CROWDS:
            return ""
        return (
            f"{share:.1%} of the stars were taken for outliers, but lie close together on the sky. They may "
            "be behind dust that the map lacks or has misplaced. Heed the column dust_trusted of a query; "
            "or, if no star is an outlier, solve with --noise gaussian."
        )


def _thinned(dataset: h5py.Dataset) -> Array:
    return dataset[:: 1 + len(dataset) // _SAMPLE]
