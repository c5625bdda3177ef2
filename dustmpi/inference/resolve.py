"""From what the user gave to the model and the stars that the map is made with."""

import logging
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from dustmpi.catalog import Catalog
from dustmpi.catalog.stars import AnyCatalog
from dustmpi.errors import DustError
from dustmpi.fitting import FitOptions, fit_model, log_warnings
from dustmpi.gaussian.blocks import likeness
from dustmpi.inference.residuals import left_out
from dustmpi.maps.caveats import fit_warnings
from dustmpi.model.options import AnyModel, ModelOptions
from dustmpi.options import option
from dustmpi.planning.options import Method
from dustmpi.positive.state import Start
from dustmpi.runtime.checkpoints import Checkpoints
from dustmpi.runtime.machine import Machine
from dustmpi.runtime.shared import Shared
from dustmpi.units import Array

log = logging.getLogger(__name__)

_ROUNDS = 3
_DRAGGED = 16  # an outlier spoils the predictions for about this many neighbours


@dataclass(frozen=True, kw_only=True)
class InferenceOptions(FitOptions):
    """How `solve` fits the model and rejects outliers."""

    reject_outliers: float | None = option(
        None,
        "drop stars that are over this many σ from what the others predict, such as 4 (default: keep all)",
        metavar="Z",
        at_least=2,
    )


@dataclass(frozen=True)
class ResolvedModel:
    model: AnyModel
    catalog: Shared[Catalog]
    record: dict[str, Any] = field(default_factory=dict)  # root attributes for the map
    start: Start | None = None  # for the solve, from the fit of a positive model

    @property
    def warnings(self) -> list[str]:
        return fit_warnings(self.record)


def resolve_model(
    catalog: AnyCatalog,
    given: ModelOptions,
    options: InferenceOptions,
    method: Method,
    machine: Machine,
    checkpoints: Checkpoints,
) -> ResolvedModel:
    """Collective over the team of `checkpoints`, whose folder must be this request's alone."""
    fitted_to = partial(
        given_or_fitted, given=given, options=options, method=method, machine=machine, checkpoints=checkpoints
    )
    resolved = fitted_to(catalog)
    if (threshold := options.reject_outliers) is not None:
        resolved = _without_outliers(resolved, threshold, fitted_to, method, machine, checkpoints)
    log_warnings(resolved.warnings)
    return resolved


def _without_outliers(
    resolved: ResolvedModel,
    threshold: float,
    fitted_to: Callable[[Catalog], ResolvedModel],
    method: Method,
    machine: Machine,
    checkpoints: Checkpoints,
) -> ResolvedModel:
    total = len(resolved.catalog)
    for number in range(_ROUNDS):  # gross outliers inflate a fitted scatter, which hides lesser ones
        stars, name = resolved.catalog.whole(), f"outliers-{number}"
        if (saved := checkpoints.load(name)) is None:
            misfit = np.abs(left_out(stars, resolved.model, method, machine, checkpoints).z)
            outlier = misfit > threshold
            if number < _ROUNDS - 1:
                outlier[outlier] = _worst_nearby(stars.xyz, misfit, outlier)
            checkpoints.save(name, saved := {"outlier": checkpoints.team.on_root(outlier.copy)})
        if not saved["outlier"].any():
            break
        kept = stars.select(~saved["outlier"])
        if len(kept) < total / 2:
            raise DustError(
                f"over half of the stars lie beyond {threshold:g} σ, so it is the model that is wrong. "
                "Leave out --scale-length and --variance to fit it, or add a --scatter."
            )
        log.info("Round %d of outlier rejection drops %s.", number + 1, f"{len(stars) - len(kept):,}")
        resolved = fitted_to(kept)
    count = total - len(resolved.catalog)
    log.info("Rejected %s of %s stars as outliers beyond %g σ.", f"{count:,}", f"{total:,}", threshold)
    return replace(resolved, record={**resolved.record, "outliers": count})


def given_or_fitted(
    catalog: AnyCatalog,
    given: ModelOptions,
    options: FitOptions,
    method: Method,
    machine: Machine,
    checkpoints: Checkpoints,
) -> ResolvedModel:
    """Given both λ and θ, the paper's model, and only what else is asked for. Else a fit. Collective."""
    catalog = Shared.of(catalog, checkpoints.team)
    if not given.needs_fit:
        given = given.with_defaults(has_distance_errors=catalog.own.distance_error is not None)
        if not options.fit_alpha:
            return ResolvedModel(given.model(), catalog, _record_of_saved_fit(given, method))
    fit, start = fit_model(catalog, given, options, checkpoints, method, machine)
    return ResolvedModel(fit.model, catalog, {"fit": asdict(fit)}, start)


def _record_of_saved_fit(given: ModelOptions, method: Method) -> dict[str, Any]:
    """Its warnings, if the options are those of a saved fit that has any."""
    warnings = list(given.fit_warnings or ())
    if given.fitted_cell_size and method.cell_size not in (None, given.fitted_cell_size):
        warnings.append(
            f"the variances were fitted on a lattice of {given.fitted_cell_size:g} pc, and may not suit "
            f"one of {method.cell_size:g} pc. Leave out --cell-size, or fit again with it."
        )
    return {"fit": {"warnings": warnings}} if warnings else {}


def _worst_nearby(xyz: Array, misfit: Array, suspects: Array) -> Array:
    """Whether each suspect fits worse than all its neighbours. The others may just be dragged along."""
    space = likeness(xyz)
    near = cKDTree(space).query(space[suspects], range(1, 1 + min(_DRAGGED, len(xyz))))[1]
    return misfit[suspects] >= misfit[near].max(axis=1)
