"""A stage: the stars, one set of nested lattices, and the linear problem about the present map."""

import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Self

import numpy as np
from scipy.spatial import cKDTree

from dustmpi.lattice.lattice import Owners
from dustmpi.lattice.nested import NestedLattice
from dustmpi.linalg.repeatable import steady
from dustmpi.linalg.sorting import share_sectors
from dustmpi.model import Measurements
from dustmpi.model.floors import equivalent_measurement
from dustmpi.model.likelihood import Noise
from dustmpi.positive.covariance import MultiscaleCovariance
from dustmpi.positive.integrals import Sightlines
from dustmpi.positive.linearised import (
    BLOCK,
    ERROR_BLOCKS,
    OWN_SEED,
    LinearisedSystem,
    columns_of,
    density_of,
)
from dustmpi.positive.merging import Groups
from dustmpi.positive.model import PositiveModel
from dustmpi.positive.state import (
    NODES,
    STARS,
    NodeState,
    Records,
    StarState,
    node_records,
    of_stars,
    on_nodes,
    records_of,
)
from dustmpi.runtime import Shared, progress
from dustmpi.runtime.petsc import PetscScope
from dustmpi.units import Array, distance_of

_FIRST_UNCERTAINTY = 0.5  # of a star's prediction over its noise, until samples tell
_ROW_WORK, _STAR_WORK = 150, 10  # in entries of G
_LANDMARKS = 4096  # stars, by whose directions the nodes are dealt to the ranks


