"""The stages before the last: each refines the lattices, starts from the last map, and improves the model.

They take in all the stars, on lattices with about a quarter of the last stage's nodes. So they settle the
long scales once for the whole volume, and show where the finest nodes belong.
"""

import json
import logging
import math
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from dustmpi.inference.result import FitTask
from dustmpi.linalg.sorting import sort_stars
from dustmpi.model import LognormalPrior, Measurements
from dustmpi.model.outliers import Outliers
from dustmpi.model.systematics import Systematics
from dustmpi.positive import gauss_newton, refinement
from dustmpi.positive.cost import affordable_splits
from dustmpi.positive.evidence import EvidenceSearch, finer_variance
from dustmpi.positive.merging import most_lost
from dustmpi.positive.model import PositiveModel
from dustmpi.positive.stage import Stage
from dustmpi.positive.state import NODES, STARS, THRESHOLD, level_of
from dustmpi.positive.systematics import SystematicsSearch
from dustmpi.positive.variance import VarianceEstimator
from dustmpi.runtime import Shared, Team, progress
from dustmpi.units import Array

log = logging.getLogger(__name__)

MOST_STAGES = 12
_SHARE, _CHEAP_SPLITS = 0.25, 2000  # A stage makes that share of the last one's splits, or up to so many.
_STARS_PER_THRESHOLD = 10_000  # where every touched node exists, and the threshold only merges stars
_LEAST_SHARE = 0.05  # of the splits, for which a level is added
# But not once the stars are too few for the splits, since it would take each one's own error for a cloud.
_STARS_PER_SPLIT, _FEW_SPLITS = 4, 500
# Stars that agree are behind a cloud that a finer level may yet make. But common outliers agree by chance.
_RARE_OUTLIERS = 0.1
_GROWTH = 1.25  # of the splits in a stage, below which the lattices have settled


