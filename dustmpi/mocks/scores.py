"""The numbers that compare a map with the truth, at the map's own points and voxel centres."""

import math
from dataclasses import dataclass, field, fields

import numpy as np
from scipy.linalg import LinAlgError, cholesky, solve_triangular
from scipy.spatial.distance import cdist

from dustmpi.maps import DustMap, footprint
from dustmpi.mocks import Truth
from dustmpi.model.prior import Prior
from dustmpi.units import MAG_PER_ATTENUATION, Array

_MOST_POSITIONS = 250_000  # of a larger map, an even selection is scored
_MOST_JOINT = 1000  # positions in the reconstruction probability


def _measure(label: str, form: str) -> float:
    return field(default=math.nan, metadata={"label": label, "form": form})


@dataclass(frozen=True)
class Score:
    """z is (mean − truth) / std. What the map lacks the means for is NaN."""

    positions: float = _measure("positions", ",.0f")
    rms_error: float = _measure("rms of mean − truth (1/pc)", ".3g")
    prior_rms_error: float = _measure("  with the prior mean as the map", ".3g")
    correlation: float = _measure("correlation of mean and truth", ".3f")
    z_mean: float = _measure("mean of z = (mean − truth) / std", ".3f")
    z_spread: float = _measure("spread of z", ".3f")
    coverage_68: float = _measure("share within the 68 % interval", ".3f")
    coverage_95: float = _measure("share within the 95 % interval", ".3f")
    extinction_rms_error: float = _measure("rms error of the extinction (mag)", ".3g")
    extinction_z_spread: float = _measure("spread of the extinction's z", ".3f")
    joint_positions: float = _measure("positions in the probability", ",.0f")
    log_probability: float = _measure("ln reconstruction probability", ".1f")
    prior_log_probability: float = _measure("  with the prior mean as the map", ".1f")


def score_map(dust: DustMap, truth: Truth) -> dict[str, Score]:
    """Scores of the "points" and "voxels" that a map has, and of "informed points" and "informed voxels"."""
    prior = Prior(*(dust.attrs[name] for name in ("scale_length", "variance", "alpha", "prior_mean")))
    scores = {}
    for group, name in (("points", "points"), ("grid", "voxels")):
        if group in dust:
            held = with_truth(dust, group, truth)
            informed = ~footprint.uninformed(dust, held["mean"], held.get("std_ratio"))
            scores[name] = _score(prior, held)
            scores[f"informed {name}"] = _score(prior, {key: item[informed] for key, item in held.items()})
    return scores


def reconstruction_probability(prior: Prior, xyz: Array, residual: Array) -> Array:
    """The ln Gaussian density of (..., n) residuals under the prior's covariance at `xyz`.

    NaN if that covariance is singular, as it is when a position is repeated.
    """
    try:
        lower = cholesky(prior.covariance(cdist(xyz, xyz)), lower=True)
    except LinAlgError:
        return np.full(residual.shape[:-1], math.nan)
    white = solve_triangular(lower, residual.T, lower=True)
    return -((white**2).sum(axis=0) + len(xyz) * math.log(2 * math.pi)) / 2 - np.log(lower.diagonal()).sum()


def describe_scores(scores: dict[str, Score]) -> str:
    """A table with a column for each score."""
    lines = [" " * 34 + "".join(f"{name:>17}" for name in scores)]
    for item in fields(Score):
        values = [getattr(score, item.name) for score in scores.values()]
        if not np.isnan(values).all():
            cells = ("-" if math.isnan(value) else format(value, item.metadata["form"]) for value in values)
            lines.append(f"{item.metadata['label']:34}" + "".join(f"{cell:>17}" for cell in cells))
    return "\n".join(lines)


def with_truth(dust: DustMap, group: str, truth: Truth) -> dict[str, Array]:
    """The fields of "points" or "grid" as flat arrays, with "xyz", "truth" and perhaps "true_extinction"."""
    shape, step = dust[f"{group}/mean"].shape, 1
    while math.prod(-(-size // step) for size in shape) > _MOST_POSITIONS:
        step += 1
    some = slice(None, None, step)
    names = {"mean", "std", "std_ratio", "extinction", "extinction_std"} & set(dust[group])
    held = {name: dust[f"{group}/{name}"][(some,) * len(shape)].ravel() for name in names}
    if group == "points":
        xyz = dust["points/xyz"][some]
    else:
        axes = np.meshgrid(*(dust[f"grid/{axis}"][some] for axis in "xyz"), indexing="ij")
        xyz = np.stack(axes, axis=-1).reshape(-1, 3)
    if "extinction" in held:
        held["true_extinction"] = MAG_PER_ATTENUATION * truth.attenuation(xyz)
    return held | {"xyz": xyz, "truth": truth.density(xyz)}


def _score(prior: Prior, held: dict[str, Array]) -> Score:
    mean, true = held["mean"], held["truth"]
    if not len(mean):
        return Score(positions=0)
    values = {
        "positions": len(mean),
        "rms_error": _rms(mean - true),
        "prior_rms_error": _rms(prior.mean - true),
    }
    if np.ptp(mean) and np.ptp(true):
        values["correlation"] = np.corrcoef(mean, true)[0, 1]
    if "std" in held:
        z = (mean - true) / held["std"]
        values |= {"z_mean": z.mean(), "z_spread": z.std()}
        values |= {"coverage_68": np.mean(abs(z) < 0.9945), "coverage_95": np.mean(abs(z) < 1.96)}
    if "extinction" in held:
        error = held["extinction"] - held["true_extinction"]
        values["extinction_rms_error"] = _rms(error)
        if "extinction_std" in held and (away := held["extinction_std"] > 0).any():  # from the Sun
            values["extinction_z_spread"] = np.std(error[away] / held["extinction_std"][away])
    distinct = np.unique(held["xyz"], axis=0, return_index=True)[1]
    some = np.random.default_rng(0).permutation(distinct)[:_MOST_JOINT]
    residuals = np.array([mean[some] - true[some], prior.mean - true[some]])
    ours, priors = reconstruction_probability(prior, held["xyz"][some], residuals)
    values |= {"joint_positions": len(some), "log_probability": ours, "prior_log_probability": priors}
    return Score(**{name: float(value) for name, value in values.items()})


def _rms(values: Array) -> float:
    return math.sqrt(np.mean(values**2))
