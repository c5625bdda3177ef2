"""How stars compare with the predictions that are made without them."""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtri

from dustmpi.model.outliers import NO_OUTLIERS, Outliers
from dustmpi.units import Array


@dataclass(frozen=True)
class Residuals:
    """How each star compares with its prediction when it is left out."""

    method: str
    residual: Array  #: measured less predicted, mag
    std: Array  #: of the residual, mag: the prediction's and the measurement's together
    outliers: Outliers = field(default=NO_OUTLIERS, kw_only=True)  #: `std` is that of the other stars
    #: An upper limit's residual is that of a value drawn below its floor. This is that less the measured one.
    imputed: Array | float = field(default=0.0, kw_only=True)

    @property
    def z(self) -> Array:
        return self.residual / self.std

    @property
    def normal_scores(self) -> Array:
        """z; with robust noise, the value of a normal variable that is just as far out in its tail."""
        if not self.outliers.fraction:
            return self.z
        return np.sign(self.z) * -ndtri(self.outliers.tail(self.residual, self.std**2).clip(1e-300))

    @property
    def rms(self) -> float:
        return math.sqrt(np.mean(self.residual**2))

    @property
    def log_densities(self) -> Array:
        """For each star, the ln of the density per mag with which its extinction was predicted."""
        return self.outliers.log_density(self.residual, self.std**2)

    @property
    def log_predictive_density(self) -> float:
        """The mean of `log_densities`."""
        return float(np.mean(self.log_densities))

    def gain_over(self, other: "Residuals") -> tuple[float, float]:
        """How much higher the mean ln predictive density is than another model's, and the error of that."""
        gains = self.log_densities - other.log_densities
        return float(gains.mean()), float(gains.std() / math.sqrt(len(gains)))

    def spread_by_thirds(self) -> list[float]:
        """The rms of z among the stars of least, middling and greatest predicted variance."""
        thirds = np.array_split(self.normal_scores[np.argsort(self.std, kind="stable")], 3)
        return [math.sqrt(np.mean(z**2)) if len(z) else math.nan for z in thirds]
