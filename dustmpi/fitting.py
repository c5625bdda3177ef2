"""Fit the model to a catalogue by maximising the evidence."""

import json
import logging
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np

from dustmpi.catalog import Catalog
from dustmpi.catalog.stars import AnyCatalog
from dustmpi.errors import DustError
from dustmpi.gaussian import blocks
from dustmpi.gaussian.evidence import evidence
from dustmpi.gaussian.robust_fit import weigh_outliers
from dustmpi.gaussian.search import NAMES, SCALE_LENGTH, VARIANCE, Optimum, Space, maximise
from dustmpi.inference.calling import called_with
from dustmpi.inference.result import SYMBOLS, UNITS, Fit, PositiveFit, rounded
from dustmpi.model.observations import Model
from dustmpi.model.options import ModelOptions
from dustmpi.model.outliers import MOST_OUTLIERS
from dustmpi.options import Options, flag, option
from dustmpi.planning.options import Method
from dustmpi.positive.fitting import fit_positive
from dustmpi.positive.spacing import LatticeChoice
from dustmpi.positive.state import Start
from dustmpi.run.record import describe_request, fingerprint
from dustmpi.runtime import progress
from dustmpi.runtime.checkpoints import Checkpoints
from dustmpi.runtime.machine import Machine
from dustmpi.runtime.ranks import ALONE
from dustmpi.runtime.shared import Shared
from dustmpi.units import Array

log = logging.getLogger(__name__)

_FEWEST_STARS = 10
_MOST_STARS = 500_000  # of a larger catalogue, the fit sees a sample
_SCOUTING_BLOCKS = 12
_STARTS = 1 / 64, 1 / 16, 1 / 4, 1, 4  # of λ, in median distances: the evidence can have several maxima
_STEPS = 40
_ROBUST_ROUNDS = 2  # gross outliers inflate the first scatter, which hides lesser ones


@dataclass(frozen=True, kw_only=True)
class FitOptions(Options):
    """How the model is fitted."""

    fit_alpha: bool = option(False, "also fit α, between 0.2 and 1.9")
    fit_blocks: int = option(
        96,
        f"beyond {blocks.MOST_EXACT:,} stars, fit on at most this many blocks of about 128 stars",
        metavar="N",
        at_least=2 * _SCOUTING_BLOCKS,
    )


@dataclass(frozen=True, kw_only=True)
class LatticeOptions(Options):
    """What a fit of the positive model shares with its solve."""

    cell_size: float | None = option(
        None,
        "with --positive: the spacing of the nodes (default: from where the stars are)",
        metavar="PC",
        above=0,
        unit="pc",
    )


def fit(catalog: Catalog, *, comm: Any = None, **options: Any) -> Fit:
    """Fit whichever of the model's parameters the `options`, the flags of `dustmpi fit`, leave open.

    Given an mpi4py `comm`, every rank of it must make the same call.
    """
    with called_with(catalog, options, (ModelOptions, FitOptions, LatticeOptions), comm) as (
        checkpoints,
        machine,
    ):
        given, method = ModelOptions.pick(options), Method.pick(options)
        result, _ = fit_model(catalog, given, FitOptions.pick(options), checkpoints, method, machine)
    log_warnings(result.warnings)
    return result


def log_warnings(warnings: Sequence[str]) -> None:
    for warning in warnings:
        log.warning("%s", warning)


