"""What the Gauss–Newton steps have found so far, and how that is saved and handed on."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from dustmpi.positive.linearised import LinearisedSystem
from dustmpi.runtime import OWN_ROWS, Team
from dustmpi.units import Array

_NODES, _STARS = f"{OWN_ROWS}_of_nodes", f"{OWN_ROWS}_of_stars"
_FIELDS = {
    _NODES: ("log_density", "variance", "leverage", "node_weights", "sampled_density"),
    _STARS: ("outlier_probability", "outlier_change", "uncertainty", "weights", "sample_weights"),
}
# Weights balance each other, so these are of no use with other stars.
_OF_THESE_STARS = "leverage", "node_weights", "sampled_density", "weights", "sample_weights"


@dataclass
class State:
    """Of this rank's J nodes and N stars."""

    log_density: Array  # ln d, (J,)
    variance: Array  # v, (J,): of ln ρ at the points around each node
    leverage: Array  # ℓ, (J,)
    weights: Array  # K⁻¹y of the last step, (N, 1)
    node_weights: Array  # w = d Gᵀ K⁻¹y − ℓ, (J, 1): the mean of ln ρ is the prior's plus C w
    sample_weights: Array  # K⁻¹y for the samples, (N, ERROR_BLOCKS, BLOCK)
    sampled_density: Array  # (J, 1): the d for which those and the leverage hold
    outlier_probability: Array  # (N,)
    outlier_change: Array  # (N,): the last change of that
    uncertainty: Array  # (N,): the variance of a prediction made without the star, over its noise

    def saved(self, system: LinearisedSystem) -> dict[str, Array]:
        """A record for each node and for each star, under its key: for a checkpoint, or as a job's start."""
        tables = {}
        for table, keys in _keys(system).items():
            columns = {"key": keys} | {name: getattr(self, name) for name in _FIELDS[table]}
            tables[table] = np.empty(
                len(keys), [(name, each.dtype, each.shape[1:]) for name, each in columns.items()]
            )
            for name, column in columns.items():
                tables[table][name] = column
        return tables

    def take_from(self, saved: Mapping[str, Array], system: LinearisedSystem) -> tuple[int, int]:
        """Whatever applies to the system, from records that any ranks hold. Collective.

        Returns how many of its stars they lack, and how many others they have.
        """
        team, keys = system.team, _keys(system)
        found = {table: _look_up(saved[table], keys[table], team) for table in keys}
        known = {table: found[table]["key"] == keys[table] for table in keys}
        shared = team.total(np.count_nonzero(known[_STARS]))
        new, others = len(system.stars) - shared, team.total(len(saved[_STARS])) - shared
        for table, names in _FIELDS.items():
            for name in names:
                if not (name in _OF_THESE_STARS and (new or others)):
                    getattr(self, name)[known[table]] = found[table][name][known[table]]
        return new, others


def _keys(system: LinearisedSystem) -> dict[str, Array]:
    return {_NODES: system.lattice.keys, _STARS: system.stars.own.row.astype(np.int64)}


def _look_up(records: Array, keys: Array, team: Team) -> Array:
    """The record with each key, or else some other. The rank key mod size is sent both. Collective."""
    held = np.concatenate([team.send(records["key"] % team.size, records), np.zeros(1, records.dtype)])
    held["key"][-1] = np.iinfo(np.int64).max
    order = np.argsort(held["key"])
    return team.ask(
        keys % team.size, keys, lambda asked: held[order[np.searchsorted(held["key"][order], asked)]]
    )
