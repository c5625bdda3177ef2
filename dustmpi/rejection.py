"""Drop the stars that the others predict worst, and fit again."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from dustmpi.catalog import Catalog
from dustmpi.errors import DustError
from dustmpi.fitting import ResolvedModel, resolve_model
from dustmpi.held_out import held_out
from dustmpi.linalg.nearest import nearest
from dustmpi.linalg.similarity import similarity_space, typical_kernel
from dustmpi.models import FitOptions, Modelling
from dustmpi.options import option
from dustmpi.planning.survey import MOST_SURVEYED
from dustmpi.runtime import OWN_ROWS, Shared
from dustmpi.units import Array

log = logging.getLogger(__name__)

_ROUNDS = 3  # gross outliers inflate a fitted scatter, which hides lesser ones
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


def reject_outliers(resolved: ResolvedModel, threshold: float, modelling: Modelling) -> ResolvedModel:
    """Collective."""
    total, checkpoints = len(resolved.catalog), modelling.checkpoints
    for number in range(_ROUNDS):
        stars, name = resolved.catalog, f"outliers-{number}"
        if (saved := checkpoints.load(name, len(stars.own))) is None:
            misfit = np.abs(held_out(resolved, modelling).z)
            outlier = misfit > threshold
            if number < _ROUNDS - 1:
                outlier[outlier] = _worst_nearby(stars, misfit, outlier)
            checkpoints.save(name, saved := {OWN_ROWS: outlier})
        if len(kept := stars.keep(~saved[OWN_ROWS])) == len(stars):
            break
        if len(kept) < total / 2:
            raise DustError(
                f"over half of the stars lie beyond {threshold:g} σ, so it is the model that is wrong. "
                "Leave out --scale-length and --variance to fit it, or add a --scatter."
            )
        log.info("Round %d of outlier rejection drops %s.", number + 1, f"{len(stars) - len(kept):,}")
        resolved = resolve_model(kept, modelling)
    count = total - len(resolved.catalog)
    log.info("Rejected %s of %s stars as outliers beyond %g σ.", f"{count:,}", f"{total:,}", threshold)
    return replace(resolved, record={**resolved.record, "outliers": count})


def _worst_nearby(stars: Shared[Catalog], misfit: Array, suspects: Array) -> Array:
    """Whether each suspect fits worse than all its neighbours. The others may just be dragged along."""
    space = similarity_space(typical_kernel(stars.sample(MOST_SURVEYED).xyz), stars.own.xyz)
    near = nearest(space, space[suspects], _DRAGGED, stars.team)
    return misfit[suspects] >= stars.values_at(near, misfit).max(axis=1)
