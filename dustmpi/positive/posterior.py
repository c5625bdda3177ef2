"""The posterior of one subdomain under the positive model: the stages of its solve, and their checkpoints."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from dustmpi.model import LeftOut, Measurements
from dustmpi.planning import Layout
from dustmpi.positive import linearised
from dustmpi.positive.gauss_newton import GaussNewton
from dustmpi.positive.linearised import BLOCK, ERROR_BLOCKS, OWN_SEED, LinearisedSystem
from dustmpi.positive.planning import PositiveJob
from dustmpi.positive.prediction import Predictor, Samples
from dustmpi.positive.samples import corrected_weights
from dustmpi.positive.variance import VarianceEstimator
from dustmpi.positive.zero_point import zero_point
from dustmpi.run.subdomain import Fields, Posterior
from dustmpi.runtime import OWN_ROWS, Checkpoints, Shared, progress
from dustmpi.units import Array

log = logging.getLogger(__name__)

# Stop updating v when that moves ln d by under this many σ. Other samples alone would move it half as far.
_SETTLED = 0.2
_MOST_VARIANCE_ROUNDS = 5
_COUNTERS = "stages", "iterations", "error"  # in a checkpoint, beside the state


@contextmanager
def solve(
    job: PositiveJob, stars: Shared[Measurements], layout: Layout, checkpoints: Checkpoints
) -> Iterator[Posterior]:
    plan = job.plan
    with LinearisedSystem(job.model.prior, stars, plan.spacing, plan.workload.max_iterations) as system:
        yield PositivePosterior(job, system, checkpoints)


class PositivePosterior(Posterior):
    def __init__(self, job: PositiveJob, system: LinearisedSystem, checkpoints: Checkpoints) -> None:
        self._job = job
        self._system = system
        self._checkpoints = checkpoints
        self._solver = solver = GaussNewton(job.model, system)
        self._variance = VarianceEstimator(solver)
        self._error = np.inf  # σ rms, that the steps left
        system.set_prior(job.model.prior.log_variances)
        self._run_stages()

        state, seed, workload = solver.state, job.contents.seed, job.plan.workload
        self.outlier_probability = state.outlier_probability if job.model.outliers.fraction else None
        by_block = np.swapaxes(state.sample_weights, 0, 1)
        errors = Samples(OWN_SEED, [state.sampled_density * system.spread(block) for block in by_block])
        blocks = range(-(-workload.samples // BLOCK))
        with progress.stage("samples", len(blocks)):
            samples = Samples(
                seed, [system.node_weights(self._sample_weights(seed, block)) for block in blocks]
            )
        self._predictor = Predictor(solver, errors, samples, workload)

    def fields(self, xyz: Array, *, integrated: bool, samples: bool = True) -> Fields:
        return self._predictor.fields(xyz, samples=samples)

    def own_stars(self) -> Measurements:
        return self._solver.stars

    def left_out(self) -> LeftOut:
        return self._solver.left_out()

    def facts(self) -> dict[str, Any]:
        self._linearise_afresh()
        mean, error = zero_point(self._system, self._solver.state.weights)
        return {
            "stars": len(self._system.stars),
            "residual_zero_point": mean,
            "residual_zero_point_error": error,
            "iterations": self._system.iterations,
            "mean_error": self._error,
            "std_method": f"the spread of {ERROR_BLOCKS * BLOCK} samples of the linearised posterior",
        }

    def _run_stages(self) -> None:
        solver, system = self._solver, self._system
        stages, done = [self._begin, self._settle_variance, self._converge], 0
        if (saved := self._checkpoints.load("positive")) is not None:
            done, system.iterations, self._error = (saved[key].item() for key in _COUNTERS)
            solver.state.take_from(saved, system)
            log.info("  resuming after %d of the %d stages of a positive solve", done, len(stages))
            solver.linearise()
        with progress.stage("solve", len(stages) - done):
            for number in range(done, len(stages)):
                stages[number]()
                counters = dict(zip(_COUNTERS, (number + 1, system.iterations, self._error), strict=True))
                self._checkpoints.save("positive", solver.state.saved(system) | counters)
                progress.advance(1)

    def _begin(self) -> None:
        """From the prior, or from where a fit left off."""
        solver, start = self._solver, self._job.start
        new_stars, other_stars = solver.state.take_from(start, self._system) if start else (True, False)
        if new_stars:
            solver.advance(3, solver.temper())
        elif other_stars:
            solver.advance(2)
        else:
            return
        self._variance.update(1, linearised.ROUGH_MISFIT)

    def _settle_variance(self) -> None:
        for _ in range(_MOST_VARIANCE_ROUNDS):
            self._solver.advance(2)
            if self._variance.update(ERROR_BLOCKS, linearised.FINE_MISFIT) < _SETTLED:
                break

    def _converge(self) -> None:
        self._error = self._solver.converge(self._job.plan.workload.tolerance)

    def _sample_weights(self, seed: int, block: int) -> Array:
        name = f"samples-{block}"
        if (saved := self._checkpoints.load(name, len(self._solver.stars))) is None:
            self._linearise_afresh()
            saved = {OWN_ROWS: corrected_weights(self._system, self._solver.state, seed, block)}
            self._checkpoints.save(name, saved)
        progress.advance(1)
        return saved[OWN_ROWS]

    def _linearise_afresh(self) -> None:
        self._system.forget_preconditioner()
        self._solver.linearise()
