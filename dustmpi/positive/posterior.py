"""The posterior of one subdomain under the positive model: its last stage, and the checkpoints of that."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from dustmpi.domain.core import BLEND
from dustmpi.domain.regions import Selection
from dustmpi.domain.targets import Levels, Target
from dustmpi.lattice.keys import indices_of
from dustmpi.maps.node_fields import Fields
from dustmpi.model import LeftOut, Measurements
from dustmpi.planning.schedule import Assignment
from dustmpi.positive import gauss_newton
from dustmpi.positive.last_stage import error_records, settle
from dustmpi.positive.linearised import BLOCK, ERROR_BLOCKS
from dustmpi.positive.planning import PositiveJob
from dustmpi.positive.prediction import Predictor, Solution
from dustmpi.positive.samples import corrected_weights
from dustmpi.positive.stage import Stage
from dustmpi.positive.state import NODES, node_records, on_nodes
from dustmpi.run.subdomain import Posterior
from dustmpi.runtime import OWN_ROWS, Checkpoints, Shared, progress
from dustmpi.units import Array

log = logging.getLogger(__name__)


@contextmanager
def solve(
    job: PositiveJob, stars: Shared[Measurements], assignment: Assignment, checkpoints: Checkpoints
) -> Iterator[Posterior]:
    yield PositivePosterior(job, stars, assignment.subdomain, checkpoints)


class PositivePosterior(Posterior):
    def __init__(
        self, job: PositiveJob, stars: Shared[Measurements], subdomain: int, checkpoints: Checkpoints
    ) -> None:
        plan, prior, core = job.plan, job.model.lattice_prior, job.plan.subdomains[subdomain].core
        self._checkpoints = checkpoints
        saved = checkpoints.load("positive")
        with plan.padded(subdomain).stage(
            job.model, stars, job.start, plan.threshold, plan.workload.max_iterations, saved
        ) as stage:
            solution = self._solution(stage, saved, job)
            self._stars, self._left_out = stage.stars.own, gauss_newton.left_out(stage)
            if job.model.outliers.fraction:
                self.outlier_probability = stage.verdicts.outlier_probability
            solved, owners = stage.lattice, stage.owners
        del stage  # whose matrices make room for the predictions

        with progress.stage("predict"):
            near = []
            for level in plan.lattice.levels:
                keys = level.keys[stars.team.local_slice(len(level))]
                gap = core.distance_to(indices_of(keys) * level.spacing)
                near.append(keys[gap <= BLEND * job.support + 2 * level.spacing])
            lattice = solved.with_nodes(near, owners)
            self._predictor = Predictor(prior, lattice, solution, stars, std=plan.workload.std)

    def fields(self, xyz: Array, *, integrated: bool, samples: bool = True) -> Fields:
        return self._predictor.fields(xyz, samples=samples)

    def fields_of(self, target: Target, indices: Selection, counts: Array, *, integrated: bool) -> Fields:
        if not isinstance(target, Levels):
            return super().fields_of(target, indices, counts, integrated=integrated)
        serials = indices[0][counts]
        return self._predictor.at_nodes(target.lattice.level[serials], target.lattice.keys[serials])

    def own_stars(self) -> Measurements:
        return self._stars

    def left_out(self) -> LeftOut:
        return self._left_out

    def facts(self) -> dict[str, Any]:
        return self._facts

    def _solution(self, stage: Stage, saved: dict[str, Array] | None, job: PositiveJob) -> Solution:
        with progress.stage("solve", 3):
            if saved is None:
                settle(stage, has_start=bool(job.start))
                records = stage.records(**vars(stage.nodes))
                self._checkpoints.save("positive", records | {"iterations": stage.system.iterations})
            else:
                log.info("  resuming a positive solve, whose variance has settled")
                stage.system.iterations, found = (
                    int(saved["iterations"]),
                    on_nodes(saved[NODES], stage.lattice)[0],
                )
                vars(stage.nodes).update({name: found[name].copy() for name in vars(stage.nodes)})
            progress.advance(2)
            self._checkpoints.offer()
            error = gauss_newton.converge(stage, job.plan.workload.tolerance)
        errors = error_records(stage)
        blocks = range(-(-job.contents.samples // BLOCK))
        with progress.stage("samples", len(blocks)):
            samples = [self._samples(stage, job.contents.seed, block) for block in blocks]
        self._facts = {
            "stars": len(stage.stars),
            "iterations": stage.system.iterations,
            "mean_error": error,
            "std_method": f"the spread of {ERROR_BLOCKS * BLOCK} samples of the linearised posterior",
        }
        nodes = node_records(stage.lattice, **vars(stage.nodes))
        return Solution(nodes, errors, samples, job.contents.seed, job.contents.samples)

    def _samples(self, stage: Stage, seed: int, block: int) -> Array:
        if (saved := self._checkpoints.load(name := f"samples-{block}")) is None:
            saved = {OWN_ROWS: node_records(stage.lattice, weights=corrected_weights(stage, seed, block))}
            self._checkpoints.save(name, saved)
        progress.advance(1)
        self._checkpoints.offer()
        return saved[OWN_ROWS]