class Stage(ExitStack):
    """Collective. The `model`'s likelihood may be replaced, as a fit does."""

    residual: Array  # each star's, from the present map
    noise: Noise  # its V as an inlier

    def __init__(
        self,
        model: PositiveModel,
        stars: Shared[Measurements],
        wanted: Sequence[Array],
        start: Records,
        most_lost: Callable[[Array], Array | float],
        max_iterations: int,
    ) -> None:
        """The `stars` are from `sort_stars`, and the nodes are `wanted` as `NestedLattice.around` takes them.

        It goes on from the `start`, if that has records. `most_lost(xyz)` is the χ² that a group may lose.
        """
        super().__init__()
        self.model, self.prior, self.team = model, model.lattice_prior, stars.team
        self.scope = scope = self.enter_context(PetscScope(self.team))
        with progress.stage("build G and C"):
            sectors = share_sectors(stars, _work(stars, start))
            self.stars = stars = Shared.joining(stars.select(slice(sectors[0], sectors[-1])), self.team)
            self.owners = _owners(stars)
            self.lattice = NestedLattice.around(self.prior.spacing, wanted, self.team, self.owners)
            self.covariance = MultiscaleCovariance(scope, self.prior, self.lattice)
            self.sightlines = Sightlines(scope, stars.own, self.prior, self.lattice)
        self._predicted_for: Array | None = None
        self._begin_at(start)
        with progress.stage("merge stars"):
            self._predict()
            draws = density_of(self.nodes.log_density) * self.covariance.draws(OWN_SEED, columns_of(0))
            precision, signals = 1 / self.noise.total, self.sightlines.integrate(draws)
            self.groups = Groups(sectors - sectors[0], signals, precision / most_lost(stars.own.xyz))
            merged = Shared.joining(self.groups.merged(stars.own, precision), self.team)
        self.system = LinearisedSystem(model, self.lattice, self.covariance, merged, max_iterations)
        self.enter_context(self.system)
        self.weights = np.zeros((len(merged.own), 1))  # K⁻¹y of the last step
        self.sample_weights = np.zeros((len(merged.own), ERROR_BLOCKS, BLOCK), np.float32)  # their α

    def __enter__(self) -> Self:
        return self

    def linearise(self, inflation: float = 1.0, *, trace: bool = True) -> None:
        """Set the system's d and V from the state, with the inliers' V inflated.

        Unless it is to `trace` the stars' own rays, V stays, and their groups' rays move their residuals.
        """
        if trace:
            self._predict()
        else:
            moved = self.system.integrate(density_of(self.nodes.log_density) - self.system.density)
            self.residual = self.residual - self.groups.each(moved[:, 0])
        self.inlier_noise = inflation * self.noise.total
        self.probability = self.verdicts.outlier_probability  # that of the V in the system
        self.precision = 1 / self.model.likelihood.effective_variance(self.inlier_noise, self.probability)
        noise = 1 / self.groups.total(self.precision)
        self.system.linearise(density_of(self.nodes.log_density), noise, briefly=inflation > 1)

    def from_prior(self) -> Array:
        """The Δ that the prior alone asks for, as a column."""
        return (self.log_median + self.nodes.variance / 2 - self.nodes.log_density)[:, None]

    def leverage(self, power: int) -> Array:
        """ℓ as a column. Between its estimates, where it is above 0, it grows as d to this `power`."""
        leverage = self.nodes.leverage[:, None].astype(np.float32)
        return leverage * np.where(leverage > 0, self.system.density / self.nodes.sampled_density, 1) ** power

    def mean_in_groups(self, values: Array) -> Array:
        """Weighted by the stars' precisions."""
        return self.groups.total(self.precision * values) * self.system.noise

    def star_weights(self) -> Array:
        """K⁻¹y of the last step, as it would be with a row for each star."""
        unexplained = self.weights[:, 0] * self.system.noise - self.mean_in_groups(self.residual)
        return self.precision * (self.residual + self.groups.each(unexplained))

    def records(self, **node_columns: Array) -> dict[str, Array]:
        """From which a later stage can start."""
        held = self.prior.held(self.lattice.level).clip(1e-9)
        narrowed = (self.prior.variance - self.nodes.variance) / held  # the share of it that the data explain
        node_columns |= {"log_density": self.nodes.log_density, "narrowed": narrowed}
        shares = {"rows": 1 / self.groups.sizes, "entries": self.system.entries / self.groups.sizes}
        shares = {name: self.groups.each(values.astype(np.float32)) for name, values in shares.items()}
        stars = records_of(row=self.stars.own.row.astype(np.int64), **vars(self.verdicts), **shares)
        return {NODES: node_records(self.lattice, **node_columns), STARS: stars}

    def _begin_at(self, start: Records) -> None:
        self.log_median = self.prior.log_median(self.lattice.xyz)
        count, stars, held = len(self.log_median), self.stars.own, self.prior.held(self.lattice.level)
        log_density = self.log_median + self.prior.variance / 2
        self.nodes = NodeState(
            log_density=log_density,
            variance=self.prior.variance - 2 * held / 3,
            leverage=np.zeros(count),
            node_weights=np.zeros((count, 1), np.float32),
            sampled_density=density_of(log_density),
        )
        self.verdicts = StarState(
            *(np.full(len(stars), each) for each in (0.0, 0.0, _FIRST_UNCERTAINTY, np.inf))
        )
        if not start:  # the stars answer only to dust that they can see, so it starts as much as they allow
            measured = self.model.likelihood.residual(stars, 0.0)
            most = self.stars.mean(np.sqrt(measured**2 + self.model.likelihood.noise(stars).total))
            self._predict()
            factor = steady(most / self.stars.mean(self.prediction.mean))
            self.nodes.log_density = log_density + math.log(factor)
            return
        found, missing = on_nodes(start[NODES], self.lattice)
        # A new node takes its parents' dust, and the data have yet to say anything of its own scale.
        known = np.column_stack([found["log_density"] - log_density, found["narrowed"].clip(0, 0.999) * held])
        known[missing | (held == 0)] = 0
        self.covariance.transfers.fill(known, missing)
        self.nodes.log_density = log_density + known[:, 0]
        self.nodes.variance = self.prior.variance - known[:, 1]
        found, missing = of_stars(start[STARS], stars.row, self.team)
        for name, values in vars(self.verdicts).items():
            values[~missing] = found[name][~missing]

    def _predict(self) -> None:
        """Each star's residual from the present map, and its V as an inlier; or an upper limit's like."""
        if self._predicted_for is not self.nodes.log_density:
            with progress.stage("trace rays"):
                self.prediction = self.sightlines.predict(density_of(self.nodes.log_density))
            self._predicted_for = self.nodes.log_density
        likelihood, (mean, over_distances, missed, subgrid) = self.model.likelihood, self.prediction
        self.residual = likelihood.residual(self.stars.own, mean)
        self.noise = likelihood.noise(self.stars.own, over_distances + missed + subgrid)
        if likelihood.systematics.has_floor:
            limits, variance = likelihood.is_limit(self.stars.own), self.noise.total
            self.residual[limits], variance[limits] = equivalent_measurement(
                self.residual[limits], variance[limits]
            )


def _work(stars: Shared[Measurements], start: Records) -> Array:
    """That of each of this rank's stars, by the last stage or else by the length of its ray. Collective."""
    if not start:
        return distance_of(stars.own.xyz)
    found = of_stars(start[STARS], stars.own.row, stars.team)[0]
    return found["entries"] + _ROW_WORK * found["rows"].astype(float) + _STAR_WORK


def _owners(stars: Shared[Measurements]) -> Owners:
    """A node goes to the rank that has the stars in its direction, so that few rays cross others' nodes."""
    xyz = stars.own.xyz[stars.fair_mask(_LANDMARKS)]
    ranks = stars.team.concatenate(np.full(len(xyz), stars.team.rank))
    tree = cKDTree(stars.team.concatenate(xyz / distance_of(xyz)[:, None]))
    return lambda places: ranks[tree.query(places / distance_of(places)[:, None])[1]]
