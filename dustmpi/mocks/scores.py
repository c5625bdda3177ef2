"""The numbers that compare a map with the truth, at the map's own points and voxel centres."""

import math
from dataclasses import dataclass, field, fields
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.linalg import LinAlgError, cholesky, solve_triangular
from scipy.spatial.distance import cdist

from dustmpi.maps import DustMap, footprint
from dustmpi.maps.accuracy import rms
from dustmpi.maps.distributions import Normal
from dustmpi.maps.layout import FIELD_UNITS
from dustmpi.mocks import Truth
from dustmpi.model import Prior
from dustmpi.units import MAG_PER_ATTENUATION, Array, distance_of

_MOST_POSITIONS = 250_000  # of a larger map, an even selection is scored
_MOST_JOINT = 1000  # positions in the reconstruction probability
_CLOUDS, _CLOUDS_OF_SHELL = 0.02, 0.03  # the densest share of the positions
_SIGMAS_68, _SIGMAS_95 = 0.9945, 1.96  # the half widths of those central intervals
_GROSS = 1.0  # mag: an outlier with more extra extinction than this should be found


def _measure(label: str, form: str) -> float:
    return field(default=math.nan, metadata={"label": label, "form": form})


@dataclass(frozen=True)
class Score:
    """z is (mean − truth) / std, or in a positive map ln(median / truth) / log_std.

    What the map lacks the means for is NaN.
    """

    positions: float = _measure("positions", ",.0f")
    rms_error: float = _measure("rms of mean − truth (1/pc)", ".3g")
    prior_rms_error: float = _measure("  with the prior mean as the map", ".3g")
    correlation: float = _measure("correlation of mean and truth", ".3f")
    z_mean: float = _measure("mean of z, the error in σ", ".3f")
    z_spread: float = _measure("spread of z", ".3f")
    coverage_68: float = _measure("share within the 68 % interval", ".3f")
    coverage_95: float = _measure("share within the 95 % interval", ".3f")
    extinction_rms_error: float = _measure("rms error of the extinction (mag)", ".3g")
    extinction_z_spread: float = _measure("spread of the extinction's z", ".3f")
    joint_positions: float = _measure("positions in the probability", ",.0f")
    log_probability: float = _measure("ln reconstruction probability", ".1f")
    prior_log_probability: float = _measure("  with the prior mean as the map", ".1f")
    density_error: float = _measure("mean |error| over the mean truth", ".3f")
    negative: float = _measure("share with a negative mean", ".3f")
    cloud_coverage_95: float = _measure("95 % interval holds in clouds", ".3f")
    extinction_error: float = _measure("mean |error| of extinction (mag)", ".3g")
    extinction_coverage_95: float = _measure("its 95 % interval holds", ".3f")
    extinction_bias: float = _measure("its mean error (mag)", "+.3g")


@dataclass(frozen=True)
class OutlierScore:
    """The shares of stars whose probability of being an outlier is above a half."""

    gross: float  #: among the planted outliers of over 1 mag
    sound: float  #: among the stars that got nothing extra

    def __str__(self) -> str:
        found = f"{100 * self.gross:.1f} % of those planted above {_GROSS:g} mag"
        return f"Flagged as outliers: {found}, and {100 * self.sound:.2f} % of the inliers."


def score_map(dust: DustMap, truth: Truth) -> dict[str, Score]:
    """Scores of the "points" and "voxels" that a map has, and of "informed points" and "informed voxels".

    A truth may also name "test positions", at which a map with a grid is queried, and shells of them.
    """
    scores = {}
    for group, name in (("points", "points"), ("grid", "voxels")):
        if group in dust:
            held = with_truth(dust, group, truth)
            informed = ~footprint.uninformed(dust, held["mean"], held.get("std_ratio"))
            scores[name] = _score(dust, held)
            scores[f"informed {name}"] = _score(dust, {key: item[informed] for key, item in held.items()})
    if truth.test_positions is not None and "grid" in dust:
        held = _queried(dust, truth, truth.test_positions)
        scores["test positions"] = _score(dust, held)
        for near, far in pairwise([] if truth.test_shells is None else truth.test_shells):
            inside = (distance_of(held["xyz"]) >= near) & (distance_of(held["xyz"]) < far)
            shell = {key: item[inside] for key, item in held.items()}
            scores[f"{near:g} to {far:g} pc"] = _score(dust, shell, _CLOUDS_OF_SHELL)
    return scores


def score_outliers(dust: DustMap, truth: Truth) -> OutlierScore | None:
    """None unless the mock has outliers, and the map was made with robust noise."""
    if truth.outlier_extinction is None or "stars/outlier_probability" not in dust:
        return None
    rows = dust["stars/row"][:]
    if rows.max() >= len(truth.outlier_extinction):
        return None  # the map is of another catalogue
    extra = truth.outlier_extinction[rows]
    flagged = dust["stars/outlier_probability"][:] > 0.5
    gross, sound = (
        flagged[among].mean() if among.any() else math.nan for among in (extra > _GROSS, extra == 0)
    )
    return OutlierScore(float(gross), float(sound))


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
    """A table with a column for each score. Any shells get one of their own."""
    shells = {name: score for name, score in scores.items() if name.endswith(" pc")}
    others = {name: score for name, score in scores.items() if name not in shells}
    return "\n\n".join(_table(some) for some in (others, shells) if some)


