"""The posterior of one subdomain: means, standard deviations and samples, from any solver."""

import math
from typing import Any

import numpy as np

from dustmpi.model.draws import Draw, unit_noise
from dustmpi.runtime import progress
from dustmpi.solvers.protocol import Problem, Solver
from dustmpi.units import MAG_PER_ATTENUATION, Array, distance_of

Fields = dict[str, Array]  # named as in the map file; the last axis runs over the points


class Posterior:
    """Collective. A sample is a prior draw, plus the posterior mean for the data less its mock data."""

    def __init__(self, problem: Problem, solver: Solver, *, samples: int = 0, seed: int = 0) -> None:
        self._problem, self._solver, stars = problem, solver, problem.stars
        self._seed, self._samples = seed, samples
        data = np.repeat(stars.excess[:, None], 1 + samples, axis=1)
        with progress.stage("draw from the prior", samples):
            for number in range(samples):
                noise = np.sqrt(stars.noise) * unit_noise(seed, number, stars.row)
                data[:, 1 + number] -= solver.integrate_draw(self._draw(number)) + noise
                progress.advance(1)
                problem.checkpoints.offer()
        with progress.stage("solve", 1 + samples):
            self._weights = solver.solve(data)

    @property
    def facts(self) -> dict[str, Any]:
        facts, excess = dict(self._solver.facts), self._problem.stars.excess
        if "log_determinant" in facts:
            misfit = float(excess @ self._weights[:, 0]) + facts.pop("log_determinant")
            facts["log_evidence"] = -(misfit + len(excess) * math.log(2 * math.pi)) / 2
        return facts

    def density(self, xyz: Array, *, std: bool = True) -> Fields:
        """`mean`, `std` and `samples` of ρ at (M, 3) positions, in attenuation per pc."""
        return dict(self._fields(("mean", "std", "samples"), xyz, integrated=False, std=std))

    def extinction(self, xyz: Array, *, std: bool = True) -> Fields:
        """`extinction`, `extinction_std` and `extinction_samples` from the Sun to the positions, in mag."""
        fields = self._fields(
            ("extinction", "extinction_std", "extinction_samples"), xyz, integrated=True, std=std
        )
        return {name: MAG_PER_ATTENUATION * values for name, values in fields.items()}

    def _fields(self, names: tuple[str, str, str], xyz: Array, *, integrated: bool, std: bool) -> Fields:
        values, variance = self._solver.predict(xyz, self._weights, integrated=integrated, variance=std)
        values = values.T + self._problem.prior.mean * (distance_of(xyz) if integrated else 1.0)
        fields = {names[0]: values[0]}
        if std:
            fields[names[1]] = np.sqrt(np.maximum(variance, 0))
        if self._samples:
            fields[names[2]] = values[1:] + self._draws_at(xyz, integrated=integrated)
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
        return Draw(self._problem.prior, self._seed, number)
