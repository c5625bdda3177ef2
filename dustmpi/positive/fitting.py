"""Fit the positive model: choose its lattice and where it starts, run the rounds, and judge the result."""

import logging
import math
from dataclasses import asdict, replace
from functools import partial
from typing import Any, cast

import numpy as np
from scipy.spatial import cKDTree

from dustmpi.catalog import Catalog
from dustmpi.errors import DustError
from dustmpi.inference.result import FitResult, require_stars_to_fit, rounded
from dustmpi.linalg.similarity import similarity_space
from dustmpi.linalg.sorting import sort_stars
from dustmpi.model.kernel import Kernel
from dustmpi.model.lognormal import LognormalPrior
from dustmpi.options import Options
from dustmpi.planning.job import Start
from dustmpi.planning.options import Method
from dustmpi.planning.survey import fair_sample
from dustmpi.positive.cost import GaussNewtonSolver
from dustmpi.positive.covariance import LatticeScale
from dustmpi.positive.evidence import (
    GREATEST_HEIGHT,
    INVERSE_HEIGHT,
    LOG_VARIANCE,
    MEDIAN_DENSITY,
    MOST_LOG_VARIANCE,
    SUBGRID_VARIANCE,
    EvidenceSearch,
)
from dustmpi.positive.gauss_newton import GaussNewton
from dustmpi.positive.linearised import LinearisedSystem
from dustmpi.positive.model import PositiveModel, PositiveOptions, model_of, settled
from dustmpi.positive.planning import cost_of
from dustmpi.positive.spacing import LatticeChoice
from dustmpi.runtime import progress, rates
from dustmpi.runtime.checkpoints import Checkpoints
from dustmpi.runtime.machine import Machine
from dustmpi.runtime.shared import Shared

log = logging.getLogger(__name__)

MOST_FITTED_STARS = 60_000
MOST_ROUNDS = 8
_LEAST_SCATTER = 0.15  # of the median error, from which a fit starts
_CLOSEST_PAIRS = 0.2  # the share of the stars that suggest the first scatter
_QUARTILE_OF_CHI2 = 0.1015


def fit(
    catalog: Catalog,
    total: int,
    given: PositiveOptions,
    options: Options,
    method: Method,
    machine: Machine,
    checkpoints: Checkpoints,
) -> tuple[FitResult, Start]:
    """A checkpoint follows each round. The last has come most of the way to the map, and is its start."""
    if not given.log_variances:
        require_stars_to_fit(len(catalog), "--scales and --log-variances")
    team, lattices = checkpoints.team, LatticeChoice(catalog.xyz, total)
    cell_size = method.cell_size or given.fitted_cell_size
    scales = given.scales or team.on_root(lambda: lattices.default_scales(cell_size))
    spacing = team.on_root(lambda: lattices.spacing_for(scales, cell_size))
    if given.log_variances and given.subgrid_variance is None:
        given = replace(given, subgrid_variance=rounded(_missed_variance(given, spacing)))
    if settled(given):
        return FitResult(_options(model_of(given), given, spacing), {}, None, "all was given", []), {}
    finer = None
    errors = catalog.distance_error if given.distance_errors else None
    blurred = errors is not None and np.median(errors) > spacing / 2  # then those limit the map
    if given.scales is None and cell_size is None and not blurred:
        finer = team.on_root(lambda: lattices.finer_spacing(spacing))
    if len(catalog) > MOST_FITTED_STARS:
        catalog = catalog.select(fair_sample(np.arange(len(catalog)), MOST_FITTED_STARS))

    fit_on = partial(_fit_on_lattice, catalog, given, method, checkpoints, machine)
    if found := fit_on(scales, spacing, "rounds", may_give_up=finer is not None):
        return found
    log.info(
        "  the stars show dust that a lattice of %g pc misses, so it is refined to %g pc", spacing, finer
    )
    scales = lattices.default_scales(finer)
    return cast(
        tuple[FitResult, Start], fit_on(scales, cast(float, finer), "refined-rounds", may_give_up=False)
    )


def _fit_on_lattice(
    catalog: Catalog,
    given: PositiveOptions,
    method: Method,
    checkpoints: Checkpoints,
    machine: Machine,
    scales: tuple[float, ...],
    spacing: float,
    name: str,
    *,
    may_give_up: bool,
) -> tuple[FitResult, Start] | None:
    """None if it `may_give_up`, and the lattice proves too coarse."""
    model = _first_model(catalog, given, scales)
    observed, team = model.likelihood.measurements(catalog), checkpoints.team
    cost = team.on_root(lambda: cost_of(observed, len(observed), spacing))
    if (
        needed := rates.PROCESS_BYTES + GaussNewtonSolver().layouts(cost, team.size, machine, "")[0].bytes
    ) > machine.memory:
        raise DustError(
            f"a fit on a lattice of {spacing:g} pc needs about {progress.size(needed)} of memory on each "
            f"rank, and has {progress.size(machine.memory)}. Use a larger --cell-size, or cut the distant "
            "stars with --distance-range."
        )
    stars = sort_stars(model.prior.kernel, Shared.of(observed, team))
    with LinearisedSystem(model.prior, stars, spacing, method.max_iterations) as system:
        search = EvidenceSearch(GaussNewton(model, system), given)
        if (saved := checkpoints.load(name)) is not None:
            search.restore(saved)
            log.info("Resuming: %s of the fit are saved.", progress.counted(search.rounds, "round"))
        while not (may_give_up and search.lattice_is_too_coarse):
            if search.converged or search.rounds == MOST_ROUNDS:
                return _result(search, given), search.solver.state.saved(system)
            search.improve()
            checkpoints.save(name, search.saved())
            variances = ", ".join(f"{variance:.2f}" for variance in search.model.prior.log_variances)
            log.info("  after round %d, the variances are %s", search.rounds, variances)
    return None


