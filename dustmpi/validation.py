"""Check a model on stars left out: is each as far from its prediction as the error bars say?"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dustmpi.calling import called_with
from dustmpi.catalog.other_columns import other_columns
from dustmpi.catalog.stars import AnyCatalog
from dustmpi.fitting import log_warnings, resolve_model
from dustmpi.held_out import DEFAULT_FOLDS, held_out
from dustmpi.inference.calibration import Validation, warn_of_faults
from dustmpi.model import Prior
from dustmpi.models import FitOptions, MethodOptions, Modelling, ModelOptions
from dustmpi.options import Options, option


@dataclass(frozen=True, kw_only=True)
class ValidationOptions(Options):
    folds: int | None = option(
        None,
        f"use this many folds (default: leave-one-out if the solve is direct, else {DEFAULT_FOLDS})",
        metavar="K",
        at_least=2,
        at_most=1000,
    )
    outlier_threshold: float = option(4.0, "mark stars beyond this |z| as outliers", metavar="Z", above=0)
    against: tuple[str, ...] = option(
        (), "show the residuals against these columns of the catalogue", metavar="COLUMN"
    )


def validate(
    catalog: AnyCatalog, prior: Prior | None = None, *, comm: Any = None, **options: Any
) -> Validation:
    """Predict every star from the others, under the model that `solve` would use with these arguments.

    The `options` are the flags of `dustmpi validate`. Given an mpi4py `comm`, all its ranks must call.
    With `positive=True`, the Gaussian model is also fitted, and tried on the same folds. Every rank gets the
    whole result; but of a catalogue that the ranks share, only rank 0 does.
    """
    groups = ModelOptions, FitOptions, MethodOptions, ValidationOptions
    with called_with(catalog, options, groups, comm, prior) as (stars, modelling):
        wanted, rival = ValidationOptions.pick(options), modelling.given.rival
        folds = wanted.folds or (DEFAULT_FOLDS if rival else None)
        reported = np.arange(len(stars) if stars.team.is_root or stars is not catalog else 0)
        catalogued = stars.select(slice(0, len(reported)))
        against = stars.team.together(
            lambda: other_columns(catalogued.provenance, catalogued.row, wanted.against)
        )

        def validated(modelling: Modelling) -> Validation:
            resolved = resolve_model(stars, modelling)
            log_warnings(resolved.warnings)
            found = held_out(resolved, modelling, folds)
            columns = np.column_stack([found.residual, found.std, found.imputed])
            residual, std, imputed = stars.values_at(reported, columns).T
            rest = catalogued, resolved.model, wanted.outlier_threshold
            return Validation(
                found.method, residual, std, *rest, outliers=found.outliers, imputed=imputed, against=against
            )

        result = validated(modelling)
        if rival:
            result = replace(result, rival=validated(replace(modelling, given=rival, method=MethodOptions())))
    if len(reported):
        warn_of_faults(result)
    return result
