"""Climb the evidence by Newton steps on its average information, within bounds."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dustmpi.catalog import Catalog
from dustmpi.gaussian.model import SYMBOLS, GaussianModel, GaussianOptions
from dustmpi.linalg.newton import bounded_newton_step
from dustmpi.model import Kernel, Likelihood, Prior
from dustmpi.model.line_integrals import attenuation_variance
from dustmpi.units import MAG_PER_ATTENUATION, Array

NAMES = tuple(SYMBOLS)
SCALE_LENGTH, VARIANCE, ALPHA, PRIOR_MEAN, SCATTER = range(5)

# Steps of the finite differences. Those that change K's shape must stand clear of its table's error.
_NUDGES = np.array([4e-3, 1e-6, 4e-3, 1e-6, 1e-6])
_LONGEST_STEP = np.array([1.0, 2.0, 0.4, np.inf, 2.0])
_SHORTEST_SCALE, _LONGEST_SCALE = 1 / 100, 10.0  # of λ, in median distances
_ALPHA_RANGE = 0.2, 1.9  # beyond 1.9 the kernel is not a covariance in three dimensions

Evidence = Callable[[GaussianModel, Sequence[GaussianModel]], Array]  # as `evidence.evidence` returns it


@dataclass(frozen=True)
class Space:
    """Coordinates in which the ln evidence is near a parabola.

    They are ln λ, ln θ, α, μ / density and ln(1 + (scatter / error)²).
    """

    density: float  # a typical one, per pc
    error: float  # a small one, in mag
    distance_errors: bool
    start: Array
    lower: Array  # equal to `upper` where a parameter is fixed
    upper: Array

    @classmethod
    def around(cls, catalog: Catalog, given: GaussianOptions, *, fit_alpha: bool) -> Self:
        distance, attenuation = catalog.distance, catalog.extinction / MAG_PER_ATTENUATION
        typical, error = float(np.median(distance)), float(np.quantile(catalog.extinction_error, 0.25))
        mean = attenuation.sum() / distance.sum()
        spread = np.mean((attenuation - mean * distance) ** 2) + (error / MAG_PER_ATTENUATION) ** 2
        density, length = math.sqrt(spread) / typical, given.scale_length or typical / 4
        variance = spread / attenuation_variance(Kernel(length, 1.0), distance).mean()
        scatter = math.log1p(spread / error**2 / 10)
        start, lower, upper = np.array(
            [
                np.log([length, _SHORTEST_SCALE * typical, _LONGEST_SCALE * typical]),
                np.log([variance, 1e-6 * density**2, 1e6 * density**2]),
                [1.0, *(_ALPHA_RANGE if fit_alpha else (1.0, 1.0))],
                [max(mean, 0.0) / density, 0.0, np.inf],
                [scatter, 0.0, scatter + 10],
            ]
        ).T
        forms: list[Callable[[float], float]] = [math.log, math.log, float, lambda mu: mu / density]
        forms.append(lambda scatter: math.log1p((scatter / error) ** 2))
        for axis, (name, form) in enumerate(zip(NAMES, forms, strict=True)):
            if (value := getattr(given, name)) is not None:
                start[axis] = lower[axis] = upper[axis] = form(value)
        return cls(density, error, bool(given.distance_errors), start, lower, upper)

    @property
    def free(self) -> Array:
        return np.flatnonzero(self.lower < self.upper)

    def confine(self, point: Array) -> Array:
        """A point that rounding has left a hair from a bound, on either side, belongs on it."""
        return np.select(
            [point < self.lower + 1e-9, point > self.upper - 1e-9], [self.lower, self.upper], point
        )

    def values(self, point: Array) -> dict[str, float]:
        """The parameters at a point, under their `NAMES`."""
        scatter = self.error * math.sqrt(math.expm1(point[SCATTER]))
        values = *np.exp(point[:ALPHA]), point[ALPHA], self.density * point[PRIOR_MEAN], scatter
        return dict(zip(NAMES, map(float, values), strict=True))

    def model(self, point: Array) -> GaussianModel:
        *prior, scatter = self.values(point).values()
        return GaussianModel(Prior(*prior), Likelihood(scatter, self.distance_errors))

    def errors(self, optimum: "Optimum") -> dict[str, float]:
        """The standard error of each free parameter that is not at a bound."""
        inside = ((self.lower < optimum.point) & (optimum.point < self.upper))[self.free]
        spread = np.zeros(len(NAMES))
        spread[self.free[inside]] = np.linalg.inv(optimum.information[inside][:, inside]).diagonal() ** 0.5
        values = list(self.values(optimum.point).values())
        # Near zero the scatter's error is lopsided, and the upward one is what tells.
        upward = self.error * math.sqrt(math.expm1(min(optimum.point[SCATTER] + spread[SCATTER], 100)))
        errors = [*(spread[:PRIOR_MEAN] * [*values[:ALPHA], 1]), spread[PRIOR_MEAN] * self.density]
        errors.append(upward - values[SCATTER])
        return {NAMES[axis]: float(errors[axis]) for axis in self.free[inside]}


@dataclass(frozen=True)
class Optimum:
    point: Array
    log_evidence: float
    information: Array  # between the free coordinates
    reached: bool = False


def maximise(evidence: Evidence, space: Space, point: Array, *, steps: int, enough: float) -> Optimum:
    """Stop when a step would gain less than `enough` in ln evidence, or after `steps` evaluations."""
    free, nudges, reach = space.free, _NUDGES[space.free], 1.0
    best, best_slope = Optimum(point, -math.inf, np.eye(len(free))), np.zeros(len(free))
    step = np.zeros(len(point))
    for _ in range(steps):
        trial = space.confine(best.point + step)
        terms = evidence(space.model(trial), [space.model(trial + nudge) for nudge in np.diag(_NUDGES)[free]])
        slope, information = terms[0, 1:] / nudges, terms[1:, 1:] / np.outer(nudges, nudges)
        fall = best_slope - slope
        if terms[0, 0] > best.log_evidence:
            information += np.diag(1e-9 * information.diagonal() + 1e-9)
            best, best_slope, reach = Optimum(trial, terms[0, 0], information), slope, min(1.0, 2 * reach)
        else:
            reach /= 2
        if not len(free):
            return replace(best, reached=True)
        curvature = _corrected(best.information, step[free], fall)
        room = np.array([space.lower - best.point, space.upper - best.point]).clip(
            -_LONGEST_STEP, _LONGEST_STEP
        )
        step[free] = reach * bounded_newton_step(best_slope, curvature, *room[:, free])
        if best_slope @ step[free] - step[free] @ curvature @ step[free] / 2 < enough:
            return replace(best, reached=True)
    return best


def _corrected(information: Array, step: Array, fall: Array) -> Array:
    """For an ill-suited model the information is not the curvature. BFGS mends it along the last step."""
    expected = information @ step
    if step @ fall <= 0.2 * step @ expected:
        return information
    return (
        information + np.outer(fall, fall) / (step @ fall) - np.outer(expected, expected) / (step @ expected)
    )
