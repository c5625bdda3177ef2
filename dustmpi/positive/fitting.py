"""Fit the positive model: choose its lattice and where it starts, run the rounds, and judge the result."""

import logging
import math
from dataclasses import asdict, replace
from typing import Any, cast

import numpy as np
from scipy.spatial import cKDTree

from dustmpi.catalog import Catalog
from dustmpi.errors import DustError
from dustmpi.inference.result import FitResult, FitTask, rounded
from dustmpi.linalg.similarity import similarity_space
from dustmpi.linalg.sorting import sort_stars
from dustmpi.model import Kernel, LognormalPrior
from dustmpi.options import Options
from dustmpi.planning import Start
from dustmpi.planning.survey import some_rows
from dustmpi.positive.cost import GaussNewtonSolver, cost_of
from dustmpi.positive.covariance import LatticeScale
from dustmpi.positive.evidence import GREATEST_HEIGHT, MOST_LOG_VARIANCE, EvidenceSearch, first_prior
from dustmpi.positive.gauss_newton import GaussNewton
from dustmpi.positive.linearised import LinearisedSystem
from dustmpi.positive.model import PositiveModel, PositiveOptions, model_of, settled
from dustmpi.positive.spacing import LatticeChoice
from dustmpi.runtime import Shared, progress, rates

log = logging.getLogger(__name__)

MOST_FITTED_STARS = 60_000
MOST_ROUNDS = 8
_LEAST_SCATTER = 0.15  # of the median error, from which a fit starts
_CLOSEST_PAIRS = 0.2  # the share of the stars that suggest the first scatter
_QUARTILE_OF_CHI2 = 0.1015


def fit(task: FitTask, given: PositiveOptions, options: Options) -> tuple[FitResult, Start]:
    """A checkpoint follows each round. The last has come most of the way to the map, and is its start."""
    if not given.log_variances:
        task.require_stars("--scales and --log-variances")
    catalog, team, cell_size = task.catalog, task.checkpoints.team, task.cell_size or given.fitted_cell_size
    lattices = LatticeChoice(catalog.xyz, task.total)
    scales = given.scales or team.on_root(lambda: lattices.default_scales(cell_size))
    spacing = team.on_root(lambda: lattices.spacing_for(scales, cell_size))
    if given.log_variances and given.subgrid_variance is None:
        given = replace(given, subgrid_variance=rounded(_missed_variance(given, spacing)))
    if settled(given):
        return FitResult(_options(model_of(given), given, spacing), {}, None, "all was given", []), {}
    errors = catalog.distance_error if given.distance_errors else None
    blurred = errors is not None and np.median(errors) > spacing / 2  # then those limit the map
    may_refine = given.scales is None and cell_size is None and not blurred
    finer = team.on_root(lambda: lattices.finer_spacing(spacing)) if may_refine else None
    if len(catalog) > MOST_FITTED_STARS:
        task = replace(task, catalog=some_rows(catalog, MOST_FITTED_STARS))

    while not (found := _fit_on_lattice(task, given, scales, spacing, may_give_up=finer is not None)):
        log.info(
            "  the stars show dust that a lattice of %g pc misses, so it is refined to %g pc", spacing, finer
        )
        scales, spacing, finer = lattices.default_scales(finer), cast(float, finer), None
    return found


def _fit_on_lattice(
    task: FitTask, given: PositiveOptions, scales: tuple[float, ...], spacing: float, *, may_give_up: bool
) -> tuple[FitResult, Start] | None:
    """None if it `may_give_up`, and the lattice proves too coarse."""
    model, machine, checkpoints = _first_model(task.catalog, given, scales), task.machine, task.checkpoints
    observed, team = model.likelihood.measurements(task.catalog), checkpoints.team
    name = f"rounds-{spacing:g}pc"  # of its checkpoint
    cost = team.on_root(lambda: cost_of(observed, len(observed), spacing))
    needed = rates.PROCESS_BYTES + GaussNewtonSolver().layouts(cost, team.size, machine, "")[0].bytes
    if needed > machine.memory:
        raise DustError(
            f"a fit on a lattice of {spacing:g} pc needs about {progress.size(needed)} of memory on each "
            f"rank, and has {progress.size(machine.memory)}. Use a larger --cell-size, or cut the distant "
            "stars with --distance-range."
        )
    stars = sort_stars(model.prior.kernel, Shared.of(observed, team))
    with LinearisedSystem(model.prior, stars, spacing, task.max_iterations) as system:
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
    scatter = (
        _scatter_of_neighbours(catalog, Kernel(scales[0], 1)) if given.scatter is None else given.scatter
    )
    return PositiveModel(first_prior(given, scales), replace(given.likelihood(), scatter=scatter))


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
