"""Fit the positive model: choose its lattice and where it starts, run the rounds, and judge the result."""

import logging
import math
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from dustmpi.catalog import Catalog
from dustmpi.inference.result import FitResult, FitTask, rounded, stated_terms
from dustmpi.lattice.lattice import require_reach
from dustmpi.linalg.similarity import similarity_space
from dustmpi.model import Kernel
from dustmpi.options import Options
from dustmpi.planning import Start
from dustmpi.planning.survey import some_rows
from dustmpi.positive import refinement, stages
from dustmpi.positive.cost import refuse_too_fine, require_room_for_fit
from dustmpi.positive.evidence import (
    GREATEST_HEIGHT,
    MOST_LOG_VARIANCE,
    MOST_TOTAL_VARIANCE,
    EvidenceSearch,
    first_prior,
)
from dustmpi.positive.model import PRIOR_OPTIONS, PositiveModel, PositiveOptions, model_of, settled
from dustmpi.positive.prior import LatticePrior
from dustmpi.positive.stages import Stages
from dustmpi.positive.systematics import allowing_for_no_offset
from dustmpi.runtime import progress

log = logging.getLogger(__name__)

_LEAST_SCATTER = 0.15  # of the median error, from which a fit starts
_PAIRED = 60_000  # stars, among which
_CLOSEST_PAIRS = 0.2  # this share suggest the first scatter
_QUARTILE_OF_CHI2 = 0.1015


def fit(task: FitTask, given: PositiveOptions, options: Options) -> tuple[FitResult, Start]:
    """The stages have come most of the way to the map, and are its start."""
    if not given.log_variances:
        task.require_stars("--scales and --log-variances")
    team, xyz, total = task.stars.team, task.catalog.xyz, len(task.stars)
    cell_size = given.uniform_spacing(task.cell_size)
    scales = given.scales or team.on_root(lambda: refinement.first_scales(xyz, total, cell_size))
    prior = LatticePrior(first_prior(given, scales), cell_size)
    if given.log_variances and given.subgrid_variance is None:
        given = replace(given, subgrid_variance=rounded(_missed_variance(prior)))
    if settled(given) and not given.open_terms.any():
        model = replace(model_of(given), cell_size=cell_size)
        return FitResult(_options(model, given) | given.terms().options, {}, None, "all was given", []), {}

    scatter = given.scatter
    if scatter is None:
        scatter = team.on_root(lambda: _scatter_of_neighbours(some_rows(task.catalog, _PAIRED), scales[0]))
    model = PositiveModel(first_prior(given, scales), replace(given.likelihood(), scatter=scatter), cell_size)
    found = _run_stages(task, model, given, "fit")
    lattice = f"a lattice of {cell_size:g} pc" if cell_size else "nested lattices"
    description = (
        f"{progress.counted(total, 'star')} on {lattice}, in {progress.counted(found.count, 'stage')}"
    )
    covariance, typical_extinction = found.of_terms or (given.terms().covariance, 0.0)
    terms = found.model.likelihood.systematics.with_covariance(np.array(covariance))
    if given.open_terms[0, :1].any():
        terms = allowing_for_no_offset(terms, typical_extinction)
    stated, errors = stated_terms(terms, given, found.search.inflation_errors(found.model))
    stated, errors = _options(found.model, given) | stated, found.search.errors(found.model) | errors
    return FitResult(stated, errors, None, description, _warnings(found, given)), found.records


def start(new_task: Callable[[], FitTask], model: PositiveModel) -> Start:
    """Nested lattices need their stages, even with nothing to fit."""
    if model.cell_size or (task := new_task()).cell_size:
        return {}
    values = {name: getattr(model.prior, name) for name in PRIOR_OPTIONS}
    values |= model.outliers.record | model.likelihood.systematics.options
    given = PositiveOptions(positive=True, scatter=model.scatter, **values)
    log.info("Refining the lattices.")
    return _run_stages(task, model, given, "stages").records


