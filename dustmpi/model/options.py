"""The options that both models take. Any may be left open."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from dustmpi.errors import DustError
from dustmpi.model.likelihood import Likelihood
from dustmpi.model.outliers import MOST_OUTLIERS, NO_OUTLIERS, USUAL_OUTLIERS, Outliers
from dustmpi.model.systematics import NO_FLOOR, Systematics
from dustmpi.options import Options, option
from dustmpi.units import Array

# These are far beyond any use. Much more would overflow.
MOST_LENGTH = 1e9  # pc
MOST_DENSITY = 100.0  # pc⁻¹

ROBUST_ONLY = "outlier_fraction", "outlier_width"

OPEN = "auto"  # in place of a catalogue's term, asks for it to be fitted
TERMS = {"offsets": 0.0, "relative_scales": 1.0, "error_inflations": 1.0, "floors": "none"}  # when off


@dataclass(frozen=True, kw_only=True)
class CommonOptions(Options):
    alpha: float | None = option(
        None,
        "α: the kernel's smoothness, above 0 and up to 2 (default: 1, or 1.5 with --positive)",
        metavar="A",
        above=0,
        at_most=2,
    )
    scatter: float | None = option(
        None,
        "an error added in quadrature to every extinction (default: 0 given λ and θ, else fitted)",
        metavar="MAG",
        at_least=0,
        at_most=1e3,
        unit="mag",
    )
    distance_errors: bool | None = option(
        None, "allow for the errors of the distances (default: only in a fit, if the catalogue has them)"
    )
    noise: str | None = option(
        None,
        "robust gives each star a chance of being an outlier (default: only with --positive)",
        choices=("gaussian", "robust"),
    )
    outlier_fraction: float | None = option(
        None,
        "that chance, for robust noise (default: fitted)",
        metavar="FRACTION",
        above=0,
        at_most=MOST_OUTLIERS,
    )
    outlier_width: float | None = option(
        None,
        "the further error of an outlier (default: fitted)",
        metavar="MAG",
        above=0,
        at_most=1e6,
        unit="mag",
    )
    systematics: bool | None = option(
        None,
        "fit each catalogue's offset, scale and error inflation, and look for its floor (default: when a "
        "--positive model is fitted)",
    )
    offsets: tuple[float | str, ...] | None = option(
        None,
        "fix the zero point of each catalogue, in their order; auto fits one",
        metavar="MAG",
        at_least=-100,
        at_most=100,
        unit="mag",
        words=(OPEN,),
    )
    relative_scales: tuple[float | str, ...] | None = option(
        None,
        "likewise each one's extinctions over the map's; the first sets the scale, so its auto is 1",
        metavar="FACTOR",
        at_least=1e-3,
        at_most=1e3,
        words=(OPEN,),
    )
    error_inflations: tuple[float | str, ...] | None = option(
        None,
        "likewise the factor on each one's errors",
        metavar="FACTOR",
        at_least=1e-3,
        at_most=1e3,
        words=(OPEN,),
    )
    floors: tuple[float | str, ...] | None = option(
        None,
        "likewise the value at or below which each one's stars are upper limits, or none",
        metavar="MAG",
        unit="mag",
        words=(OPEN, "none"),
    )
    systematics_covariance: tuple[float, ...] | None = option(
        None,
        "in a saved fit: the covariance of its offsets and ln scales, which widens the map's errors",
        metavar="C",
    )
    fit_warnings: tuple[str, ...] | None = option(
        None, "in a saved fit: its warnings, which a map made from it stores and repeats", metavar="TEXT"
    )

    def check_terms(self) -> None:
        size = (2 * len(self.offsets or ())) ** 2
        if self.systematics_covariance and len(self.systematics_covariance) != size:
            raise DustError(
                "--systematics-covariance takes (2 × the number of --offsets)² values. If it comes from a "
                "saved fit of other catalogues, delete that line, or fit again."
            )

    def given(self, *names: str) -> list[str]:
        """Those of the `names` that are not open."""
        return [name for name in names if getattr(self, name) is not None]

    @property
    def robust(self) -> bool:
        return self.noise == "robust"

    def outliers(self, default: Outliers = USUAL_OUTLIERS) -> Outliers:
        """Those that these options state, with the `default`'s values where they are open."""
        if not self.robust:
            return NO_OUTLIERS
        return Outliers(self.outlier_fraction or default.fraction, self.outlier_width or default.width)

    def likelihood(self) -> Likelihood:
        return Likelihood(self.scatter or 0.0, bool(self.distance_errors), self.outliers(), self.terms())

    def terms(self) -> Systematics:
        """Those that these options state, with neutral values where they are open."""
        count = max(len(getattr(self, name) or ()) for name in TERMS)
        stated: dict[str, Any] = {}
        for name, neutral in TERMS.items():
            words = {OPEN: NO_FLOOR if name == "floors" else neutral, "none": NO_FLOOR}
            stated[name] = tuple(words.get(value, value) for value in getattr(self, name) or [OPEN] * count)
        return Systematics(**stated, systematics_covariance=self.systematics_covariance or ())

    @property
    def open_terms(self) -> Array:
        """(3, catalogues): which offsets, scales and inflations are to be fitted, once all are filled in."""
        rows = self.offsets, self.relative_scales, self.error_inflations
        return np.array([[value == OPEN for value in row or ()] for row in rows], bool)

    def with_distance_errors_if(self, available: bool) -> Self:
        """With the distance errors on or off, if that is open."""
        return self if self.distance_errors is not None else replace(self, distance_errors=available)
