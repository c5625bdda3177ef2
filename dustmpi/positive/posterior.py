"""The posterior of one subdomain under the positive model: its mean, its errors and its samples."""

import logging
from functools import partial
from typing import Any

import numpy as np

from dustmpi.gaussian.posterior import Fields
from dustmpi.planning.cost import Workload
from dustmpi.positive.gauss_newton import PositiveSolver
from dustmpi.positive.linearised import BLOCK, ERROR_BLOCKS, OWN_SEED, density_of
from dustmpi.positive.prediction import PositivePredictor, Samples
from dustmpi.positive.state import Start, State
from dustmpi.runtime import progress
from dustmpi.runtime.checkpoints import OWN_ROWS, Checkpoints
from dustmpi.units import MAG_PER_ATTENUATION, Array

log = logging.getLogger(__name__)

# The χ² per star that the solve of samples may leave. It gathers in the stars behind clouds, and much more
# of it would make them look like outliers.
SAMPLE_EXCESS = 0.03
FINE_EXCESS = 0.001  # for the samples that give v, which the map keeps
_SETTLED = 0.2  # σ: how little a new v must ask of s. Other samples alone would ask for half of that
_MOST_VARIANCE_ROUNDS = 5
_CORRECTIONS = 4  # of each sample
_CORRECTION_STEP = 0.7
_USUAL_ZERO_POINT = 0.05  # mag rms, in published catalogues
_ZERO_POINT_ERROR = 0.1  # relative, of the solve for its precision
_COUNTERS = "stages", "iterations", "last_step"  # in a checkpoint, beside the state


class PositivePosterior:
    """Collective. Each stage of the solve ends with a checkpoint."""

    def __init__(
        self,
        solver: PositiveSolver,
        workload: Workload,
        seed: int,
        checkpoints: Checkpoints,
        start: Start | None = None,
    ) -> None:
        self._solver = solver
        self._system = system = solver.system
        self._workload = workload
        self._checkpoints = checkpoints
        self._start = start
        self._last_step = np.inf
        system.set_prior(solver.model.prior.log_variances)
        self._run_stages()

        state = solver.state
        by_block = np.swapaxes(state.sample_weights, 0, 1)
        errors = Samples(OWN_SEED, [state.sampled_density * system.spread(block) for block in by_block])
        blocks = range(-(-workload.samples // BLOCK))
        with progress.stage("samples", len(blocks)):
            samples = Samples(seed, [self._saved_sample_weights(seed, block) for block in blocks])
        self._predictor = PositivePredictor(solver, errors, samples, workload)

    def fields(self, xyz: Array, *, samples: bool = True) -> Fields:
        """Those of the map, at (M, 3) positions."""
        return self._predictor.fields(xyz, samples=samples)

    @property
    def outlier_probability(self) -> Array:
        """Of this rank's stars."""
        return self._solver.state.outlier_probability

    def facts(self) -> dict[str, Any]:
        """Plain values for the map's record."""
        zero_point, error = self._zero_point()
        return {
            "residual_zero_point": MAG_PER_ATTENUATION * zero_point,
            "residual_zero_point_error": MAG_PER_ATTENUATION * error,
            "iterations": self._system.iterations,
            "mean_error": self._last_step,
            "std_method": f"the spread of {ERROR_BLOCKS * BLOCK} samples of the linearised posterior",
        }

    def _zero_point(self) -> tuple[float, float]:
        """The mean and error of a constant c in all the attenuations, which the map itself takes to be 0.

        With a prior of the usual size c₀, its precision is p = 1ᵀK⁻¹1 + c₀⁻², and its mean 1ᵀK⁻¹y / p.
        That is rough: the linearised problem lets the dust in front of the nearest stars go below zero.
        """
        system, weights = self._system, self._solver.state.weights
        system.forget_preconditioner()
        self._solver.linearise()
        precision = system.inverse_products(np.ones_like(weights), _ZERO_POINT_ERROR).item()
        precision += (MAG_PER_ATTENUATION / _USUAL_ZERO_POINT) ** 2
        return system.stars.total(weights[:, 0]) / precision, precision**-0.5

    def _run_stages(self) -> None:
        solver, system = self._solver, self._system
        stages = [self._approach, self._estimate_variance, self._converge]
        done = 0
        if (saved := self._checkpoints.load("positive", len(solver.stars))) is not None:
            done, system.iterations, self._last_step = (saved.pop(key).item() for key in _COUNTERS)
            solver.state = State.restored(saved)
            log.info("  resuming after %d of the %d stages of a positive solve", done, len(stages))
            solver.linearise()
        with progress.stage("solve", len(stages) - done):
            for number in range(done, len(stages)):
                stages[number]()
                counters = dict(zip(_COUNTERS, (number + 1, system.iterations, self._last_step), strict=True))
                self._checkpoints.save("positive", solver.state.saved() | counters)
                progress.advance(1)

    def _approach(self) -> None:
        solver, start, system = self._solver, self._start, self._system
        if start is not None:
            start.copy_into(solver.state, system)
            if start.has_just(system):
                return
        if start is None or not start.has_all(system):
            solver.advance(3, solver.approach())
        else:
            solver.advance(2)
        solver.update_variance(1, SAMPLE_EXCESS)

    def _estimate_variance(self) -> None:
        for _ in range(_MOST_VARIANCE_ROUNDS):
            self._solver.advance(2)
            if self._solver.update_variance(ERROR_BLOCKS, FINE_EXCESS) < _SETTLED:
                break

    def _converge(self) -> None:
        self._last_step = self._solver.converge(self._workload.tolerance)

    def _saved_sample_weights(self, seed: int, block: int) -> Array:
        name = f"samples-{block}"
        if (saved := self._checkpoints.load(name, len(self._solver.stars))) is None:
            self._system.forget_preconditioner()
            self._solver.linearise()
            saved = {OWN_ROWS: self._sample_weights(seed, block)}
            self._checkpoints.save(name, saved)
        progress.advance(1)
        return self._system.node_weights(saved[OWN_ROWS])

    def _sample_weights(self, seed: int, block: int) -> Array:
        """The stars' weights for a block of samples of ρ that fit the data.

        A sample of the linearised posterior misses them once it is exponentiated. Further solves with the
        same K take away what it misses by; a sample that a step would make worse takes a shorter one next.
        """
        solver, system, state = self._solver, self._system, self._solver.state
        weights, draws, maps = solver.deviations(seed, block, None, SAMPLE_EXCESS)
        log_density = (state.log_density - state.variance / 2)[:, None] + draws - maps
        wanted = system.response(1 + draws - maps)
        missed = partial(self._missed, wanted)
        lengths = np.full(BLOCK, _CORRECTION_STEP)
        for _ in range(_CORRECTIONS):
            residual, misfit = missed(log_density)
            correction = system.solve(residual, None, SAMPLE_EXCESS) * lengths
            moved = log_density + system.covariance(system.node_weights(correction))
            better = missed(moved)[1] < misfit
            log_density[:, better] = moved[:, better]
            weights[:, better] -= correction[:, better]
            lengths[~better] /= 2
        return weights

    def _missed(self, wanted: Array, log_density: Array) -> tuple[Array, Array]:
        """The attenuations that a block of fields lacks, and the χ² of that for each."""
        residual = wanted - self._system.integrate(density_of(log_density))
        return residual, self._system.stars.total(residual.astype(float) ** 2 / self._system.noise[:, None])
