"""The Gaussian posterior of one subdomain: means, standard deviations and samples, from any solver."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from dustmpi.gaussian.iterative import spectrum
from dustmpi.gaussian.planning import GaussianJob
from dustmpi.gaussian.robust import without_outliers
from dustmpi.gaussian.solver import Problem, Solver
from dustmpi.model import Measurements, Observations
from dustmpi.model.draws import Draw, unit_noise
from dustmpi.model.likelihood import SUBGRID_SHARE, LeftOut
from dustmpi.model.systematics import mode_draws
from dustmpi.planning.schedule import Assignment
from dustmpi.run.subdomain import Fields, Posterior
from dustmpi.runtime import Checkpoints, Shared, progress
from dustmpi.units import MAG_PER_ATTENUATION, Array, distance_of

_DENSITY_NAMES = "mean", "std", "samples"
_EXTINCTION_NAMES = "extinction", "extinction_std", "extinction_samples"


@contextmanager
def solve(
    job: GaussianJob, stars: Shared[Measurements], assignment: Assignment, checkpoints: Checkpoints
) -> Iterator[Posterior]:
    plan, kernel = job.plan, job.model.prior.kernel

    def observe(own: Measurements) -> Observations:
        seen = job.model.observe(own, plan.missed_variance(kernel, own.xyz))
        floor = plan.cells.noise_floor(kernel, distance_of(own.xyz))
        return replace(seen, noise=np.maximum(seen.noise, floor))

    problem = Problem(kernel, stars.map(observe), plan.cells, plan.assembled, plan.workload, checkpoints)
    with plan.solver.open(problem, assignment.layout) as solver:
        yield GaussianPosterior(job, solver, stars)


class GaussianPosterior(Posterior):
    """The mean is the prior's plus qᵀK⁻¹y. A sample is a draw, plus the mean for y less its mock data.

    An error mode m of the catalogues' offsets and scales moves the mean by qᵀK⁻¹m, and the square of that
    adds to the variance. The columns of the weights are for y, for each mode, and for each sample.
    """

    def __init__(self, job: GaussianJob, solver: Solver, stars: Shared[Measurements]) -> None:
        self._job = job
        self._solver = solver
        self._problem = problem = solver.problem
        self._samples = problem.workload.samples
        self._stars = stars
        seen = Shared.joining(problem.shares.select(solver.rows), problem.team)
        residual, start = seen.own.residual, None
        likelihood, own = job.model.likelihood, self.own_stars()
        if not likelihood.is_gaussian:
            residual, start, probability = without_outliers(
                solver, seen, likelihood, likelihood.is_limit(own)
            )
            self.outlier_probability = probability if likelihood.outliers.fraction else None
        modes = likelihood.systematics.error_modes(
            own, residual + job.model.prior.mean_function.attenuation(own.xyz)
        )
        amounts = mode_draws(modes.shape[1], job.contents.seed, range(self._samples))
        self._first_sample = 1 + modes.shape[1]
        data = np.column_stack([residual, modes, *[residual] * self._samples])
        with progress.stage("draw from the prior", self._samples):
            for number in range(self._samples):
                noise = np.sqrt(seen.own.noise) * unit_noise(job.contents.seed, number, seen.own.row)
                noise += modes @ amounts[:, number]
                data[:, self._first_sample + number] -= solver.integrate_draw(self._draw(number)) + noise
                progress.advance(1)
                problem.checkpoints.offer()
        with progress.stage("solve", data.shape[1]):
            holds_y = np.r_[True, np.zeros(modes.shape[1], bool), np.ones(self._samples, bool)]
            weights = solver.solve(data, None if start is None else start * holds_y)
        self._weights = weights[:, 0].copy()
        self._misfit = float(problem.team.total(residual @ self._weights))  # yᵀK⁻¹y
        self._coefficients = solver.coefficients(weights)

    def own_stars(self) -> Measurements:
        return self._stars.select(self._solver.rows)

    def facts(self) -> dict[str, Any]:
        facts = {"stars": len(self._stars), **self._solver.facts()}
        log_determinant = facts.pop("log_determinant", None)
        likelihood, own = self._job.model.likelihood, self._stars.own
        if log_determinant is not None and likelihood.is_gaussian:  # cleaned data have no evidence
            scales = likelihood.systematics.of(own.origin).scale * np.ones(len(own))
            constant = len(self._stars) * math.log(2 * math.pi) + 2 * float(self._stars.total(np.log(scales)))
            facts["log_evidence"] = -(self._misfit + log_determinant + constant) / 2
        if self._job.contents.spectrum:
            with progress.stage("spectrum"):
                facts["spectrum"] = spectrum.diagnose(self._solver, self._job.contents.spectrum)
        return facts

    def left_out(self) -> LeftOut:
        """The residual is (K⁻¹y)ₙ / (K⁻¹)ₙₙ, and its variance 1 / (K⁻¹)ₙₙ."""
        precision = self._solver.inverse_diagonal()
        return LeftOut(self._weights / precision, 1 / precision)

    def fields(self, xyz: Array, *, integrated: bool, samples: bool = True) -> Fields:
        kinds, mean = (False, True) if integrated else (False,), self._job.model.prior.mean_function
        coefficients = self._coefficients[:, : None if samples else self._first_sample]
        values, variances = self._solver.predict(
            coefficients, xyz, kinds, variance=self._problem.workload.std
        )
        modes = slice(1, self._first_sample)
        variances = variances.clip(0) + np.sum(values[..., modes] ** 2, axis=-1)
        values = np.delete(values, modes, axis=-1)
        fields = self._quantity(xyz, values[0].T + mean.density(xyz), variances[0], integrated=False)
        if integrated:
            subgrid = SUBGRID_SHARE * self._job.plan.missed_variance(self._problem.kernel, xyz)
            attenuation = self._quantity(
                xyz, values[1].T + mean.attenuation(xyz), variances[1] + subgrid, integrated=True
            )
            fields |= {name: MAG_PER_ATTENUATION * values for name, values in attenuation.items()}
        return fields

    def _quantity(self, xyz: Array, values: Array, variance: Array, *, integrated: bool) -> Fields:
        mean_name, std_name, samples_name = _EXTINCTION_NAMES if integrated else _DENSITY_NAMES
        fields = {mean_name: values[0]}
        if self._problem.workload.std:
            fields[std_name] = np.sqrt(variance)
        if len(values) > 1:
            fields[samples_name] = values[1:] + self._draws_at(xyz, integrated=integrated)
        return fields

    def _draws_at(self, xyz: Array, *, integrated: bool) -> Array:
        team = self._problem.team
        draws = map(self._draw, range(self._samples)[team.local_slice(self._samples)])
        if integrated:
            mine = list(map(self._problem.sightlines_to(xyz).integrate_draw, draws))
        else:
            mine = [draw.density(xyz) for draw in draws]
        return team.concatenate(np.reshape(mine, (len(mine), len(xyz))))

    def _draw(self, number: int) -> Draw:
        return Draw(self._problem.kernel, self._job.contents.seed, number)
