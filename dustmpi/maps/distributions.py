"""The posterior's distribution at a position, normal or log-normal, and the fields that describe it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from dustmpi.errors import DustError
from dustmpi.units import Array

Modes = dict[str, tuple[tuple[str, ...], tuple[str, ...]]]

LEVELS_ONLY = "resolution", "trusted_distance", "trusted"  # modes that say how good the map is at a position

# For each mode, the fields of density and of extinction that answer it: one that is the answer, or the middle
# and the spread of a distribution. The names are those of the dustmaps package, where it has them.
MODES: Modes = {
    "mean": (("mean",), ("extinction",)),
    "std": (("std",), ("extinction_std",)),
    "std_ratio": (("std_ratio",), ()),
    **{name: ((name,), ()) for name in ("log_std", *LEVELS_ONLY)},
    **dict.fromkeys(("median", "best"), (("mean",), ("extinction",))),
    "percentile": (("mean", "std"), ("extinction", "extinction_std")),
    **dict.fromkeys(
        ("samples", "random_sample", "random_sample_per_pix"), (("samples",), ("extinction_samples",))
    ),
}


@dataclass(frozen=True)
class Normal:
    """ρ = mean + z std, where z is a standard normal variable. `attrs` are the map's root attributes."""

    attrs: Mapping[str, Any]

    modes: ClassVar[Modes] = MODES
    middle: ClassVar[str] = "mean"
    spread: ClassVar[str] = "std"
    positive: ClassVar[bool] = False

    @property
    def node_spacing(self) -> float:
        """In pc, if the density is linear between the nodes of a lattice; or else 0."""
        return 0.0

    def quantiles(self, middle: Array, spread: Array, z: Array, *, integrated: bool = False) -> Array:
        """From the fields of the mode "percentile". Several `z` add a last axis."""
        return (middle + np.multiply.outer(z, spread)).T

    def error_in_sigmas(self, middle: Array, spread: Array, true: Array) -> Array:
        """The −z at which the density is the `true` one."""
        return (middle - true) / spread

    def is_prior_mean(self, mean: Array) -> Array:
        return np.abs(mean - self.attrs["prior_mean"]) < 1e-4 * math.sqrt(self.attrs["variance"])


class LogNormal(Normal):
    """ln ρ = ln median + z log_std."""

    modes = MODES | {
        **dict.fromkeys(("median", "best"), (("median",), ("extinction", "extinction_std"))),
        "percentile": (("median", "log_std"), ("extinction", "extinction_std")),
    }
    middle, spread, positive = "median", "log_std", True

    @property
    def node_spacing(self) -> float:
        return self.attrs.get("cell_size", 0)

    def quantiles(self, middle: Array, spread: Array, z: Array, *, integrated: bool = False) -> Array:
        median, log_std = _fenton_wilkinson(middle, spread) if integrated else (middle, spread)
        return (median * np.exp(np.multiply.outer(z, log_std))).T

    def peak(self, middle: Array, spread: Array, *, integrated: bool = False) -> Array:
        """The most probable value."""
        median, log_std = _fenton_wilkinson(middle, spread) if integrated else (middle, spread)
        return median * np.exp(-(log_std**2))

    def error_in_sigmas(self, middle: Array, spread: Array, true: Array) -> Array:
        return np.log(middle / true.clip(np.finfo(np.float32).tiny)) / spread

    def is_prior_mean(self, mean: Array) -> Array:
        return np.zeros(np.shape(mean), bool)  # the map does not record it, so there is nothing to go by


def _fenton_wilkinson(mean: Array, std: Array) -> tuple[Array, Array]:
    """The median and log_std of the log-normal with this mean and std, which a sum of them is near."""
    variance = np.log1p(np.divide(std, mean, out=np.zeros_like(std), where=mean != 0) ** 2)
    return mean * np.exp(-variance / 2), np.sqrt(variance)


def standard_scores(pct: ArrayLike | None) -> Array:
    """z = Φ⁻¹(pct / 100)."""
    from scipy.special import ndtri

    try:
        percent = np.asarray(pct, float)
    except (TypeError, ValueError):
        percent = np.array(np.nan)
    if percent.ndim > 1 or not ((percent > 0) & (percent < 100)).all():
        raise DustError(
            f"mode 'percentile' needs pct, a number or a list, above 0 and below 100; not {pct!r}. "
            "For 1 σ each way, give 16, 50 and 84."
        )
    return ndtri(percent / 100)