@dataclass
class Stages:
    """Where they have come to."""

    model: PositiveModel
    search: EvidenceSearch
    records: dict[str, Array] = field(default_factory=dict)
    count: int = 0
    splits: int = 0  # that the last stage would make, if it were next
    settled: bool = False
    of_terms: tuple[list[list[float]], float] | None = None  # `SystematicsSearch.outcome`, if there is one

    def run(self, task: FitTask, name: str) -> None:
        """Go on from the checkpoint of this `name`, which follows each stage. Collective."""
        if (saved := task.checkpoints.load(name)) is not None:
            self._restore(saved)
            log.info("Resuming after %s.", progress.counted(self.count, "stage"))
        if self.settled or self.count >= MOST_STAGES:
            return
        with progress.stage("sort stars"):
            stars = self.model.measurements(task.stars)
            stars = sort_stars(self.model.sorting_kernel(stars), stars)
        while not self.settled and self.count < MOST_STAGES:
            self._advance(stars, task)
            task.checkpoints.save(name, self.records | {"stages": json.dumps(self._plain_values())})
            task.checkpoints.offer()

    def _advance(self, stars: Shared[Measurements], task: FitTask) -> None:
        given, team, (wanted, threshold) = self.search.given, stars.team, self._next_nodes(stars, task)
        lost = most_lost(len(stars), threshold)
        with Stage(self.model, stars, wanted, self.records, lambda _: lost, task.max_iterations) as stage:
            terms = SystematicsSearch(stage, given.open_terms[:2]) if given.open_terms[:2].any() else None
            if not self.records:
                gauss_newton.temper(stage, given, terms)
            is_trusting = not self.records or self.model.outliers.fraction <= _RARE_OUTLIERS
            advance = partial(gauss_newton.advance, stage, trust_neighbours=is_trusting, terms=terms)
            advance(1 if self.records else 2)
            VarianceEstimator(stage).update(blocks=1)
            advance(1)
            gauss_newton.refit_outliers(stage, given)
            # One rank's values serve all, since hosts of different kinds might round them differently.
            self.model, is_small = team.allgather(self.search.improved(stage))[0]
            self.of_terms = team.allgather(terms.outcome() if terms else None)[0]
            self.records = stage.records(information=refinement.information(stage))
        self.records[THRESHOLD], self.count = np.array(threshold), self.count + 1
        log.info(
            "  stage %d: %s nodes, down to %g pc; the variances are %s",
            self.count,
            f"{len(stage.lattice):,}",
            stage.lattice.finest,
            ", ".join(f"{variance:.2f}" for variance in self.model.prior.log_variances),
        )
        self.settled = (
            self._deepen(team, len(stars))
            and is_small
            and (self.count > 1 or given.log_variances is not None)
        )

    def _next_nodes(self, stars: Shared[Measurements], task: FitTask) -> tuple[list[Array], float]:
        """Those that the next stage wants, and its threshold."""
        prior, team = self.model.lattice_prior, stars.team
        if prior.cell_size or not self.records:
            level = team.on_root(lambda: refinement.first_level(prior, task.catalog.xyz, len(stars)))
            return refinement.first_nodes(prior, stars.own, level), max(
                1.0, len(stars) / _STARS_PER_THRESHOLD
            )
        most = min(max(_CHEAP_SPLITS, _SHARE * self.splits), affordable_splits(len(stars), task.machine))
        chi2 = refinement.detectability(prior, self.records[NODES])
        threshold = max(1.0, 1 / team.smallest(1 / chi2[chi2 > 0].astype(float), int(most)))
        return refinement.refined(prior, self.records[NODES], threshold), threshold

    def _deepen(self, team: Team, stars: int) -> bool:
        """Add a finer scale, if the stars ask for it. Return whether the lattices have stopped growing."""
        prior, nodes, before = self.model.lattice_prior, self.records[NODES], self.splits
        if prior.cell_size:
            return True
        deeper = self.model if self.search.given.scales else _with_finer_scale(self.model)
        split = refinement.detectability(deeper.lattice_prior, nodes) > 1
        new = team.total(np.count_nonzero(split & (level_of(nodes, prior.spacing) == 0)))
        self.splits = int(team.total(np.count_nonzero(split)))
        has_stars = self.splits - new < max(stars / _STARS_PER_SPLIT, _FEW_SPLITS)
        if deeper is not self.model and has_stars and new > _LEAST_SHARE * self.splits:
            if self.count < MOST_STAGES:
                self.model = deeper
            return False
        return self.splits <= _GROWTH * max(before, 10)

    def _plain_values(self) -> dict[str, Any]:
        search = self.search.log_errors, self.search.last_change
        return {
            "model": asdict(self.model),
            "search": search,
            "progress": (self.count, self.splits, self.settled, self.of_terms),
        }

    def _restore(self, saved: dict[str, Array]) -> None:
        values = json.loads(str(saved["stages"]))
        prior, likelihood = values["model"]["prior"], values["model"]["likelihood"]
        prior |= {name: tuple(prior[name]) for name in ("scales", "log_variances")}
        likelihood["outliers"] = Outliers(**likelihood["outliers"])
        likelihood["systematics"] = Systematics(*map(tuple, likelihood["systematics"].values()))
        self.model = replace(self.model, prior=LognormalPrior(**prior)).with_likelihood(**likelihood)
        self.search.log_errors, self.search.last_change = values["search"]
        self.count, self.splits, self.settled, self.of_terms = values["progress"]
        self.records = {name: saved[name] for name in (NODES, STARS, THRESHOLD)}


def _with_finer_scale(model: PositiveModel) -> PositiveModel:
    """Its variance falls as usual, or as steeply as the last one did. The mean density stays."""
    prior = model.prior
    finest, next_finest = prior.log_variances[:2]
    fall = min(finer_variance(1, 2), finest / next_finest)
    prior = replace(
        prior,
        scales=(prior.scales[0] / 2, *prior.scales),
        log_variances=(fall * finest, *prior.log_variances),
        subgrid_variance=fall * prior.subgrid_variance,
    )
    gained = replace(model, prior=prior).lattice_prior.variance - model.lattice_prior.variance
    return replace(model, prior=replace(prior, median_density=prior.median_density * math.exp(-gained / 2)))
