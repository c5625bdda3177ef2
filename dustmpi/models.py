"""The two models, and the one place that chooses between them."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import astuple, dataclass, replace
from typing import Any, Protocol, cast

from dustmpi import gaussian, positive
from dustmpi.errors import DustError
from dustmpi.gaussian.model import GaussianOptions
from dustmpi.gaussian.options import FitOptions as FitOptions
from dustmpi.gaussian.options import GaussianMethod
from dustmpi.inference.result import FitResult, FitTask
from dustmpi.model import Measurements, Model, Prior
from dustmpi.model.options import ROBUST_ONLY, TERMS
from dustmpi.model.systematics import floor_options
from dustmpi.options import flag
from dustmpi.planning import Job, OutputOptions, Start
from dustmpi.planning.schedule import Assignment
from dustmpi.positive.model import PositiveOptions
from dustmpi.run.subdomain import Posterior
from dustmpi.runtime import Checkpoints, Machine, Shared
from dustmpi.units import Array

MethodOptions = GaussianMethod  # it has all the flags, of which the positive model takes some


class ModelPackage(Protocol):
    """What `dustmpi.gaussian` and `dustmpi.positive` each offer. The last four are collective."""

    def settled(self, given: "ModelOptions") -> "ModelOptions | None":
        """The options with their defaults, if they then state a model. None if they need a fit."""

    def model_of(self, given: "ModelOptions") -> Model[Any]:
        """The model that such options state."""

    def fit(self, task: FitTask, given: "ModelOptions", options: FitOptions) -> tuple[FitResult, Start]:
        """Fit what the options leave open. Its start spares the solve some work."""

    def start(self, new_task: Callable[[], FitTask], model: Model[Any]) -> Start:
        """What a solve starts from, if no fit has left that."""

    def plan(
        self,
        model: Model[Any],
        stars: Shared[Measurements],
        points: Array | None,
        method: MethodOptions,
        contents: OutputOptions,
        start: Start,
        machine: Machine,
    ) -> Job:
        """Decide what to compute and how. `points`, (M, 3), stands for the table that `contents` names."""

    def solve(
        self, job: Job, stars: Shared[Measurements], assignment: Assignment, checkpoints: Checkpoints
    ) -> AbstractContextManager[Posterior]:
        """One subdomain, given its stars from `sort_stars`."""


@dataclass(frozen=True, kw_only=True)
class ModelOptions(PositiveOptions, GaussianOptions):
    """Given both λ and θ, the model is the paper's and the rest is off. Otherwise what is open is fitted."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.positive and (names := self.given(*gaussian.PRIOR_OPTIONS)):
            raise DustError(
                f"{flag(names[0])} belongs to the Gaussian model. With --positive, use --scales, "
                "--log-variances and --median-density, or leave them to be fitted."
            )
        if not self.positive and (names := self.given(*positive.PRIOR_OPTIONS, "nested", "fitted_cell_size")):
            raise DustError(
                f"{flag(names[0])} belongs to the positive model. Add --positive, or leave it out."
            )
        if not self.robust and (names := self.given(*ROBUST_ONLY)):
            raise DustError(f"{flag(names[0])} needs --noise robust.")
        self.check_scales()
        self.check_terms()

    @property
    def fits_systematics(self) -> bool:
        """Whether the terms that have no flag are fitted. A model that is stated in full has none."""
        if self.systematics is not None:
            return self.systematics
        return self.positive and not positive.settled(replace(self, subgrid_variance=0))

    @property
    def package(self) -> ModelPackage:
        return cast(ModelPackage, positive if self.positive else gaussian)

    def model(self) -> Model[Any]:
        """The model that these options state, which must need no fit."""
        return self.package.model_of(self)

    @property
    def rival(self) -> "ModelOptions | None":
        """The options of the model that a validation sets beside this one."""
        if not self.positive:
            return None
        shared = {name: getattr(self, name) for name in ("noise", "distance_errors", *TERMS)}
        return ModelOptions(systematics=self.fits_systematics, **shared)


@dataclass(frozen=True)
class Modelling:
    """How stars are to be modelled: the options, and what there is to work with."""

    given: ModelOptions
    fitting: FitOptions
    method: MethodOptions
    machine: Machine
    checkpoints: Checkpoints  # whose folder must be this request's alone, and whose team does the work

    @classmethod
    def pick(cls, values: Mapping[str, Any], machine: Machine, checkpoints: Checkpoints) -> "Modelling":
        """From the keywords of a call."""
        given, fitting = ModelOptions.pick(values), FitOptions.pick(values)
        return cls(given, fitting, MethodOptions.pick(values), machine, checkpoints)

    def __post_init__(self) -> None:
        method = self.method
        gaussian_only = {
            f"--cells {method.cells}": method.cells not in ("auto", "grid"),
            f"--solver {method.solver}": method.solver not in ("auto", "iterative"),
            "--covariance assembled": method.covariance == "assembled",
            "--deflate": method.deflate > 0,
        }
        if self.given.positive:
            positive.refuse(*(words for words, is_given in gaussian_only.items() if is_given))
        if self.fitting.fit_alpha and (self.given.alpha is not None or self.given.positive):
            fixing = "--positive" if self.given.alpha is None else "--alpha"
            raise DustError(f"{fixing} fixes α, and --fit-alpha fits it. Keep one.")


def stored_model(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """The options that state the model of a map, from its root attributes."""
    values = {name: attributes[name] for name in ModelOptions.names() if name in attributes}
    if "floors" in values:
        values["floors"] = floor_options(values["floors"])
    if attributes.get("density_model") == "lognormal":
        del values["scale_length"]
        values["positive"] = True
        values |= (
            {"nested": True}
            if attributes["cells"] == "nested"
            else {"fitted_cell_size": attributes["cell_size"]}
        )
    return values


def with_prior(options: dict[str, Any], prior: Prior | None) -> dict[str, Any]:
    """The keywords of a Python call, with those that its `prior` stands for."""
    if prior is None:
        return options
    if not isinstance(prior, Prior):
        raise DustError(
            "the second argument must be a Prior, or None to fit one. The file of a map is named as output=."
        )
    fixed = dict(zip(("scale_length", "variance", "alpha", "prior_mean"), astuple(prior), strict=True))
    if twice := sorted(fixed.keys() & options.keys()):
        raise DustError(f"{twice[0]} is given both in the Prior and as an option. Keep one.")
    return options | fixed
