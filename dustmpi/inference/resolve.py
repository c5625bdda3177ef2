"""From what the user gave to the model and the stars that the map is made with."""

import logging
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from dustmpi.catalog import Catalog
from dustmpi.catalog.stars import AnyCatalog
from dustmpi.errors import DustError
from dustmpi.inference.blocks import likeness
from dustmpi.inference.fitting import FitOptions, fit_model
from dustmpi.inference.residuals import left_out
from dustmpi.model.options import AnyModel, ModelOptions
from dustmpi.options import option
from dustmpi.planning.options import Method
from dustmpi.runtime.checkpoints import Checkpoints
from dustmpi.runtime.machine import Machine
from dustmpi.runtime.shared import Shared
from dustmpi.solvers.positive.state import Start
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


def resolve_model(
    catalog: AnyCatalog,
    given: ModelOptions,
    options: InferenceOptions,
    method: Method,
    machine: Machine,
    checkpoints: Checkpoints,
) -> ResolvedModel:
    """Collective over the team of `checkpoints`, whose folder must be this request's alone."""
    resolved = given_or_fitted(catalog, given, options, method, checkpoints)
    if (threshold := options.reject_outliers) is None:
        return resolved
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
        if len(kept) < len(catalog) / 2:
            raise DustError(
                f"over half of the stars lie beyond {threshold:g} σ, so it is the model that is wrong. "
                "Leave out --scale-length and --variance to fit it, or add a --scatter."
            )
        log.info("Round %d of outlier rejection drops %s.", number + 1, f"{len(stars) - len(kept):,}")
        resolved = given_or_fitted(kept, given, options, method, checkpoints)
    count = len(catalog) - len(resolved.catalog)
    log.info("Rejected %s of %s stars as outliers beyond %g σ.", f"{count:,}", f"{len(catalog):,}", threshold)
    return replace(resolved, record={**resolved.record, "outliers": count})


def given_or_fitted(
    catalog: AnyCatalog,
    given: ModelOptions,
    options: FitOptions,
    method: Method,
    checkpoints: Checkpoints,
) -> ResolvedModel:
    """Given both λ and θ, the paper's model, and only what else is asked for. Else a fit. Collective."""
    catalog = Shared.of(catalog, checkpoints.team)
    if not given.needs_fit:
        given = given.with_defaults(has_distance_errors=catalog.own.distance_error is not None)
        if not options.fit_alpha:
            return ResolvedModel(given.model(), catalog)
    fit, start = fit_model(catalog, given, options, checkpoints, method)
    return ResolvedModel(fit.model, catalog, {"fit": asdict(fit)}, start)


def _worst_nearby(xyz: Array, misfit: Array, suspects: Array) -> Array:
    """Whether each suspect fits worse than all its neighbours. The others may just be dragged along."""
    space = likeness(xyz)
    near = cKDTree(space).query(space[suspects], range(1, 1 + min(_DRAGGED, len(xyz))))[1]
    return misfit[suspects] >= misfit[near].max(axis=1)
