"""From the options to a model: as they state it, or by a fit."""

import json
import logging
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from textwrap import indent
from typing import Any

from dustmpi.calling import called_with
from dustmpi.catalog import Catalog
from dustmpi.catalog_terms import names_of, with_terms
from dustmpi.inference.result import FitResult, FitTask
from dustmpi.maps.caveats import fit_warnings
from dustmpi.model import Model
from dustmpi.model.outliers import MOST_OUTLIERS
from dustmpi.models import FitOptions, MethodOptions, Modelling, ModelOptions
from dustmpi.options import Options, length_option
from dustmpi.planning import Start
from dustmpi.planning.survey import MOST_SURVEYED
from dustmpi.run.record import describe_request
from dustmpi.runtime import Shared, fingerprint, progress

log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class LatticeOptions(Options):
    """What a fit of the positive model shares with its solve."""

    cell_size: float | None = length_option(
        "with --positive: one uniform spacing (default: nested lattices that follow the stars)"
    )


@dataclass(frozen=True)
class Fit(FitResult):
    """A fitted model. `solve(catalog, **fit.options)` makes the map with it."""

    @property
    def model(self) -> Model[Any]:
        return ModelOptions(**self.options).model()

    @property
    def prior(self) -> Any:
        """A `Prior`, or the `LognormalPrior` of a positive model."""
        return self.model.prior

    def __str__(self) -> str:
        return self.model.with_errors(self._remark)


@dataclass(frozen=True)
class ResolvedModel:
    model: Model[Any]
    catalog: Shared[Catalog]
    record: dict[str, Any] = field(default_factory=dict)  # root attributes for the map
    start: Start = field(default_factory=dict)

    @property
    def warnings(self) -> list[str]:
        return fit_warnings(self.record)


def fit(catalog: Catalog, *, comm: Any = None, **options: Any) -> Fit:
    """Fit whichever of the model's parameters the `options`, the flags of `dustmpi fit`, leave open.

    Given an mpi4py `comm`, every rank of it must make the same call.
    """
    with called_with(catalog, options, (ModelOptions, FitOptions, LatticeOptions), comm) as arguments:
        result, _ = fit_model(*arguments)
    log_warnings(result.warnings)
    return result


def resolve_model(catalog: Shared[Catalog], modelling: Modelling) -> ResolvedModel:
    """The model that the options state, or else a fitted one. Collective."""
    given = with_terms(modelling.given, catalog)
    settled = given.package.settled(given)
    if settled and not modelling.fitting.fit_alpha and not given.open_terms.any():
        model = settled.with_distance_errors_if(catalog.own.distance_error is not None).model()
        record, start = _record_of_saved_fit(settled, modelling.method), None
        _log_terms(model, catalog, ())
    else:
        result, start = _fit(catalog, replace(modelling, given=settled or given))
        model, record = result.model, {"fit": asdict(result)}
    start = start or modelling.given.package.start(lambda: _task(catalog, modelling), model)
    return ResolvedModel(model, catalog, record, start)


def fit_model(stars: Shared[Catalog], modelling: Modelling) -> tuple[Fit, Start]:
    """Fit, or resume a fit, and report all but its warnings. Collective."""
    return _fit(stars, replace(modelling, given=with_terms(modelling.given, stars)))


def _fit(stars: Shared[Catalog], modelling: Modelling) -> tuple[Fit, Start]:
    task = _task(stars, modelling)
    checkpoints = task.checkpoints
    given = modelling.given.with_distance_errors_if(task.catalog.distance_error is not None)
    start: Start
    if saved := checkpoints.load("done"):
        log.info("Resuming: the fit is done.")
        result, start = Fit(**json.loads(str(saved.pop("fit")))), saved
    else:
        log.info("Fitting the model to %s.", progress.counted(len(stars), "star"))
        with progress.stage("fit"):
            found, start = given.package.fit(task, given, modelling.fitting)
        result = _with_all_warnings(Fit(**vars(found)), given)
        checkpoints.save("done", {"fit": json.dumps(asdict(result)), **start})
    log.info("Fit:    %s\n        (%s)", result, result.provenance)
    _log_terms(result.model, stars, result.errors.get("error_inflations", ()))
    return result, start


def _log_terms(model: Model[Any], stars: Shared[Catalog], inflation_errors: Sequence[float]) -> None:
    if terms := model.likelihood.systematics:
        log.info("%s", indent(terms.table(names_of(stars), inflation_errors), " " * 8))


def _task(stars: Shared[Catalog], modelling: Modelling) -> FitTask:
    """Its checkpoints are those of these stars and options alone."""
    catalog, method = stars.sample(MOST_SURVEYED), modelling.method
    options = modelling.given, modelling.fitting, LatticeOptions(cell_size=method.cell_size)
    name = fingerprint(describe_request(catalog, None, *options), len(stars))
    checkpoints = modelling.checkpoints.named(f"fit-{name}-")
    return FitTask(catalog, stars, method.cell_size, method.max_iterations, modelling.machine, checkpoints)


def log_warnings(warnings: Sequence[str]) -> None:
    for warning in warnings:
        log.warning("%s", warning)


def _with_all_warnings(result: Fit, given: ModelOptions) -> Fit:
    """With those that either model may have. The options hold them too, so that they reach the map."""
    warnings = list(dict.fromkeys([*(given.fit_warnings or ()), *result.warnings]))
    if given.outlier_fraction is None and result.model.outliers.fraction == MOST_OUTLIERS:
        warnings.append(
            f"the fitted share of outliers ended at its upper bound, {MOST_OUTLIERS:.0%}, so the map ignores "
            "much of the catalogue. Check its errors and columns, or fix the share with --outlier-fraction."
        )
    options = result.options | ({"fit_warnings": warnings} if warnings else {})
    return replace(result, options=options, warnings=warnings)


def _record_of_saved_fit(given: ModelOptions, method: MethodOptions) -> dict[str, Any]:
    """Its warnings, if the options are those of a saved fit that has any."""
    warnings = list(given.fit_warnings or ())
    if (given.nested or given.fitted_cell_size) and method.cell_size not in (None, given.fitted_cell_size):
        lattice = (
            f"a lattice of {given.fitted_cell_size:g} pc" if given.fitted_cell_size else "nested lattices"
        )
        warnings.append(
            f"the variances were fitted on {lattice}, and may not suit "
            f"one of {method.cell_size:g} pc. Leave out --cell-size, or fit again with it."
        )
    return {"fit": {"warnings": warnings}} if warnings else {}