def _run_stages(task: FitTask, model: PositiveModel, given: PositiveOptions, name: str) -> Stages:
    xyz, total, spacing = task.catalog.xyz, len(task.stars), model.lattice_prior.spacing
    require_reach(2 * np.abs(xyz).max(), spacing)
    if model.cell_size:
        refuse_too_fine(xyz, total, spacing)
        task.stars.team.on_root(lambda: require_room_for_fit(xyz, total, spacing, task.machine))
    # The fit's own samples must have the covariance K⁻¹, so the terms' errors wait for the last stage.
    model = model.with_likelihood(systematics=model.likelihood.systematics.with_covariance(None))
    found = Stages(model, EvidenceSearch(given, model.scatter))
    found.run(task, name)
    return found


def _warnings(found: Stages, given: PositiveOptions) -> list[str]:
    """What ended at a bound, or did not settle."""
    prior, warnings = found.model.prior, []
    check = "Check the model with 'dustmpi validate'" if given.robust else "Try --noise robust, for outliers"
    if not found.settled:
        warnings.append(
            f"the fit had not converged after {stages.MOST_STAGES} stages, so the map's errors may be off. "
            f"{check}, or fix what still moves with --scatter, or with --scales and --log-variances."
        )
    bounded = np.array(prior.scales)[np.isclose(prior.log_variances, MOST_LOG_VARIANCE)]
    if len(bounded) and given.log_variances is None:
        warnings.append(
            f"the fitted variance of ln ρ at {', '.join(f'{scale:g}' for scale in bounded)} pc ended at its "
            f"upper bound, {MOST_LOG_VARIANCE:g}, so the errors may be too small where stars are few. "
            f"{check}, or set the variances with --scales and --log-variances."
        )
    elif (
        math.isclose(sum(prior.log_variances), MOST_TOTAL_VARIANCE, rel_tol=1e-3) and not given.log_variances
    ):
        warnings.append(
            f"the sum of the fitted variances of ln ρ ended at its upper bound, {MOST_TOTAL_VARIANCE:g}, so "
            f"the map may take the stars' errors for dust. {check}, or set a --scatter."
        )
    if math.isclose(prior.subgrid_variance, MOST_LOG_VARIANCE) and given.subgrid_variance is None:
        warnings.append(
            f"the fitted sub-grid variance ended at its upper bound, {MOST_LOG_VARIANCE:g}: neighbouring "
            f"stars differ by more than the map can follow. {check}, or use a smaller --cell-size."
        )
    if math.isclose(prior.scale_height, GREATEST_HEIGHT) and given.scale_height is None:
        warnings.append(
            f"the fitted scale height ended at its upper bound, {GREATEST_HEIGHT:g} pc: these stars show no "
            "thinning of the dust with height. Check their coordinates, or fix it with --scale-height."
        )
    return warnings


def _missed_variance(prior: LatticePrior) -> float:
    """Variances that are given are those of continuous kernels, of which the lattices hold only a part."""
    return sum(prior.continuous.log_variances) - float(prior.held(0))


def _options(model: PositiveModel, given: PositiveOptions) -> dict[str, Any]:
    """The options that state a model. What was given stays as it was."""
    values = asdict(model.prior) | {"scatter": model.scatter} | model.outliers.record
    options: dict[str, Any] = {"positive": True}
    for name, value in values.items():
        if getattr(given, name) is not None:
            value = getattr(given, name)
        elif name != "noise":
            value = value if name == "scales" else np.vectorize(rounded)(value).tolist()
        options[name] = list(value) if isinstance(value, tuple) else value
    options["distance_errors"] = model.distance_errors
    return options | ({"fitted_cell_size": model.cell_size} if model.cell_size else {"nested": True})


def _scatter_of_neighbours(catalog: Catalog, scale: float) -> float:
    """A first scatter, from the closest pairs of stars. From too low a one, the map takes noise for dust."""
    least = _LEAST_SCATTER * float(np.median(catalog.extinction_error))
    if len(catalog) < 2:
        return least
    space = similarity_space(Kernel(scale, 1), catalog.xyz)
    gaps, others = (found[:, 1] for found in cKDTree(space).query(space, 2))
    close = np.flatnonzero(gaps <= np.quantile(gaps, _CLOSEST_PAIRS))
    squares = (catalog.extinction[close] - catalog.extinction[others[close]]) ** 2
    variances = catalog.extinction_error[close] ** 2 + catalog.extinction_error[others[close]] ** 2
    # The lower quartile, since up to half of the pairs may hold an outlier.
    return max(math.sqrt(max(np.quantile(squares / _QUARTILE_OF_CHI2 - variances, 0.25) / 2, 0)), least)
