"""The steps that lead to the posterior of the positive model.

The posterior of ln ρ is taken as Gaussian, with a variance v. Linearised about the mean density d = exp(s),
the attenuations are G d (1 + ln ρ + v/2 − s), and the problem is the Gaussian one again. Its mean gives the
next s, and its samples the next v.
"""

import math
from collections import deque
from collections.abc import Callable

import numpy as np

from dustmpi.errors import DustError
from dustmpi.lattice.stencil import Stencil
from dustmpi.model.lognormal import PositiveModel
from dustmpi.positive.covariance import prior_variance, white_noise
from dustmpi.positive.linearised import (
    BLOCK,
    ERROR_BLOCKS,
    OWN_SEED,
    LinearisedSystem,
    columns_of,
    density_of,
)
from dustmpi.positive.neighbours import gaps_from_neighbours
from dustmpi.positive.noise import NoiseTerms, local_noise
from dustmpi.positive.state import State
from dustmpi.units import MAG_PER_ATTENUATION, Array

_DAMPING = 0.7  # the linearisation leaves out a curvature, so whole steps overshoot in clouds
_REMEMBERED = 3  # earlier steps, from which the next is extrapolated (Anderson's method)
_LEAST_HEADWAY = 0.1  # of a step, that an extrapolation must make in its direction
_COOLING = 5.0  # V starts out inflated, and falls by this factor at each of the first steps
_MOST_STEPS = 100
# The χ² per star that the solve of a step may leave. What is left varies with the rounding, and so with the
# ranks, and the fit and the outliers remember it.
_APPROACH_EXCESS = 0.002
_STEP_EXCESS = 1e-4
_SOLVED_SHARE = 0.3  # near the end, its root is at most this share of the last step, in σ
_STEPS_LEFT = 2.0  # the way that is left, in lengths of the last step
# A prediction's tail counts up to a relative surplus of this over the outlier fraction. Where outliers are
# common, more would turn them into clouds.
_TAIL_ODDS = 0.009
_SWING = 0.02  # a smaller change of an outlier probability has no direction to turn back from
_LEAST_WEIGHT = 0.01  # of a star that turns back, or a wrong first verdict would linger
_FIRST_UNCERTAINTY = 0.5  # of a star's prediction over its noise, until samples tell