def _result(search: EvidenceSearch, given: PositiveOptions) -> FitResult:
    system = search.solver.system
    description = (
        f"{progress.counted(len(system.stars), 'star')} on a lattice of {system.lattice.spacing:g} pc, "
        f"in {progress.counted(search.rounds, 'round')}"
    )
    options = _options(search.model, given, system.lattice.spacing)
    return FitResult(options, search.errors, None, description, _warnings(search, given))


def _warnings(search: EvidenceSearch, given: PositiveOptions) -> list[str]:
    """What ended at a bound, or did not settle."""
    prior, warnings = search.model.prior, []
    check = "Check the model with 'dustmpi validate'" if given.robust else "Try --noise robust, for outliers"
    if not search.converged:
        warnings.append(
            f"the fit had not converged after {MOST_ROUNDS} rounds, so the map's errors may be off. {check}, "
            "or fix what still moves with --scatter, or with --scales and --log-variances."
        )
    bounded = np.array(prior.scales)[np.isclose(prior.log_variances, MOST_LOG_VARIANCE)]
    if len(bounded) and given.log_variances is None:
        warnings.append(
            f"the fitted variance of ln ρ at {', '.join(f'{scale:g}' for scale in bounded)} pc ended at its "
            f"upper bound, {MOST_LOG_VARIANCE:g}, so the errors may be too small where stars are few. "
            f"{check}, or set the variances with --scales and --log-variances."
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


def _missed_variance(given: PositiveOptions, spacing: float) -> float:
    """Variances that are given are those of continuous kernels, of which the lattices hold only a part."""
    alpha = given.alpha or LognormalPrior.alpha
    missed = [1 - LatticeScale(scale, alpha, spacing).kept for scale in given.scales or ()]
    return float(np.dot(missed, given.log_variances or ()))


def _options(model: PositiveModel, given: PositiveOptions, spacing: float) -> dict[str, Any]:
    """The options that state a model. What was given stays as it was."""
    values = asdict(model.prior) | {"scatter": model.scatter} | model.outliers.record
    options: dict[str, Any] = {"positive": True}
    for name, value in values.items():
        if getattr(given, name) is not None:
            value = getattr(given, name)
        elif name != "noise":
            value = np.vectorize(rounded)(value).tolist()
        options[name] = list(value) if isinstance(value, tuple) else value
    return options | {"distance_errors": model.distance_errors, "fitted_cell_size": spacing}


def _first_model(catalog: Catalog, given: PositiveOptions, scales: tuple[float, ...]) -> PositiveModel:
    """What is given, and the centres of the priors for the rest."""
    variances = given.log_variances or (LOG_VARIANCE[0],) * len(scales)
    height = given.scale_height or 1 / INVERSE_HEIGHT[0]
    median = given.median_density or MEDIAN_DENSITY[0]
    subgrid = SUBGRID_VARIANCE[0] if given.subgrid_variance is None else given.subgrid_variance
    scatter = _scatter_of_neighbours(catalog, Kernel(scales[0], 1))
    return PositiveModel(
        LognormalPrior(scales, variances, median, height, given.alpha or LognormalPrior.alpha, subgrid),
        replace(given.likelihood(), scatter=scatter if given.scatter is None else given.scatter),
    )


def _scatter_of_neighbours(catalog: Catalog, kernel: Kernel) -> float:
    """A first scatter, from the closest pairs of stars. From too low a one, the map takes noise for dust."""
    least = _LEAST_SCATTER * float(np.median(catalog.extinction_error))
    if len(catalog) < 2:
        return least
    space = similarity_space(kernel, catalog.xyz)
    gaps, others = (found[:, 1] for found in cKDTree(space).query(space, 2))
    close = np.flatnonzero(gaps <= np.quantile(gaps, _CLOSEST_PAIRS))
    squares = (catalog.extinction[close] - catalog.extinction[others[close]]) ** 2
    variances = catalog.extinction_error[close] ** 2 + catalog.extinction_error[others[close]] ** 2
    # The lower quartile, since up to half of the pairs may hold an outlier.
    return max(math.sqrt(max(np.quantile(squares / _QUARTILE_OF_CHI2 - variances, 0.25) / 2, 0)), least)
