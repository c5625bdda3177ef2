"""The model's parameters as a user gives them: any may be left open."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

from dustmpi.errors import DustError
from dustmpi.model.lognormal import LognormalPrior, PositiveModel
from dustmpi.model.observations import Model
from dustmpi.model.outliers import MOST_OUTLIERS, NO_OUTLIERS, USUAL_OUTLIERS, Outliers
from dustmpi.model.prior import Prior
from dustmpi.options import Options, flag, option

AnyModel = Model | PositiveModel

_GAUSSIAN_ONLY = "scale_length", "variance", "prior_mean"
_POSITIVE_ONLY = "scales", "log_variances", "median_density", "scale_height", "subgrid_variance"
_ROBUST_ONLY = "outlier_fraction", "outlier_width"
# These are far beyond any use. Much more would overflow.
_MOST_LENGTH = 1e9  # pc
_MOST_DENSITY = 100.0  # pc⁻¹
_MOST_SCATTER, _MOST_WIDTH = 1e3, 1e6  # mag


@dataclass(frozen=True, kw_only=True)
class ModelOptions(Options):
    """Given both λ and θ, the model is the paper's and the rest is off. Otherwise what is open is fitted."""

    scale_length: float | None = option(
        None,
        "λ: the distance beyond which dust is uncorrelated (default: fitted)",
        metavar="PC",
        above=0,
        at_most=_MOST_LENGTH,
        unit="pc",
    )
    variance: float | None = option(
        None,
        "θ: the prior variance of the density, in (attenuation per pc)² (default: fitted)",
        metavar="THETA",
        above=0,
        unit="pc-2",
    )
    alpha: float | None = option(
        None,
        "α: the kernel's smoothness, above 0 and up to 2 (default: 1, or 1.5 with --positive)",
        metavar="A",
        above=0,
        at_most=2,
    )
    prior_mean: float | None = option(
        None,
        "μ: the prior mean density, in attenuation per pc (default: 0 given λ and θ, else fitted)",
        metavar="RHO",
        at_least=-_MOST_DENSITY,
        at_most=_MOST_DENSITY,
        unit="pc-1",
    )
    scatter: float | None = option(
        None,
        "an error added in quadrature to every extinction (default: 0 given λ and θ, else fitted)",
        metavar="MAG",
        at_least=0,
        at_most=_MOST_SCATTER,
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
        at_most=_MOST_WIDTH,
        unit="mag",
    )
    positive: bool = option(
        False, "use the log-normal model, whose dust is positive and clumped at many scales"
    )
    scales: tuple[float, ...] | None = option(
        None,
        "with --positive: the λ of each scale of ln ρ, rising (default: from where the stars are)",
        metavar="PC",
        above=0,
        at_most=_MOST_LENGTH,
        unit="pc",
    )
    log_variances: tuple[float, ...] | None = option(
        None,
        "the variance of ln ρ at each of the --scales (default: fitted)",
        metavar="V",
        above=0,
        at_most=30,
    )
    median_density: float | None = option(
        None,
        "with --positive: the prior's median in the plane, in attenuation per pc (default: fitted)",
        metavar="RHO",
        above=0,
        at_most=_MOST_DENSITY,
        unit="pc-1",
    )
    scale_height: float | None = option(
        None,
        "the height over which that median falls by e (default: fitted)",
        metavar="PC",
        above=0,
        unit="pc",
    )
    subgrid_variance: float | None = option(
        None,
        "with --positive: the variance of ln ρ that is finer than the grid (default: fitted, or what the "
        "grid misses of the --log-variances)",
        metavar="V",
        at_least=0,
        at_most=30,
    )
    fitted_cell_size: float | None = option(
        None,
        "in a saved positive fit: the spacing of its lattice, which is then the default of --cell-size",
        metavar="PC",
        above=0,
        unit="pc",
    )
    fit_warnings: tuple[str, ...] | None = option(
        None, "in a saved fit: its warnings, which a map made from it stores and repeats", metavar="TEXT"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.positive and (names := self._given(_GAUSSIAN_ONLY)):
            raise DustError(
                f"{flag(names[0])} belongs to the Gaussian model. With --positive, use --scales, "
                "--log-variances and --median-density, or leave them to be fitted."
            )
        if not self.positive and (names := self._given((*_POSITIVE_ONLY, "fitted_cell_size"))):
            raise DustError(
                f"{flag(names[0])} belongs to the positive model. Add --positive, or leave it out."
            )
        if not self.robust and (names := self._given(_ROBUST_ONLY)):
            raise DustError(f"{flag(names[0])} needs --noise robust.")
        if self.scales is not None and (not self.scales or list(self.scales) != sorted(set(self.scales))):
            raise DustError("--scales takes one or more lengths, each longer than the last.")
        if self.log_variances is not None and len(self.log_variances) != len(self.scales or ()):
            raise DustError("--log-variances needs --scales, and takes one value for each of them.")

    def _given(self, names: tuple[str, ...]) -> list[str]:
        return [name for name in names if getattr(self, name) is not None]

    @property
    def robust(self) -> bool:
        return self.noise == "robust" or (self.noise is None and self.positive)

    @property
    def needs_fit(self) -> bool:
        """Whether anything is open. Given λ and θ, the rest of the Gaussian model is off, and not open."""
        needed: tuple[str, ...] = ("scale_length", "variance")
        if self.positive:
            needed = (*_POSITIVE_ONLY, "scatter", *_ROBUST_ONLY * self.robust)
        return len(self._given(needed)) < len(needed)

    def outliers(self, default: Outliers = USUAL_OUTLIERS) -> Outliers:
        """Those that these options state, with the `default`'s values where they are open."""
        if not self.robust:
            return NO_OUTLIERS
        return Outliers(self.outlier_fraction or default.fraction, self.outlier_width or default.width)

    def with_distance_errors_if(self, available: bool) -> Self:
        """With the distance errors on or off, if that is open."""
        return self if self.distance_errors is not None else replace(self, distance_errors=available)

    def with_defaults(self, *, has_distance_errors: bool) -> Self:
        """With what is open settled as it is where there is no fit."""
        return (
            self.with_distance_errors_if(has_distance_errors) if self.positive else self.with_the_rest_off()
        )

    def with_the_rest_off(self) -> Self:
        """With the paper's values for μ, the scatter and the distance errors, where they are open."""
        return replace(
            self,
            prior_mean=self.prior_mean or 0.0,
            scatter=self.scatter or 0.0,
            distance_errors=bool(self.distance_errors),
        )

    def model(self) -> AnyModel:
        """The model that these options state, which must need no fit."""
        return self.positive_model() if self.positive else self.gaussian_model()

    def positive_model(self) -> PositiveModel:
        values = {name: getattr(self, name) for name in _POSITIVE_ONLY}
        prior = LognormalPrior(**values, alpha=self.alpha or LognormalPrior.alpha)
        noise = self.scatter or 0.0, bool(self.distance_errors), self.outliers()
        return PositiveModel(prior, *noise, cell_size=self.fitted_cell_size)

    def gaussian_model(self) -> Model:
        assert self.scale_length is not None and self.variance is not None
        prior = Prior(self.scale_length, self.variance, self.alpha or 1.0, self.prior_mean or 0.0)
        return Model(prior, self.scatter or 0.0, bool(self.distance_errors), self.outliers())


def stored_model(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """The options that state the model of a map, from its root attributes."""
    values = {name: attributes[name] for name in ModelOptions.names() if name in attributes}
    if attributes.get("density_model") == "lognormal":
        del values["scale_length"]  # the longest scale, for readers that know one alone
        values |= {"positive": True, "fitted_cell_size": attributes["cell_size"]}
    return values


def with_prior(options: dict[str, Any], prior: Prior | None) -> dict[str, Any]:
    """The keywords of a Python call, with those that its `prior` stands for."""
    if prior is None:
        return options
    if not isinstance(prior, Prior):
        raise DustError(
            "the second argument must be a Prior, or None to fit one. The file of a map is named as output=."
        )
    fixed = {
        "scale_length": prior.scale_length,
        "variance": prior.variance,
        "alpha": prior.alpha,
        "prior_mean": prior.mean,
    }
    if twice := sorted(fixed.keys() & options.keys()):
        raise DustError(f"{twice[0]} is given both in the Prior and as an option. Keep one.")
    return options | fixed