class PositiveSolver:
    """Collective. The `model` may be replaced between steps, as a fit does.

    Overflows are not warned of, since the next solve fails on them and names the cause.
    """

    def __init__(self, model: PositiveModel, system: LinearisedSystem) -> None:
        self.model = model
        self.stars = stars = system.stars.own
        self.system = system
        self.log_median = model.prior.log_median(system.xyz)
        self._catalogue_noise = stars.noise - (model.scatter / MAG_PER_ATTENUATION) ** 2  # a fit changes that
        self._averages = _Averages(system)
        self._leverage_power = 1  # of d, as which the leverage grows between its estimates
        variance = np.full(len(system.nodes), self.prior_variance / 3)
        self.state = State(
            log_density=self.log_median + self.prior_variance / 2,
            variance=variance,
            leverage=np.zeros(len(system.nodes)),
            weights=np.zeros((len(stars), 1)),
            node_weights=np.zeros((len(system.nodes), 1), np.float32),
            sample_weights=np.zeros((len(stars), ERROR_BLOCKS, BLOCK), np.float32),
            sampled_density=density_of(self.log_median),
            outlier_probability=np.zeros(len(stars)),
            outlier_change=np.zeros(len(stars)),
            uncertainty=np.full(len(stars), _FIRST_UNCERTAINTY),
        )

    @property
    def prior_variance(self) -> float:
        return prior_variance(self.model.prior, self.system.spacing)

    def linearise(self, inflation: float = 1.0) -> None:
        """Set the system's d and V from the state."""
        self.noise = self._local_noise()
        self._inflation = inflation
        sound = inflation * self.noise.total * MAG_PER_ATTENUATION**2
        effective = self.model.outliers.effective_variance(sound, self.state.outlier_probability)
        self.system.linearise(
            self.state.log_density, effective / MAG_PER_ATTENUATION**2, briefly=inflation > 1
        )

    @np.errstate(over="ignore", divide="ignore")
    def approach(self, refit_outliers: Callable[[], None] = lambda: None) -> Array:
        """Come near the posterior from afar, by tempering: exact data would throw the first steps far off.

        Outliers are weighted down as they stand out. Once the map has made a cloud of one, it looks sound.
        But a star that agrees with its neighbours is behind a cloud that the map has yet to make. Returns
        each star's gap from its neighbours, in mag, for the next steps.
        """
        gaps = MAG_PER_ATTENUATION * np.abs(gaps_from_neighbours(self.model.prior.kernel, self.system.stars))
        mean = self.system.stars.mean
        predicted = self.system.integrate(density_of(self.state.log_density))[:, 0].astype(float)
        # The stars answer only to dust that they can see, so the steps start with as much as they allow.
        level = mean(np.hypot(self.stars.excess, np.sqrt(self.stars.noise))) / mean(predicted)
        self.state.log_density = self.state.log_density + math.log(level)
        inflation = 3 * mean((self.stars.excess - level * predicted) ** 2 / self._local_noise().total)
        while inflation > 1:
            self.linearise(inflation)
            self.state.log_density = self.state.log_density + _DAMPING * _tamed(self.step(_APPROACH_EXCESS))
            refit_outliers()
            self._judge_outliers(gaps)
            inflation /= _COOLING
        return gaps

    @np.errstate(over="ignore", divide="ignore")
    def advance(self, steps: int, gaps: Array | float = math.inf) -> None:
        """Take some steps, and after each decide again which stars are outliers: at most by their `gaps`."""
        path = _Extrapolation()
        for _ in range(steps):
            self.linearise()
            self.state.log_density = path.next(self.state.log_density, _tamed(self.step(_STEP_EXCESS)))
            self._judge_outliers(gaps)

    @np.errstate(over="ignore", divide="ignore")
    def converge(self, tolerance: float) -> float:
        """Step until s is within `tolerance` σ rms, with v and the outliers held. Return the error left."""
        self._leverage_power = 2  # as for weak data. With v held, peaks would otherwise sharpen and wander
        path = _Extrapolation()
        size = math.inf
        for _ in range(_MOST_STEPS):
            self.linearise()
            change = self.step(min(_STEP_EXCESS, (_SOLVED_SHARE * max(size, tolerance)) ** 2))
            self.state.log_density = path.next(self.state.log_density, _tamed(change))
            size = self.system.team.allgather(self._in_sigmas(change))[0]
            if _STEPS_LEFT * size <= tolerance:
                return _STEPS_LEFT * size
        raise DustError(
            f"the positive model did not converge: after {_MOST_STEPS} steps the map is still off by "
            f"{_STEPS_LEFT * size:.2g} σ, against --tolerance {tolerance:g}. Let the model be fitted, keep "
            "--noise robust, add an error floor such as --scatter 0.02, or raise --tolerance."
        )

    def step(self, excess: float) -> Array:
        """Solve the linearised problem. Return the change of s that it asks for."""
        state, system = self.state, self.system
        from_prior = (self.log_median + state.variance / 2 - state.log_density)[:, None]
        change = from_prior + system.covariance(self._node_weights())
        missed = (
            self.stars.excess[:, None] - system.response(1 + change) - system.noise[:, None] * state.weights
        )
        state.weights = state.weights + system.solve(missed, None, excess)
        state.node_weights = self._node_weights()
        return (from_prior + system.covariance(state.node_weights))[:, 0]

    def _node_weights(self) -> Array:
        """d Gᵀ weights, less the leverage.

        More dust at a node narrows the posterior around it, so less of the probability lies there than the
        best fit suggests. The leverage is the gradient of that narrowing, ½ ln det K.
        """
        system, state = self.system, self.state
        growth = (system.density / state.sampled_density) ** self._leverage_power
        return system.node_weights(state.weights) - growth * state.leverage[:, None].astype(np.float32)

    def left_out(self) -> tuple[Array, Array]:
        """Each star's residual from a prediction made without it, and its variance if it is sound, in mag.

        The prediction is log-normal. Its long upper tail lets a lone star behind a cloud count as sound.
        """
        sound = self._inflation * self.noise.total
        prediction = self.state.uncertainty * sound
        residual = self.state.weights[:, 0] * (self.system.noise + prediction)
        surplus = residual / np.maximum(self.stars.excess - residual, np.sqrt(sound))
        surplus = surplus.clip(1e-6, _TAIL_ODDS / max(self.model.outliers.fraction, 1e-6))
        prediction *= (surplus / np.log1p(surplus)) ** 2
        return MAG_PER_ATTENUATION * residual, MAG_PER_ATTENUATION**2 * (sound + prediction)

    def deviations(
        self, seed: int, block: int, start: Array | None, excess: float
    ) -> tuple[Array, Array, Array]:
        """Samples of the linearised posterior about its mean: a draw less the map of its own mock data.

        Returns the stars' weights, the draws, and those maps.
        """
        system = self.system
        draws = system.draws(seed, block)
        noise = np.sqrt(system.noise)[:, None] * white_noise(self.stars.row, seed, "stars", columns_of(block))
        weights = system.solve(system.response(draws) + noise, start, excess)
        return weights, draws, system.covariance(system.node_weights(weights))

    @np.errstate(over="ignore", divide="ignore")
    def update_variance(self, blocks: int, excess: float, *, with_trends: bool = False) -> float:
        """Estimate v from samples. Return the rms change of s that it asks for, in σ."""
        state, system = self.state, self.system
        self.linearise()
        left, explained, leverage = np.zeros((3, len(system.nodes)))
        in_stars = np.zeros(len(self.stars))
        for block in range(blocks):
            state.sample_weights[:, block], draws, maps = self.deviations(
                OWN_SEED, block, state.sample_weights[:, block], excess
            )
            left += self._averages.mean_square(draws - maps) / blocks
            explained += self._averages.mean_square(maps) / blocks
            weights = system.node_weights(state.sample_weights[:, block])
            finest = system.covariance(weights, only_scale=0)  # the other scales would add little but noise
            leverage += np.einsum("js,js->j", weights, finest) / (BLOCK * blocks)
            in_stars += np.mean(system.response(draws - maps) ** 2, axis=1) / blocks
        state.sampled_density = system.density
        state.leverage = leverage
        # A star's fitted part and its residual part share its noise in the ratio of its uncertainty.
        precision = np.mean(state.sample_weights[:, :blocks].astype(float) ** 2, axis=(1, 2))
        state.uncertainty = in_stars / (system.noise * precision) / self.noise.total

        subgrid = self.model.prior.subgrid_variance
        on_lattice = self.prior_variance - subgrid
        before = state.variance
        if with_trends:  # the draws then have more than the scales' variance
            state.variance = with_subgrid(np.minimum(left, on_lattice), on_lattice, subgrid)
        else:
            state.variance = with_subgrid(
                variance_from_samples(left, explained, on_lattice), on_lattice, subgrid
            )
        change = math.sqrt(np.mean((state.variance - before) ** 2 / state.variance)) / 2
        return system.team.allgather(change)[0]

    def _judge_outliers(self, gaps: Array | float) -> None:
        state = self.state
        residual, variance = self.left_out()
        wanted = self.model.outliers.probability(np.minimum(np.abs(residual), gaps), variance)
        probability = settled_probability(state.outlier_probability, state.outlier_change, wanted)
        state.outlier_change = probability - state.outlier_probability
        state.outlier_probability = probability

    def _local_noise(self) -> NoiseTerms:
        return local_noise(self.model, self._catalogue_noise, self.system, density_of(self.state.log_density))

    def _in_sigmas(self, change: Array) -> float:
        """The rms of a change of s: at the nodes, or in the stars' attenuations if that is larger."""
        at_nodes = np.mean(change**2 / self.state.variance)
        at_stars = self.system.stars.mean(
            self.system.response(change[:, None])[:, 0] ** 2 / self.system.noise
        )
        return math.sqrt(max(at_nodes, at_stars))


