"""Fit the positive model, in rounds that each solve for the map and then improve the parameters.

The evidence is that of the linearised problem. A variance θ with the part K_θ of K has the gradient
½ (αᵀ K_θ α − tr K⁻¹K_θ) in ln θ, where α = K⁻¹y. The samples' weights give the trace, and the average
information ½ (K_θ α)ᵀ K⁻¹ (K_φ α) stands in for the curvature. The median density and the scale height are
two more unknowns of the linear problem.
"""

import logging
import math
from dataclasses import asdict, replace
from functools import partial
from typing import Any, cast

import numpy as np
from scipy.spatial import cKDTree

from dustmpi.catalog import Catalog
from dustmpi.inference.result import Fit, PositiveFit, rounded
from dustmpi.model.kernel import Kernel
from dustmpi.model.lognormal import LognormalPrior, PositiveModel
from dustmpi.model.options import ModelOptions
from dustmpi.model.outliers import USUAL_OUTLIERS
from dustmpi.planning.lattice import LatticeChoice
from dustmpi.planning.options import Method
from dustmpi.planning.positive import check_method
from dustmpi.planning.survey import fair_sample
from dustmpi.runtime import progress
from dustmpi.runtime.checkpoints import Checkpoints
from dustmpi.runtime.shared import Shared
from dustmpi.solvers.merging import similarity_space
from dustmpi.solvers.positive.covariance import LatticeScale
from dustmpi.solvers.positive.linearised import BLOCK, LinearisedSystem
from dustmpi.solvers.positive.posterior import FINE_EXCESS
from dustmpi.solvers.positive.solver import PositiveSolver
from dustmpi.solvers.positive.state import Start, State
from dustmpi.solvers.sorting import sort_stars
from dustmpi.units import MAG_PER_ATTENUATION, Array

log = logging.getLogger(__name__)

MOST_FITTED_STARS = 60_000
MOST_ROUNDS = 8
# A fit ends once the ln of no variance changes by more than this and by over twice its error. A part of the
# noise may also change by up to this share of the whole noise.
_SMALL_CHANGE = 0.3
_SMALL_NOISE_CHANGE = 0.03
# The relative error of the curvature. A fit ends after few steps, so each must be repeatable.
_INFORMATION_ERROR = 0.01
_LARGEST_FALL, _LARGEST_RISE = 0.9, 2.0  # of a variance in one round, as shares of it
_LARGEST_NOISE_RISE = 20.0
_TOLERATED_SUBGRID = 0.06  # variance. With more, the lattice limits the map's clouds, and the stars do not

# Weak priors keep what the data cannot tell at a usual value. Each has a centre and a spread.
_LOG_VARIANCE = 1.0, 0.7  # the spread is in ln, as for the next two
_SUBGRID_VARIANCE = 0.05, 1.5
_SCATTER_SPREAD = 5.0  # about the first scatter
# Where the stars do not resolve a scale, the linearised problem takes the variance of ρ / d, which is
# exp(θ) − 1, for θ itself. Beyond this it runs away.
_MOST_LOG_VARIANCE = 2.0
_LOG_MEDIAN_SPREAD = 1.5  # about the value that gives the stars their mean extinction
_INVERSE_HEIGHT = 1 / 150, 1 / 200  # pc⁻¹
_GREATEST_HEIGHT = 1e4  # pc
_LEAST_SCATTER = 0.15  # of the median error, from which a fit starts
_CLOSEST_PAIRS = 0.2  # the share of the stars that suggest the first scatter
_MEDIAN_OF_CHI2 = 0.455
_LEAST_DENSITY = 1e-7  # pc⁻¹, from which a fit starts if the mean extinction is not above 0


