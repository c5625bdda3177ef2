"""What a user must know before trusting a map as a whole, worked out from what its file records."""

import math
from collections.abc import Mapping
from typing import Any

import h5py
import numpy as np

from dustmpi.maps.layout import INFORMED_BELOW
from dustmpi.units import Array

_FEWEST_MEASURED = 4  # independent numbers: a level, and a slope along each axis
_TOLERATED_SHIFT = 2.0  # σ of the extinction
_SAMPLE = 2000


def fit_warnings(attrs: Mapping[str, Any]) -> list[str]:
    return list(attrs.get("fit", {}).get("warnings", []))


def data_warnings(file: h5py.File, attrs: Mapping[str, Any]) -> list[str]:
    """They are judged at the map's checks, or else at its points, and need its errors."""
    group = file.get("checks", file.get("points", {}))
    if not {"extinction_std", "std_ratio"} <= set(group) or "stars" not in file:
        return []
    std = _thinned(group["extinction_std"])
    warnings = (
        _too_little_information(std, _thinned(group["std_ratio"]), file["stars"], attrs),
        _unknown_zero_point(float(np.median(std)), attrs),
    )
    return [warning for warning in warnings if warning]


def _too_little_information(std: Array, std_ratio: Array, stars: h5py.Group, attrs: Mapping[str, Any]) -> str:
    """The data measure tr(I − V K⁻¹) numbers, which is the sum over the stars of std² / V."""
    errors = stars["extinction_error"]
    noise = _thinned(errors) ** 2 + attrs.get("scatter", 0) ** 2
    measured = len(errors) * np.mean(std**2) * np.mean(1 / noise)
    if measured >= _FEWEST_MEASURED or np.median(std_ratio) < INFORMED_BELOW:
        return ""
    return (
        f"the data barely inform this map: stars with errors of {math.sqrt(np.median(noise)):.2g} mag show "
        "at most how much dust there is, and not where. Its structure is the prior's. Use more stars or "
        "more precise ones; or, if you gave the prior, let it be fitted."
    )


def _unknown_zero_point(std: float, attrs: Mapping[str, Any]) -> str:
    """The map's errors take the zero point to be 0. Is the one that the stars leave open far larger?"""
    if "residual_zero_point" not in attrs:
        return ""
    value, error = attrs["residual_zero_point"], attrs["residual_zero_point_error"]
    if math.hypot(value, error) <= _TOLERATED_SHIFT * std:
        return ""
    return (
        f"the extinction's errors, typically {std:.2g} mag, leave out the catalogue's zero point, which the "
        f"stars put at about {value:+.3f} ± {error:.3f} mag. It can shift the map by as much. Subtract "
        "it from the extinctions if you know it, or add stars near the Sun, which pin it."
    )


def _thinned(dataset: h5py.Dataset) -> Array:
    return dataset[:: 1 + len(dataset) // _SAMPLE]
