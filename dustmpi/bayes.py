"""The paper's table of Bayes factors over a grid of λ and θ, in closed form."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dustmpi.calling import called_with
from dustmpi.catalog.stars import AnyCatalog
from dustmpi.catalog_terms import with_terms
from dustmpi.errors import DustError
from dustmpi.gaussian import blocks
from dustmpi.gaussian.evidence import evidence
from dustmpi.gaussian.model import model_of
from dustmpi.models import FitOptions, ModelOptions
from dustmpi.options import Options, length_option, option
from dustmpi.planning.survey import MOST_SURVEYED
from dustmpi.runtime import progress
from dustmpi.units import Array


@dataclass(frozen=True, kw_only=True)
class BayesOptions(Options):
    scale_lengths: tuple[float, ...] = length_option(
        "the table's λ (default: 500 1000 2000 3000)", (500, 1000, 2000, 3000)
    )
    variances: tuple[float, ...] = option(
        (1e-8, 1e-7, 1e-6, 1e-5), "the table's θ (default: 1e-8 1e-7 1e-6 1e-5)", metavar="THETA", above=0
    )
    reference: tuple[float, float] | None = option(
        None, "the λ and θ to compare with (default: the table's best)", metavar=("PC", "THETA"), above=0
    )


@dataclass(frozen=True)
class BayesFactors:
    scale_lengths: tuple[float, ...]
    variances: tuple[float, ...]
    reference: tuple[float, float]
    log10: Array  #: [λ, θ]: of the evidence over the reference's
    method: str

    @property
    def title(self) -> str:
        return f"log10 Bayes factor against λ = {self.reference[0]:g} pc, θ = {self.reference[1]:g}"

    def __str__(self) -> str:
        lines = [
            f"{self.title} ({self.method})",
            "λ (pc) \\ θ" + "".join(f"{each:>12g}" for each in self.variances),
        ]
        for length, row in zip(self.scale_lengths, self.log10, strict=True):
            lines.append(f"{length:>10g}" + "".join(f"{factor:>12.1f}" for factor in row))
        return "\n".join(lines)


def bayes_factors(catalog: AnyCatalog, *, comm: Any = None, **options: Any) -> BayesFactors:
    """Compare pairs of λ and θ under the paper's model, with whatever else the `options` add to it.

    They are the flags of `dustmpi fit`. Given an mpi4py `comm`, every rank of it must make the same call.
    """
    with called_with(catalog, options, (ModelOptions, FitOptions, BayesOptions), comm) as (stars, modelling):
        given, grid, team = with_terms(modelling.given, stars), BayesOptions.pick(options), stars.team
        if given.robust or given.positive:
            raise DustError(
                "Bayes factors are those of the Gaussian model with Gaussian noise. "
                "To judge --positive or --noise robust, use 'dustmpi validate'."
            )
        if given.open_terms.any() or given.terms().has_floor:
            raise DustError(
                "Bayes factors fit no systematics and allow no floor. Fix them, as with --offsets."
            )
        sample = stars.sample(MOST_SURVEYED)
        chosen = team.on_root(lambda: blocks.choose(sample.xyz, modelling.fitting.fit_blocks))
        pairs = [(length, variance) for length in grid.scale_lengths for variance in grid.variances]
        found = dict.fromkeys([*pairs, *filter(None, [grid.reference])], 0.0)
        with progress.stage("Bayes factors", len(found)):
            for length, variance in found:
                model = model_of(replace(given, scale_length=length, variance=variance))
                found[length, variance] = evidence(sample, chosen, team, model)[0, 0] / math.log(10)
                progress.advance(1)
                modelling.checkpoints.offer()
    reference = grid.reference or max(pairs, key=found.__getitem__)
    if not math.isfinite(found[reference]):
        raise DustError("K is not positive definite at the reference λ and θ. Lower θ, or add a --scatter.")
    table = np.reshape([found[pair] - found[reference] for pair in pairs], (len(grid.scale_lengths), -1))
    return BayesFactors(
        grid.scale_lengths, grid.variances, reference, table, blocks.describe(chosen, len(catalog))
    )
