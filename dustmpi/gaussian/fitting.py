"""Fit the Gaussian model to a catalogue by maximising the evidence."""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from dustmpi.catalog import Catalog
from dustmpi.errors import DustError
from dustmpi.gaussian import blocks
from dustmpi.gaussian.evidence import evidence
from dustmpi.gaussian.model import SYMBOLS, GaussianModel, GaussianOptions, model_of
from dustmpi.gaussian.options import FitOptions
from dustmpi.gaussian.robust_fit import as_if_gaussian
from dustmpi.gaussian.search import NAMES, SCALE_LENGTH, VARIANCE, Optimum, Space, maximise
from dustmpi.inference.result import UNITS, FitResult, FitTask, rounded, stated_terms
from dustmpi.options import flag
from dustmpi.planning import Start
from dustmpi.runtime import Checkpoints, fingerprint, progress
from dustmpi.units import Array

log = logging.getLogger(__name__)

_STARTS = 1 / 64, 1 / 16, 1 / 4, 1, 4  # of λ, in median distances: the evidence can have several maxima
_STEPS = 40
_ROBUST_ROUNDS = 2  # gross outliers inflate the first scatter, which hides lesser ones


def fit(task: FitTask, given: GaussianOptions, options: FitOptions) -> tuple[FitResult, Start]:
    """It is repeated with any outliers weighted down, and with values drawn for any upper limits."""
    task.require_stars("--scale-length and --variance")
    catalog, checkpoints = task.catalog, task.checkpoints
    result = _search(_Journal(catalog, checkpoints, "steps"), given, options)
    for number in range(_ROBUST_ROUNDS * (not given.likelihood().is_gaussian)):
        model = model_of(GaussianOptions(**result.options))
        outliers, weighted = as_if_gaussian(catalog, model, given, checkpoints.team)
        stated = given
        if given.robust:
            stated = replace(
                given, outlier_fraction=rounded(outliers.fraction), outlier_width=rounded(outliers.width)
            )
        result = _search(_Journal(weighted, checkpoints, f"steps-{number}"), stated, options, start=model)
    return result, {}


class _Journal:
    """Evaluates the evidence, and keeps each result. A resumed search retraces its steps from them."""

    def __init__(self, catalog: Catalog, checkpoints: Checkpoints, name: str) -> None:
        self.catalog, self.checkpoints, self.name = catalog, checkpoints, name
        self.entries = checkpoints.load(name) or {}
        if self.entries:
            log.info("Resuming: %s of the fit are saved.", progress.counted(len(self.entries), "step"))

    def evidence(
        self, chosen: Sequence[blocks.Block], model: GaussianModel, nudged: Sequence[GaussianModel]
    ) -> Array:
        key = fingerprint(len(chosen), repr(model), len(nudged))
        if key not in self.entries:
            self.entries[key] = evidence(self.catalog, chosen, self.checkpoints.team, model, nudged)
            self.checkpoints.offer(self.name, lambda: self.entries)
        return self.entries[key]


def _search(
    journal: _Journal, given: GaussianOptions, options: FitOptions, start: GaussianModel | None = None
) -> FitResult:
    """Scout on a few blocks, from several λ or a `start`'s, then climb the best hill on all of them."""
    catalog, team = journal.catalog, journal.checkpoints.team
    scouting = partial(journal.evidence, team.on_root(lambda: blocks.local(catalog.xyz, blocks.SCOUTING)))
    chosen = team.on_root(lambda: blocks.choose(catalog.xyz, options.fit_blocks))
    space, starts = Space.around(catalog, given, fit_alpha=options.fit_alpha), []
    known = given.scale_length or (start and start.prior.scale_length)
    for length in [known] if known else np.median(catalog.distance) * np.array(_STARTS):
        rung = Space.around(catalog, replace(given, scale_length=length), fit_alpha=False)
        starts.append(maximise(scouting, rung, rung.start, steps=4, enough=1.0))
    optimum = max(starts, key=lambda found: found.log_evidence)
    optimum = maximise(scouting, space, optimum.point, steps=6, enough=0.1)
    optimum = maximise(partial(journal.evidence, chosen), space, optimum.point, steps=_STEPS, enough=0.02)
    if not math.isfinite(optimum.log_evidence):
        raise DustError(
            "the fit found no model whose K is positive definite: the errors are tiny beside the prior's "
            "variance. Check their units and any fixed value, or leave --scatter open."
        )
    values = {
        name: rounded(value) if getattr(given, name) is None else getattr(given, name)
        for name, value in space.values(optimum.point).items()
    }
    values["distance_errors"] = given.distance_errors
    if given.robust:
        values |= {name: getattr(given, name) for name in ("noise", "outlier_fraction", "outlier_width")}
    method = blocks.describe(chosen, len(catalog))
    terms, inflation_errors = space.fitted_terms(optimum)
    if not given.open_terms[:2].any():
        terms = terms.with_covariance(given.terms().covariance)
    stated, errors = stated_terms(terms, given, inflation_errors)
    log_evidence = optimum.log_evidence + space.precision @ optimum.point**2 / 2
    result = FitResult(
        values | stated, space.errors(optimum) | errors, log_evidence, method, _warnings(space, optimum)
    )
    return team.allgather(result)[0]


def _warnings(space: Space, optimum: Optimum) -> list[str]:
    values, errors = space.values(optimum.point), space.errors(optimum)
    warnings = []
    if not optimum.reached:
        warnings.append(
            f"the fit had not converged after {_STEPS} steps. Check the model with 'dustmpi validate', or "
            "fix one of its parameters, such as --scale-length."
        )
    for axis in space.free[space.free < len(NAMES)]:
        name, cure = NAMES[axis], f"Consider fixing it with {flag(NAMES[axis])}."
        if name not in errors and values[name] != 0:  # 0 is a fine answer for μ and the scatter
            end = "lower" if optimum.point[axis] < space.upper[axis] else "upper"
            value = f"{values[name]:.3g}{UNITS[name]}"
            warnings.append(f"{SYMBOLS[name]} ended at its {end} bound, {value}. {cure}")
        elif axis in (SCALE_LENGTH, VARIANCE) and errors[name] > 0.7 * values[name]:
            warnings.append(f"the data leave {SYMBOLS[name]} uncertain by over a factor of 2. {cure}")
    return warnings


def start(new_task: Callable[[], FitTask], model: GaussianModel) -> Start:
    """A linear problem needs none."""
    return {}