def settled_probability(last: Array, last_change: Array, wanted: Array) -> Array:
    """The next outlier probabilities. One that turns back goes half way, in the ln of the star's weight.

    A star behind a cloud can look like an outlier while the map trusts it, and sound while it does not. With
    whole steps it would swing between the two for ever.
    """
    halfway = 1 - np.sqrt(np.maximum(1 - last, _LEAST_WEIGHT) * (1 - wanted))
    turning = (np.abs(last_change) > _SWING) & ((wanted - last) * last_change < 0)
    return np.where(turning, halfway.clip(np.minimum(last, wanted), np.maximum(last, wanted)), wanted)


def variance_from_samples(left: Array, explained: Array, prior: float) -> Array:
    """The posterior variance, from the mean squares of what the maps of draws leave and what they explain.

    The two are independent and sum to the prior's variance, so each gives an estimate. Weighing them makes
    the result exact where the data say nothing.
    """
    share = left / (left + explained + 1e-30)
    direct, indirect = (1 - share) ** 2, share**2
    variance = (direct * left + indirect * np.maximum(prior - explained, 0)) / (direct + indirect)
    return variance.clip(1e-6 * prior, prior)


def with_subgrid(variance: Array, on_lattice: float, subgrid: float) -> Array:
    """Add what is finer than the lattice to a posterior variance, whose prior value is `on_lattice`.

    About half of it is only the smoothing by interpolation, and that half shrinks as the nodes become known.
    """
    return variance + subgrid * (1 + variance / on_lattice) / 2


