"""The options that both models take. Any may be left open."""

from dataclasses import dataclass, replace
from typing import Self

from dustmpi.model.likelihood import Likelihood
from dustmpi.model.outliers import MOST_OUTLIERS, NO_OUTLIERS, USUAL_OUTLIERS, Outliers
from dustmpi.options import Options, option

# These are far beyond any use. Much more would overflow.
MOST_LENGTH = 1e9  # pc
MOST_DENSITY = 100.0  # pc⁻¹

ROBUST_ONLY = "outlier_fraction", "outlier_width"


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
    fit_warnings: tuple[str, ...] | None = option(
        None, "in a saved fit: its warnings, which a map made from it stores and repeats", metavar="TEXT"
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
        return Likelihood(self.scatter or 0.0, bool(self.distance_errors), self.outliers())

    def with_distance_errors_if(self, available: bool) -> Self:
        """With the distance errors on or off, if that is open."""
        return self if self.distance_errors is not None else replace(self, distance_errors=available)
