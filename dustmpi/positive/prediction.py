"""The fields of a positive map: their values at the nodes, and from those at any position."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dustmpi.lattice.nested import NestedLattice
from dustmpi.lattice.nested_rays import Cells
from dustmpi.maps.node_fields import Fields, NodeFields
from dustmpi.model import Measurements
from dustmpi.model.likelihood import SUBGRID_SHARE
from dustmpi.model.white_noise import white_noise
from dustmpi.positive.covariance import MultiscaleCovariance
from dustmpi.positive.linearised import OWN_SEED, columns_of, density_of
from dustmpi.positive.prior import LatticePrior
from dustmpi.positive.star_spacing import star_spacing
from dustmpi.positive.state import on_nodes
from dustmpi.runtime import Shared
from dustmpi.runtime.petsc import PetscScope
from dustmpi.units import Array


@dataclass(frozen=True)
class Solution:
    """Records of a solve's nodes. A sample is a draw of the prior, less C times its weights."""

    nodes: Array  # with the fields of `NodeState`
    errors: Sequence[Array]  # for each block of the samples behind the errors: their `weights`
    samples: Sequence[Array] = ()  # likewise for those that the user asked for
    seed: int = 0  # of those
    count: int = 0


class Predictor:
    """On a `lattice` that has the solve's nodes and perhaps more. Collective.

    Every rank gives the same positions or nodes, and gets the same values.
    """

    def __init__(
        self,
        prior: LatticePrior,
        lattice: NestedLattice,
        solution: Solution,
        stars: Shared[Measurements],
        *,
        std: bool,
    ) -> None:
        self._lattice = lattice
        self._prior = prior
        with PetscScope(lattice.team) as scope:
            self._nodes = _node_values(prior, lattice, MultiscaleCovariance(scope, prior, lattice), solution)
        self._names = [
            "mean",
            "median",
            "extinction",
            *["std", "log_std", "std_ratio", "extinction_std"] * std,
        ]
        if std:
            self._nodes["star_spacing"] = star_spacing(stars, lattice.xyz)[:, None].astype(np.float32)
        else:
            del self._nodes["deviations"], self._nodes["unresolved"]

    def fields(self, xyz: Array, *, samples: bool) -> Fields:
        team, order = self._lattice.team, np.arange(len(xyz))
        names = self._names + ["samples", "extinction_samples"] * (samples and "samples" in self._nodes)
        if team.size > 1:  # each takes a wedge about the Sun, so that their sightlines share few nodes
            order = np.argsort(np.arctan2(xyz[:, 1], xyz[:, 0]), kind="stable")
        prior = self._prior
        fields = NodeFields(Cells(self._lattice), prior.height, prior.variance, prior.is_nested, self._read)
        mine = xyz[order[team.local_slice(len(xyz))]]
        found, places = (
            fields.at_points(mine, names) | fields.along_rays(mine, names),
            np.argsort(order),
        )
        return {name: team.concatenate(found[name].T)[places].T for name in names}

    def at_nodes(self, level: Array, keys: Array) -> Fields:
        """The datasets of the map's levels."""
        serials = self._lattice.serials(level, keys)
        found = {name: self._read(name, serials).T for name in self._nodes}
        return {
            name: values if name in ("deviations", "samples") else values[0] for name, values in found.items()
        }

    def _read(self, name: str, serials: Array) -> Array:
        with PetscScope(self._lattice.team) as scope:
            return self._lattice.borrow(scope, serials).fetch(self._nodes[name])


def _node_values(
    prior: LatticePrior, lattice: NestedLattice, covariance: MultiscaleCovariance, solution: Solution
) -> Fields:
    """Blocks for this rank's nodes, named as in the map's levels."""

    def deviations(seed: int, blocks: Sequence[Array]) -> Array:
        found = []
        for block, records in enumerate(blocks):
            found.append(covariance.draws(seed, columns_of(block)))
            found[-1] -= covariance.times(on_nodes(records, lattice)[0]["weights"])
        return np.hstack(found)

    solved, is_new = on_nodes(solution.nodes, lattice)
    xyz, finer, held = lattice.xyz, prior.finer(lattice.level), prior.held(lattice.level)
    # At a node that the solve lacked, the data say nothing of its own scale.
    narrowed = np.where(is_new, 0, prior.variance - solved["variance"])[:, None]
    covariance.transfers.fill(narrowed, is_new)
    variance = prior.variance - narrowed[:, 0]
    log_density = prior.log_median(xyz) + covariance.times(solved["node_weights"])[:, 0] + variance / 2
    log_density[~is_new] = solved["log_density"][~is_new]
    mean = density_of(log_density)

    relative = deviations(OWN_SEED, solution.errors)
    # Where stars pin the nodes, those take up most of what is finer. Elsewhere all of it is left.
    unknown = 1 - (narrowed[:, 0] / held.clip(1e-9)).clip(0, 1)
    share = SUBGRID_SHARE + (1 - SUBGRID_SHARE) * unknown**4
    missed = prior.missed(lattice.level) + prior.continuous.subgrid_variance * prior.spacing
    unresolved = share * missed * np.exp(-np.abs(xyz[:, 2]) / prior.height) * mean[:, 0] ** 2
    values = {
        "mean": mean,
        "log_variance": variance[:, None].astype(np.float32),
        "unresolved": unresolved[:, None].astype(np.float32),
        "deviations": relative.astype(np.float16).astype(np.float32),  # as the map stores them
    }
    if solution.count:
        logs = deviations(solution.seed, solution.samples)[:, : solution.count]
        logs += (log_density - (variance - finer * ~is_new) / 2)[:, None]
        noise = white_noise(lattice.keys[is_new], solution.seed, "finer scales", range(solution.count))
        logs[is_new] += np.sqrt(finer[is_new, None]) * noise
        values["samples"] = density_of(logs)
    return values
