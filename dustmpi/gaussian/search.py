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
from dustmpi.model.systematics import NO_FLOOR, PRIOR_SPREADS, Systematics
from dustmpi.units import MAG_PER_ATTENUATION, Array

NAMES = tuple(SYMBOLS)
SCALE_LENGTH, VARIANCE, ALPHA, PRIOR_MEAN, SCATTER = range(5)

# Steps of the finite differences. Those that change K's shape must stand clear of its table's error.
_NUDGES = np.array([4e-3, 1e-6, 4e-3, 1e-6, 1e-6])
_LONGEST_STEP = np.array([1.0, 2.0, 0.4, np.inf, 2.0])
_SHORTEST_SCALE, _LONGEST_SCALE = 1 / 100, 10.0  # of λ, in median distances
_MOST_TERM = 30.0  # in the spreads of its prior
_ALPHA_RANGE = 0.2, 1.9  # beyond 1.9 the kernel is not a covariance in three dimensions

Evidence = Callable[[GaussianModel, Sequence[GaussianModel]], Array]  # as `evidence.evidence` returns it


@dataclass(frozen=True)
class Space:
    """Coordinates in which the ln evidence is near a parabola.

    They are ln λ, ln θ, α, μ / density and ln(1 + (scatter / error)²). Any systematics follow, as their
    `point` over the spreads of their priors.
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
        spreads, is_open = PRIOR_SPREADS[:, None], given.open_terms
        terms = given.terms().point / spreads
        least = np.where(is_open, [[-_MOST_TERM], [-_MOST_TERM], [0.0]], terms)  # no inflation is below 1
        start, lower = np.append(start, terms), np.append(lower, least)
        upper = np.append(upper, np.where(is_open, _MOST_TERM, terms))
        return cls(density, error, bool(given.distance_errors), start, lower, upper)

    @property
    def free(self) -> Array:
        return np.flatnonzero(self.lower < self.upper)

    def for_each(self, of_prior: Array, of_terms: float) -> Array:
        """A value for each coordinate."""
        return np.append(of_prior, np.full(len(self.start) - len(NAMES), of_terms))

    @property
    def precision(self) -> Array:
        """That of each coordinate's prior, about 0. Only the systematics have one."""
        return self.for_each(np.zeros(len(NAMES)), 1.0) * (self.lower < self.upper)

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
        return GaussianModel(
            Prior(*prior), Likelihood(scatter, self.distance_errors, systematics=self.terms(point))
        )

    def terms(self, point: Array) -> Systematics:
        """With no floors, as the evidence is that of Gaussian noise."""
        values = point[len(NAMES) :].reshape(3, -1) * PRIOR_SPREADS[:, None]
        return Systematics(floors=(NO_FLOOR,) * values.shape[1]).at(values)

    def covariance(self, optimum: "Optimum") -> Array:
        """Of the coordinates, with zeros for those that are fixed or at a bound."""
        inside = ((self.lower < optimum.point) & (optimum.point < self.upper))[self.free]
        covariance, axes = np.zeros((len(self.start),) * 2), self.free[inside]
        covariance[np.ix_(axes, axes)] = np.linalg.inv(optimum.information[inside][:, inside])
        return covariance

    def fitted_terms(self, optimum: "Optimum") -> tuple[Systematics, list[float]]:
        """With their covariance; and the errors of the inflations."""
        terms = self.terms(optimum.point)
        spreads, linear = np.repeat(PRIOR_SPREADS, len(terms)), 2 * len(terms)
        covariance = self.covariance(optimum)[len(NAMES) :, len(NAMES) :] * np.outer(spreads, spreads)
        errors = np.sqrt(covariance.diagonal()[linear:]) * terms.error_inflations
        return terms.with_covariance(covariance[:linear, :linear]), errors.tolist()

    def errors(self, optimum: "Optimum") -> dict[str, float]:
        """The standard error of each free parameter that is not at a bound."""
        spread = self.covariance(optimum).diagonal()[: len(NAMES)] ** 0.5
        values = list(self.values(optimum.point).values())
        # Near zero the scatter's error is lopsided, and the upward one is what tells.
        upward = self.error * math.sqrt(math.expm1(min(optimum.point[SCATTER] + spread[SCATTER], 100)))
        errors = [*(spread[:PRIOR_MEAN] * [*values[:ALPHA], 1]), spread[PRIOR_MEAN] * self.density]
        errors.append(upward - values[SCATTER])
        return {NAMES[axis]: float(errors[axis]) for axis in np.flatnonzero(spread)}


@dataclass(frozen=True)
class Optimum:
    point: Array
    log_evidence: float  # less the penalty of any priors
    information: Array  # between the free coordinates
    reached: bool = False


def maximise(evidence: Evidence, space: Space, point: Array, *, steps: int, enough: float) -> Optimum:
    """Stop when a step would gain less than `enough` in ln evidence, or after `steps` evaluations."""
    free, precision, reach = space.free, space.precision, 1.0
    moves, longest = np.diag(space.for_each(_NUDGES, _NUDGES[-1]))[free], space.for_each(_LONGEST_STEP, 2.0)
    nudges = moves.sum(axis=1)
    best, best_slope = Optimum(point, -math.inf, np.eye(len(free))), np.zeros(len(free))
    step = np.zeros(len(point))
    for _ in range(steps):
        trial = space.confine(best.point + step)
        terms = evidence(space.model(trial), [space.model(trial + move) for move in moves])
        height = terms[0, 0] - precision @ trial**2 / 2
        slope = terms[0, 1:] / nudges - (precision * trial)[free]
        information = terms[1:, 1:] / np.outer(nudges, nudges) + np.diag(precision[free])
        fall = best_slope - slope
        if height > best.log_evidence:
            information += np.diag(1e-9 * information.diagonal() + 1e-9)
            best, best_slope, reach = Optimum(trial, height, information), slope, min(1.0, 2 * reach)
        else:
            reach /= 2
        if not len(free):
            return replace(best, reached=True)
        curvature = _corrected(best.information, step[free], fall)
        room = np.array([space.lower - best.point, space.upper - best.point]).clip(-longest, longest)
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
