"""Fit the model to a catalogue by maximising the evidence."""

import json
import logging
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dustmpi.catalog import Catalog
from dustmpi.errors import DustError
from dustmpi.inference import blocks
from dustmpi.inference.calling import called_with
from dustmpi.inference.evidence import evidence
from dustmpi.inference.search import NAMES, SCALE_LENGTH, VARIANCE, Optimum, Space, maximise
from dustmpi.model.observations import Model
from dustmpi.model.options import ModelOptions
from dustmpi.model.prior import Prior
from dustmpi.options import Options, flag, option
from dustmpi.run.record import describe_request, fingerprint
from dustmpi.runtime import progress
from dustmpi.runtime.checkpoints import Checkpoints
from dustmpi.runtime.files import atomic
from dustmpi.units import Array

log = logging.getLogger(__name__)

_FEWEST_STARS = 10
_SCOUTING_BLOCKS = 12
_STARTS = 1 / 64, 1 / 16, 1 / 4, 1, 4  # of λ, in median distances: the evidence can have several maxima
_STEPS = 40
_DIGITS = 4  # kept of each value, so that rounding errors, which differ with the threads, never reach the map
_SYMBOLS = dict(zip(NAMES, ("λ", "θ", "α", "μ", "scatter"), strict=True))
_UNITS = dict(zip(NAMES, (" pc", " pc⁻²", "", " pc⁻¹", " mag"), strict=True))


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


@dataclass(frozen=True)
class Fit:
    """A fitted model. `solve(catalog, **fit.options)` makes the map with it."""

    options: dict[str, Any]  # every field of `ModelOptions`
    errors: dict[str, float]  # 1 σ, of each that was fitted and is not at a bound
    log_evidence: float  # of the stars that `method` names
    method: str
    warnings: list[str]

    @property
    def model(self) -> Model:
        return ModelOptions(**self.options).model()

    @property
    def prior(self) -> Prior:
        return self.model.prior

    def __str__(self) -> str:
        return ", ".join(
            f"{_SYMBOLS[name]} = {self.options[name]:.4g}{self._margin(name)}{_UNITS[name]}" for name in NAMES
        )

    def to_toml(self) -> str:
        """The text of a file for --config."""
        lines = [f"# Fitted by dustmpi: {self.method}; ln evidence {self.log_evidence:.2f}"]
        lines += [f"# warning: {warning}" for warning in self.warnings]
        for name in NAMES:
            remark = f"{self._margin(name)}{_UNITS[name]}"
            lines.append(f"{name} = {self.options[name]!r}{remark and '  #'}{remark}")
        return "\n".join([*lines, f"distance_errors = {json.dumps(self.options['distance_errors'])}\n"])

    def write(self, path: str | Path, *, overwrite: bool = False) -> None:
        with atomic(Path(path), overwrite=overwrite) as temporary:
            temporary.write_text(self.to_toml(), encoding="utf-8")

    def _margin(self, name: str) -> str:
        return f" ± {float(f'{self.errors[name]:.2g}'):g}" if name in self.errors else ""


def fit(catalog: Catalog, *, comm: Any = None, **options: Any) -> Fit:
    """Fit whichever of λ, θ, μ and the scatter the `options`, the flags of `dustmpi fit`, leave open.

    Given an mpi4py `comm`, every rank of it must make the same call.
    """
    with called_with(catalog, options, (ModelOptions, FitOptions), comm) as (checkpoints, _):
        return fit_model(catalog, ModelOptions.pick(options), FitOptions.pick(options), checkpoints)


def fit_model(catalog: Catalog, given: ModelOptions, options: FitOptions, checkpoints: Checkpoints) -> Fit:
    """Fit, or resume a fit, and report it. Collective over the team of `checkpoints`."""
    if options.fit_alpha and given.alpha is not None:
        raise DustError("--alpha fixes α, and --fit-alpha fits it. Keep one.")
    if len(catalog) < _FEWEST_STARS:
        raise DustError(
            f"a fit needs at least {_FEWEST_STARS} stars, and the catalogue has {len(catalog)}. "
            "Give 'dustmpi solve' both --scale-length and --variance."
        )
    if given.distance_errors is None:
        given = replace(given, distance_errors=catalog.distance_error is not None)
    name = f"fit-{fingerprint(describe_request(catalog, None, given, options))}"
    if saved := checkpoints.load(name):
        log.info("Resuming: the fit is done.")
        result = Fit(**json.loads(str(saved["fit"])))
    else:
        log.info("Fitting the model to %s.", progress.counted(len(catalog), "star"))
        with progress.stage("fit"):
            result = _search(catalog, given, options, _Journal(catalog, checkpoints, f"{name}-steps"))
        checkpoints.save(name, {"fit": json.dumps(asdict(result))})
    log.info("Fit:    %s\n        (%s; ln evidence %.2f)", result, result.method, result.log_evidence)
    for warning in result.warnings:
        log.warning("%s", warning)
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


def _search(catalog: Catalog, given: ModelOptions, options: FitOptions, journal: _Journal) -> Fit:
    """Scout on a few blocks, from several λ, and then climb the best hill on the evidence proper."""
    team = journal.checkpoints.team
    scouting = partial(journal.evidence, team.on_root(lambda: blocks.local(catalog.xyz, _SCOUTING_BLOCKS)))
    chosen = team.on_root(lambda: blocks.choose(catalog.xyz, options.fit_blocks))
    space, starts = Space.around(catalog, given, fit_alpha=options.fit_alpha), []
    for length in (
        [given.scale_length] if given.scale_length else np.median(catalog.distance) * np.array(_STARTS)
    ):
        rung = Space.around(catalog, replace(given, scale_length=length), fit_alpha=False)
        starts.append(maximise(scouting, rung, rung.start, steps=4, enough=1.0))
    optimum = max(starts, key=lambda start: start.log_evidence)
    optimum = maximise(scouting, space, optimum.point, steps=6, enough=0.1)
    optimum = maximise(partial(journal.evidence, chosen), space, optimum.point, steps=_STEPS, enough=0.02)
    if not math.isfinite(optimum.log_evidence):
        raise DustError(
            "the fit found no model whose K is positive definite: the errors are tiny beside the prior's "
            "variance. Check their units and any fixed value, or leave --scatter open."
        )
    values = {
        name: float(f"{value:.{_DIGITS}g}") if getattr(given, name) is None else getattr(given, name)
        for name, value in space.values(optimum.point).items()
    }
    values["distance_errors"] = given.distance_errors
    method = blocks.describe(chosen, len(catalog))
    result = Fit(values, space.errors(optimum), optimum.log_evidence, method, _warnings(space, optimum))
    return team.allgather(result)[0]


def _warnings(space: Space, optimum: Optimum) -> list[str]:
    values, errors = space.values(optimum.point), space.errors(optimum)
    warnings = [] if optimum.reached else [f"the fit had not converged after {_STEPS} steps."]
    for axis in space.free:
        name, cure = NAMES[axis], f"Consider fixing it with {flag(NAMES[axis])}."
        if name not in errors and values[name] != 0:  # 0 is a fine answer for μ and the scatter
            end = "lower" if optimum.point[axis] < space.upper[axis] else "upper"
            value = f"{values[name]:.3g}{_UNITS[name]}"
            warnings.append(f"{_SYMBOLS[name]} ended at its {end} bound, {value}. {cure}")
        elif axis in (SCALE_LENGTH, VARIANCE) and errors[name] > 0.7 * values[name]:
            warnings.append(f"the data leave {_SYMBOLS[name]} uncertain by over a factor of 2. {cure}")
    return warnings