def _tamed(change: Array) -> Array:
    """The linear problem asks for d (1 + change). Taking the ln of that never overflows."""
    return np.sign(change) * np.log1p(np.abs(change))


class _Extrapolation:
    """Anderson's method: mixes the last few points so that the mixture of their steps is least."""

    def __init__(self) -> None:
        self._points: deque[Array] = deque(maxlen=_REMEMBERED + 1)
        self._steps: deque[Array] = deque(maxlen=_REMEMBERED + 1)

    def next(self, point: Array, step: Array) -> Array:
        self._points.append(point)
        self._steps.append(step)
        moves, turns = np.diff(self._points, axis=0), np.diff(self._steps, axis=0)
        mixture = np.linalg.lstsq(turns @ turns.T, turns @ step, rcond=1e-6)[0]
        move = _DAMPING * step - _tamed(mixture @ (moves + _DAMPING * turns))
        if move @ step > _LEAST_HEADWAY * (step @ step):
            return point + move
        # It is drawn to a saddle, as where a cloud is about to move along the ray. Plain steps lead away.
        self._points.clear()
        self._steps.clear()
        return point + _DAMPING * step


class _Averages:
    """Averages over the 27 nodes around each node, or as many of them as exist. Collective."""

    _CELL = np.einsum("i,j,k->ijk", *[[1.0, 4, 1]] * 3)  # gives the mean square of a trilinear interpolant
    _SMOOTH = np.einsum("i,j,k->ijk", *[[1.0, 2, 1]] * 3)  # hides the lattice of the next level, and noise
    _LEAST_SHARE = 0.1  # of a node's own mean square, that the points near it have

    def __init__(self, system: LinearisedSystem) -> None:
        self._system = system
        self._stencil = Stencil(np.ones((3, 3, 3), bool), system.nodes, system.nodes[system.own])
        self._ones = np.ones((len(system.nodes), 1), np.float32)

    def mean_square(self, block: Array) -> Array:
        """Of the interpolated fields of a block, over its columns and the points near each node.

        The smoothing is geometric, or the wide errors beside a cloud would swamp the narrow ones within it.
        """
        squares = np.einsum("js,js->j", block, self._average(self._CELL, block))
        least = self._LEAST_SHARE * np.einsum("js,js->j", block, block) + 1e-20
        logs = np.log(np.maximum(squares, least) / block.shape[1])
        return np.exp(self._average(self._SMOOTH, logs[:, None])[:, 0].astype(float))

    def _average(self, weights: Array, block: Array) -> Array:
        average = self._stencil.of_sources(weights, block) / self._stencil.of_sources(weights, self._ones)
        return self._system.team.concatenate(average)