def fit_positive(
    catalog: Catalog,
    lattices: LatticeChoice,
    given: ModelOptions,
    method: Method,
    checkpoints: Checkpoints,
    name: str,
) -> tuple[Fit, Start | None]:
    """Collective. A checkpoint under `name` follows each round."""
    check_method(method)
    team = checkpoints.team
    scales = given.scales or team.on_root(lambda: lattices.default_scales(method.cell_size))
    spacing = team.on_root(lambda: lattices.spacing_for(scales, method.cell_size))
    if given.log_variances and given.subgrid_variance is None:
        given = replace(given, subgrid_variance=rounded(_missed_variance(given, spacing)))
    if not given.needs_fit:
        return PositiveFit(_options(given.positive_model(), given), {}, None, "all was given", []), None
    finer = None
    errors = catalog.distance_error if given.distance_errors else None
    blurred = errors is not None and np.median(errors) > spacing / 2  # then those limit the map
    if given.scales is None and method.cell_size is None and not blurred:
        finer = team.on_root(lambda: lattices.finer_spacing(spacing))
    if len(catalog) > MOST_FITTED_STARS:
        catalog = catalog.select(fair_sample(np.arange(len(catalog)), MOST_FITTED_STARS))

    fit_on = partial(_fit_on_lattice, catalog, given, method, checkpoints)
    if found := fit_on(scales, spacing, name, may_give_up=finer is not None):
        return found
    log.info(
        "  the stars show dust that a lattice of %g pc misses, so it is refined to %g pc", spacing, finer
    )
    scales = lattices.default_scales(finer)
    return cast(tuple[Fit, Start], fit_on(scales, cast(float, finer), f"{name}-refined", may_give_up=False))


def _fit_on_lattice(
    catalog: Catalog,
    given: ModelOptions,
    method: Method,
    checkpoints: Checkpoints,
    scales: tuple[float, ...],
    spacing: float,
    name: str,
    *,
    may_give_up: bool,
) -> tuple[Fit, Start] | None:
    """None if it `may_give_up`, and the lattice proves too coarse."""
    model = _first_model(catalog, given, scales)
    stars = sort_stars(model.prior.kernel, Shared.of(model.observe(catalog), checkpoints.team))
    with LinearisedSystem(model.prior, stars, spacing, method.max_iterations) as system:
        search = _Search(PositiveSolver(model, system), given)
        if (saved := checkpoints.load(name, len(system.stars.own))) is not None:
            search.restore(saved)
            log.info("Resuming: %s of the fit are saved.", progress.counted(search.rounds, "round"))
        while not (may_give_up and search.lattice_is_too_coarse):
            if search.converged or search.rounds == MOST_ROUNDS:
                return _result(search, given), Start.gathered(search.solver.state, system)
            search.improve()
            checkpoints.save(name, search.saved())
            variances = ", ".join(f"{variance:.2f}" for variance in search.model.prior.log_variances)
            log.info("  after round %d, the variances are %s", search.rounds, variances)
    return None


def _result(search: "_Search", given: ModelOptions) -> Fit:
    system = search.solver.system
    description = (
        f"{progress.counted(len(system.stars), 'star')} on a lattice of {system.spacing:g} pc, "
        f"in {progress.counted(search.rounds, 'round')}"
    )
    bounded = np.count_nonzero(np.isclose(search.model.prior.log_variances, _MOST_LOG_VARIANCE))
    if bounded and given.log_variances is None:
        description += f"; {progress.counted(bounded, 'variance')} at the bound of {_MOST_LOG_VARIANCE:g}"
    warnings = [] if search.converged else [f"the fit had not converged after {MOST_ROUNDS} rounds."]
    return PositiveFit(_options(search.model, given), search.errors, None, description, warnings)


def _missed_variance(given: ModelOptions, spacing: float) -> float:
    """Variances that are given are those of continuous kernels, of which the lattices hold only a part."""
    alpha = given.alpha or LognormalPrior.alpha
    missed = [1 - LatticeScale(scale, alpha, spacing).kept for scale in given.scales or ()]
    return float(np.dot(missed, given.log_variances or ()))


def _options(model: PositiveModel, given: ModelOptions) -> dict[str, Any]:
    """The options that state a model. What was given stays as it was."""
    values = asdict(model.prior) | {"scatter": model.scatter} | model.outliers.record
    options: dict[str, Any] = {"positive": True}
    for name, value in values.items():
        if getattr(given, name) is not None:
            value = getattr(given, name)
        elif name != "noise":
            value = np.vectorize(rounded)(value).tolist()
        options[name] = list(value) if isinstance(value, tuple) else value
    return options | {"distance_errors": model.distance_errors}


