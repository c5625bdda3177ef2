"""The posterior of one subdomain: means, standard deviations and samples, from any solver."""

import math
from typing import Any

import numpy as np

from dustmpi.gaussian.solver import Solver
from dustmpi.model.draws import Draw, unit_noise
from dustmpi.model.mean import ConstantMean
from dustmpi.runtime import progress
from dustmpi.units import MAG_PER_ATTENUATION, Array

Fields = dict[str, Array]  # named as in the map file; the last axis runs over the points

_DENSITY_NAMES = "mean", "std", "samples"
_EXTINCTION_NAMES = "extinction", "extinction_std", "extinction_samples"


class Posterior:
    """Collective. A sample is a prior draw, plus the posterior mean for the data less its mock data."""

    def __init__(self, solver: Solver, mean: ConstantMean, seed: int, start: Array | None = None) -> None:
        """`start` is a guess at the weights of the mean, as a column."""
        self._solver = solver
        self._problem = problem = solver.problem
        self._mean = mean
        self._seed = seed
        self._samples = problem.workload.samples
        stars = problem.shares.select(solver.rows)
        data = np.repeat(stars.excess[:, None], 1 + self._samples, axis=1)
        with progress.stage("draw from the prior", self._samples):
            for number in range(self._samples):
                noise = np.sqrt(stars.noise) * unit_noise(seed, number, stars.row)
                data[:, 1 + number] -= solver.integrate_draw(self._draw(number)) + noise
                progress.advance(1)
                problem.checkpoints.offer()
        with progress.stage("solve", 1 + self._samples):
            weights = solver.solve(data, None if start is None else np.broadcast_to(start, data.shape))
        self._misfit = sum(problem.team.allgather(float(stars.excess @ weights[:, 0])))  # yᵀK⁻¹y
        self._predict = solver.joint_predictor(weights)

    def facts(self) -> dict[str, Any]:
        """Plain values for the map's record."""
        facts = self._solver.facts()
        if "log_determinant" in facts:
            normalisation = facts.pop("log_determinant") + len(self._problem.shares) * math.log(2 * math.pi)
            facts["log_evidence"] = -(self._misfit + normalisation) / 2
        return facts

    def fields(self, xyz: Array, *, integrated: bool, samples: bool) -> Fields:
        """The density at (M, 3) positions and, if `integrated`, the extinction to them, in mag."""
        kinds = (False, True) if integrated else (False,)
        columns = slice(None if samples else 1)
        values, variances = self._predict(xyz, kinds, variance=self._problem.workload.std, columns=columns)
        fields = self._quantity(xyz, values[0], variances[0], integrated=False)
        if integrated:
            attenuation = self._quantity(xyz, values[1], variances[1], integrated=True)
            fields |= {name: MAG_PER_ATTENUATION * values for name, values in attenuation.items()}
        return fields

    def _quantity(self, xyz: Array, values: Array, variance: Array, *, integrated: bool) -> Fields:
        mean_name, std_name, samples_name = _EXTINCTION_NAMES if integrated else _DENSITY_NAMES
        values = values.T + (self._mean.attenuation(xyz) if integrated else self._mean.density(xyz))
        fields = {mean_name: values[0]}
        if self._problem.workload.std:
            fields[std_name] = np.sqrt(np.maximum(variance, 0))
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
        return Draw(self._problem.kernel, self._seed, number)