def _table(scores: dict[str, Score]) -> str:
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
    names = [name for name in FIELD_UNITS if name in dust[group] and "samples" not in name]
    held = {name: dust[f"{group}/{name}"][(some,) * len(shape)].ravel() for name in names}
    if group == "points":
        xyz = dust["points/xyz"][some]
    else:
        axes = np.meshgrid(*(dust[f"grid/{axis}"][some] for axis in "xyz"), indexing="ij")
        xyz = np.stack(axes, axis=-1).reshape(-1, 3)
    if "extinction" in held:
        held["true_extinction"] = MAG_PER_ATTENUATION * truth.attenuation(xyz)
    return held | {"xyz": xyz, "truth": truth.density(xyz)}


def _queried(dust: DustMap, truth: Truth, xyz: Array) -> dict[str, Array]:
    """Like `with_truth`, at those of some positions that the map covers."""
    xyz = xyz[np.isfinite(dust.query_xyz(xyz))]
    held = {"xyz": xyz, "truth": truth.density(xyz)}
    for mode in ("mean", "std", "median", "log_std"):
        if not dust.lacks(mode) and f"grid/{mode}" in dust:
            held[mode] = dust.query_xyz(xyz, mode)
    for mode, name in (("mean", "extinction"), ("std", "extinction_std")):
        if not dust.lacks(mode, integrated=True):
            held[name] = dust.query_xyz(xyz, mode, integrated=True)
    return held | {"true_extinction": MAG_PER_ATTENUATION * truth.attenuation(xyz)}


def _score(dust: DustMap, held: dict[str, Array], clouds: float = _CLOUDS) -> Score:
    if not len(held["mean"]):
        return Score(positions=0)
    values = (
        _density_scores(held) | _interval_scores(dust.distribution, held, clouds) | _extinction_scores(held)
    )
    if not dust.is_lognormal:  # the paper's scores need its Gaussian prior
        prior = Prior(*(dust.attrs[name] for name in ("scale_length", "variance", "alpha", "prior_mean")))
        values |= _scores_against(prior, held)
    return Score(**{name: float(value) for name, value in values.items()})


def _density_scores(held: dict[str, Array]) -> dict[str, float]:
    mean, true = held["mean"], held["truth"]
    values: dict[str, Any] = {
        "positions": len(mean),
        "rms_error": rms(mean - true),
        "negative": np.mean(mean < 0),
    }
    if np.ptp(mean) and np.ptp(true):
        values["correlation"] = np.corrcoef(mean, true)[0, 1]
    if true.min() >= 0 and true.any():
        values["density_error"] = np.mean(abs(mean - true)) / true.mean()
    return values


def _interval_scores(distribution: Normal, held: dict[str, Array], clouds: float) -> dict[str, float]:
    if distribution.spread not in held:
        return {}
    true = held["truth"]
    z = distribution.error_in_sigmas(held[distribution.middle], held[distribution.spread], true)
    in_clouds = true >= np.quantile(true, 1 - clouds)
    return {
        "z_mean": z.mean(),
        "z_spread": z.std(),
        "coverage_68": np.mean(abs(z) < _SIGMAS_68),
        "coverage_95": np.mean(abs(z) < _SIGMAS_95),
        "cloud_coverage_95": np.mean(abs(z[in_clouds]) < _SIGMAS_95),
    }


def _extinction_scores(held: dict[str, Array]) -> dict[str, float]:
    if "extinction" not in held:
        return {}
    error = held["extinction"] - held["true_extinction"]
    values: dict[str, Any] = {"extinction_rms_error": rms(error), "extinction_error": np.mean(abs(error))}
    values["extinction_bias"] = error.mean()
    if "extinction_std" in held and (away := held["extinction_std"] > 0).any():  # from the Sun
        z = error[away] / held["extinction_std"][away]
        values |= {"extinction_z_spread": z.std(), "extinction_coverage_95": np.mean(abs(z) < _SIGMAS_95)}
    return values


def _scores_against(prior: Prior, held: dict[str, Array]) -> dict[str, float]:
    mean, true = held["mean"], held["truth"]
    distinct = np.unique(held["xyz"], axis=0, return_index=True)[1]
    some = np.random.default_rng(0).permutation(distinct)[:_MOST_JOINT]
    residuals = np.array([mean[some] - true[some], prior.mean - true[some]])
    ours, priors = reconstruction_probability(prior, held["xyz"][some], residuals)
    return {
        "prior_rms_error": rms(prior.mean - true),
        "joint_positions": len(some),
        "log_probability": ours,
        "prior_log_probability": priors,
    }