def _first_model(catalog: Catalog, given: ModelOptions, scales: tuple[float, ...]) -> PositiveModel:
    """What is given, and the centres of the priors for the rest."""
    variances = given.log_variances or (_LOG_VARIANCE[0],) * len(scales)
    height = given.scale_height or 1 / _INVERSE_HEIGHT[0]
    heights = np.maximum(np.abs(catalog.xyz[:, 2]) / height, 1e-9)
    column = np.mean(catalog.distance * -np.expm1(-heights) / heights)
    mean_density = max(np.mean(catalog.extinction) / MAG_PER_ATTENUATION / column, _LEAST_DENSITY)
    median = given.median_density or float(mean_density * math.exp(-sum(variances) / 3))
    subgrid = _SUBGRID_VARIANCE[0] if given.subgrid_variance is None else given.subgrid_variance
    scatter = _scatter_of_neighbours(catalog, Kernel(scales[0], 1))
    return PositiveModel(
        LognormalPrior(scales, variances, median, height, given.alpha or LognormalPrior.alpha, subgrid),
        scatter if given.scatter is None else given.scatter,
        bool(given.distance_errors),
        given.outliers(USUAL_OUTLIERS),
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
    return max(math.sqrt(max(np.median(squares / _MEDIAN_OF_CHI2 - variances) / 2, 0)), least)


class _Search:
    """The variances are a vector: that of each scale, then the sub-grid variance and the squared scatter."""

    def __init__(self, solver: PositiveSolver, given: ModelOptions) -> None:
        self.solver = solver
        self._given = given
        self._first = prior = solver.model.prior
        self.rounds = 0
        self.converged = False
        count = len(prior.scales)
        self._free = np.array(
            [given.log_variances is None] * count + [given.subgrid_variance is None, given.scatter is None]
        )
        self._centres = self._variances()
        self._spreads = np.array([_LOG_VARIANCE[1]] * count + [_SUBGRID_VARIANCE[1], _SCATTER_SPREAD])
        self._log_errors: Array = np.zeros(count + 2)
        self._last_change: Array = np.zeros(count + 2)
        self._trend_spreads = np.array(
            [
                _LOG_MEDIAN_SPREAD * (given.median_density is None),
                _INVERSE_HEIGHT[1] * (given.scale_height is None),
            ]
        )
        heights = np.abs(solver.system.xyz[:, 2])
        self._trends = np.column_stack([np.ones(len(heights)), -heights]) * self._trend_spreads

    @property
    def model(self) -> PositiveModel:
        return self.solver.model

    @property
    def errors(self) -> dict[str, Any]:
        """1 σ, by the name of the option."""
        *of_scales, subgrid, scatter = self._log_errors * [*self._variances()[:-1], self.model.scatter / 2]
        errors = {"log_variances": of_scales, "subgrid_variance": subgrid, "scatter": scatter}
        return {
            name: np.array(error).tolist()
            for name, error in errors.items()
            if getattr(self._given, name) is None
        }

    @property
    def lattice_is_too_coarse(self) -> bool:
        """Whether the fit has clearly found much variance that is finer than the lattice."""
        if self.rounds < 2 or not self._free[-2]:  # the first round puts its own misfit down to that
            return False
        return self.model.prior.subgrid_variance * math.exp(-2 * self._log_errors[-2]) > _TOLERATED_SUBGRID

    def improve(self) -> None:
        """One round."""
        solver = self.solver
        solver.system.set_prior(self.model.prior.log_variances, self._trends)
        if self.rounds == 0:
            solver.approach()
        solver.advance(2)
        solver.update_variance(1, FINE_EXCESS, with_trends=True)
        solver.advance(1)
        node_weights = solver.state.node_weights
        change = self._newton_step(node_weights)
        if self.rounds > 1:  # the map lags behind the variances, which can set them swinging
            change[change * self._last_change < 0] /= 2
        self._last_change = change
        amplitudes = self._trend_spreads * (self._trends.T @ node_weights[:, 0])
        outliers = self.model.outliers
        if outliers.fraction:
            left_out = map(solver.system.team.concatenate, solver.left_out())
            outliers = self._given.outliers(outliers.refitted(*left_out))
        values = [  # in the order that `_adopt` takes
            *(self._variances() * np.exp(change)),
            self._first.median_density * math.exp(amplitudes[0]),
            1 / max(1 / self._first.scale_height + amplitudes[1], 1 / _GREATEST_HEIGHT),
            outliers.fraction,
            outliers.width,
        ]
        small = np.abs(change) <= np.maximum(_SMALL_CHANGE, 2 * self._log_errors)
        small[-2:] |= self._noise_shares() * np.abs(np.expm1(change[-2:])) < _SMALL_NOISE_CHANGE
        settled = bool(small.all())
        values, settled = solver.system.team.allgather((values, settled))[0]
        self._adopt(np.array(values))
        self.rounds += 1
        self.converged = settled and (self.rounds > 1 or not self._free[0])

    def saved(self) -> dict[str, Array]:
        model = self.model
        rest = (
            model.prior.median_density,
            model.prior.scale_height,
            model.outliers.fraction,
            model.outliers.width,
        )
        search = {
            "values": np.append(self._variances(), rest),
            "log_errors": self._log_errors,
            "last_change": self._last_change,
            "progress": np.array([self.rounds, self.converged]),
        }
        return self.solver.state.saved() | search

    def restore(self, saved: dict[str, Array]) -> None:
        self._adopt(saved["values"])
        self._log_errors = saved["log_errors"]
        self._last_change = saved["last_change"]
        rounds, converged = saved["progress"]
        self.rounds = int(rounds)
        self.converged = bool(converged)
        self.solver.state = State.restored(saved)

    def _noise_shares(self) -> Array:
        """Of the sub-grid variance and the scatter in a star's noise, on average."""
        noise, stars = self.solver.noise, self.solver.system.stars
        return np.array([stars.mean(term / noise.total) for term in (noise.subgrid, noise.scatter)])

    def _variances(self) -> Array:
        return np.array(
            [*self.model.prior.log_variances, self.model.prior.subgrid_variance, self.model.scatter**2]
        )

    def _adopt(self, values: Array) -> None:
        *variances, subgrid, squared_scatter, median, height, fraction, width = map(float, values)
        prior = replace(
            self._first,
            log_variances=tuple(variances),
            subgrid_variance=subgrid,
            median_density=median,
            scale_height=height,
        )
        outliers = replace(self.model.outliers, fraction=fraction, width=width)
        self.solver.model = replace(
            self.model, prior=prior, scatter=math.sqrt(squared_scatter), outliers=outliers
        )

    def _newton_step(self, node_weights: Array) -> Array:
        """The change in the ln of each variance."""
        free, change = self._free, np.zeros(len(self._free))
        if not free.any():
            return change
        products, gradient = self._parts_of_k(node_weights)
        precision = self._spreads[free] ** -2
        information = self.solver.system.inverse_products(products, _INFORMATION_ERROR) / 2
        information += np.diag(precision)
        gradient -= precision * np.log(self._variances()[free] / self._centres[free])
        # K is linear in the variances, so the step is taken in them, and not in their logarithms.
        rises = np.append(np.full(len(free) - 2, _LARGEST_RISE), [_LARGEST_NOISE_RISE] * 2)[free]
        change[free] = np.log1p(np.linalg.solve(information, gradient).clip(-_LARGEST_FALL, rises))
        of_scales = np.log(_MOST_LOG_VARIANCE / self._variances()[:-2])
        change[:-2] = np.where(free[:-2], np.minimum(change[:-2], of_scales), 0)
        self._log_errors[free] = np.sqrt(np.linalg.inv(information).diagonal())
        return change

    def _parts_of_k(self, node_weights: Array) -> tuple[Array, Array]:
        """For each free variance: K_θ α as a column, and the gradient of the ln evidence in ln θ."""
        solver, system, state = self.solver, self.solver.system, self.solver.state
        products, gradient = [], []
        of_samples = system.node_weights(state.sample_weights[:, 0])
        for scale in np.flatnonzero(self._free[:-2]):
            field = system.covariance(node_weights, scale)
            trace = np.sum(of_samples * system.covariance(of_samples, scale), dtype=float) / BLOCK
            products.append(system.response(field)[:, 0])
            gradient.append((np.sum(node_weights * field, dtype=float) - trace) / 2)
        # What is added to a sound star's noise reaches V only as far as the star is believed to be sound.
        reaching = (1 - state.outlier_probability) * (system.noise / solver.noise.total) ** 2
        excess = state.weights[:, 0] ** 2 - np.mean(state.sample_weights[:, 0].astype(float) ** 2, axis=1)
        for term, free in zip((solver.noise.subgrid, solver.noise.scatter), self._free[-2:], strict=True):
            if free:
                products.append(reaching * term * state.weights[:, 0])
                gradient.append(system.stars.total(reaching * term * excess) / 2)
        return np.column_stack(products).astype(float), np.array(gradient)