def fit_model(
    stars: AnyCatalog,
    given: ModelOptions,
    options: FitOptions,
    checkpoints: Checkpoints,
    method: Method,
    machine: Machine,
) -> tuple[Fit, Start | None]:
    """Fit, or resume a fit, and report all but its warnings. Collective over the team of `checkpoints`.

    The fit of a positive model has also come most of the way to the map, and gives that as a start.
    """
    if options.fit_alpha and (given.alpha is not None or given.positive):
        raise DustError(
            f"{'--positive' if given.positive else '--alpha'} fixes α, and --fit-alpha fits it. Keep one."
        )
    stars = Shared.of(stars, ALONE)
    catalog = stars.sample(_MOST_STARS)
    if len(catalog) < _FEWEST_STARS and not given.log_variances:
        needed = "--scales and --log-variances" if given.positive else "--scale-length and --variance"
        raise DustError(
            f"a fit needs at least {_FEWEST_STARS} stars, and the catalogue has {len(catalog)}. "
            f"Give 'dustmpi solve' both {needed}."
        )
    given = given.with_distance_errors_if(catalog.distance_error is not None)
    lattice = LatticeOptions(cell_size=method.cell_size if given.positive else None)
    name = f"fit-{fingerprint(describe_request(catalog, None, given, options, lattice))}"
    start = None
    if saved := checkpoints.load(name):
        log.info("Resuming: the fit is done.")
        result = (PositiveFit if given.positive else Fit)(**json.loads(str(saved.pop("fit"))))
        start = Start(**cast(dict[str, Any], saved)) if saved else None
    else:
        some = f"a sample of {len(catalog):,} of " * (len(catalog) < len(stars))
        log.info("Fitting the model to %s%s.", some, progress.counted(len(stars), "star"))
        with progress.stage("fit"):
            if given.positive:
                lattices = LatticeChoice(catalog.xyz, len(stars))
                result, start = fit_positive(
                    catalog, lattices, given, method, checkpoints, f"{name}-steps", machine.memory
                )
            else:
                result = _fit_gaussian(catalog, given, options, checkpoints, f"{name}-steps")
        result = _with_all_warnings(result, given)
        checkpoints.save(name, {"fit": json.dumps(asdict(result)), **(asdict(start) if start else {})})
    log.info("Fit:    %s\n        (%s)", result, result.provenance)
    return result, start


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


def _fit_gaussian(
    catalog: Catalog, given: ModelOptions, options: FitOptions, checkpoints: Checkpoints, name: str
) -> Fit:
    """With robust noise, the fit is repeated with the outliers that it has found weighted down."""
    result = _search(catalog, given, options, _Journal(catalog, checkpoints, name))
    for number in range(_ROBUST_ROUNDS * given.robust):
        model = ModelOptions(**result.options).gaussian_model()
        outliers, weighted = weigh_outliers(catalog, model, given, checkpoints.team)
        stated = replace(
            given, outlier_fraction=rounded(outliers.fraction), outlier_width=rounded(outliers.width)
        )
        journal = _Journal(weighted, checkpoints, f"{name}-{number}")
        result = _search(weighted, stated, options, journal, start=model)
    return result


class _Journal:
    """Evaluates the evidence, and keeps each result. A resumed search retraces its steps from them."""

    def __init__(self, catalog: Catalog, checkpoints: Checkpoints, name: str) -> None:
        self.catalog, self.checkpoints, self.name = catalog, checkpoints, name
        self.entries = checkpoints.load(name) or {}
        if self.entries:
            log.info("Resuming: %s of the fit are saved.", progress.counted(len(self.entries), "step"))

    def evidence(self, chosen: Sequence[blocks.Block], model: Model, nudged: Sequence[Model]) -> Array:
        key = fingerprint(len(chosen), repr(model), len(nudged))
        if key not in self.entries:
            self.entries[key] = evidence(self.catalog, chosen, self.checkpoints.team, model, nudged)
            self.checkpoints.offer(self.name, lambda: self.entries)
        return self.entries[key]


def _search(
    catalog: Catalog, given: ModelOptions, options: FitOptions, journal: _Journal, start: Model | None = None
) -> Fit:
    """Scout on a few blocks, from several λ or a `start`'s, then climb the best hill on all of them."""
    team = journal.checkpoints.team
    scouting = partial(journal.evidence, team.on_root(lambda: blocks.local(catalog.xyz, _SCOUTING_BLOCKS)))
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
    result = Fit(values, space.errors(optimum), optimum.log_evidence, method, _warnings(space, optimum))
    return team.allgather(result)[0]


def _warnings(space: Space, optimum: Optimum) -> list[str]:
    values, errors = space.values(optimum.point), space.errors(optimum)
    warnings = []
    if not optimum.reached:
        warnings.append(
            f"the fit had not converged after {_STEPS} steps. Check the model with 'dustmpi validate', or "
            "fix one of its parameters, such as --scale-length."
        )
    for axis in space.free:
        name, cure = NAMES[axis], f"Consider fixing it with {flag(NAMES[axis])}."
        if name not in errors and values[name] != 0:  # 0 is a fine answer for μ and the scatter
            end = "lower" if optimum.point[axis] < space.upper[axis] else "upper"
            value = f"{values[name]:.3g}{UNITS[name]}"
            warnings.append(f"{SYMBOLS[name]} ended at its {end} bound, {value}. {cure}")
        elif axis in (SCALE_LENGTH, VARIANCE) and errors[name] > 0.7 * values[name]:
            warnings.append(f"the data leave {SYMBOLS[name]} uncertain by over a factor of 2. {cure}")
    return warnings
