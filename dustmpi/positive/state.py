"""What the Gauss–Newton steps have found, and the records in which that is saved and handed on.

A record has a node's spacing and key, or a star's row. Any rank may hold it.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from dustmpi.lattice.nested import NestedLattice
from dustmpi.runtime import OWN_ROWS, Team
from dustmpi.units import Array

NODES, STARS = f"{OWN_ROWS}_of_nodes", f"{OWN_ROWS}_of_stars"
THRESHOLD = "threshold"  # that of the stage which left them

Records = Mapping[str, Array]  # under those names


@dataclass
class NodeState:
    """Of this rank's J nodes."""

    log_density: Array  # ln d, (J,), without the vertical profile
    variance: Array  # v, (J,): of ln ρ at the points around each node
    leverage: Array  # ℓ, (J,)
    node_weights: Array  # w = d Gᵀ K⁻¹y − ℓ, (J, 1): the mean of ln ρ is the prior's plus C w
    sampled_density: Array  # (J, 1): the d for which the samples and the leverage hold


@dataclass
class StarState:
    """Of this rank's N stars."""

    outlier_probability: Array
    outlier_change: Array  # the last change of that
    uncertainty: Array  # the variance of a prediction made without the star, over its noise
    gap: Array  # of its attenuation from its neighbours', once the first steps have measured that


def records_of(**columns: Array) -> Array:
    records = np.empty(
        len(next(iter(columns.values()))),
        [(name, each.dtype, each.shape[1:]) for name, each in columns.items()],
    )
    for name, column in columns.items():
        records[name] = column
    return records


def node_records(lattice: NestedLattice, **columns: Array) -> Array:
    return records_of(spacing=lattice.spacings, key=lattice.keys, **columns)


def level_of(records: Array, spacing: float) -> Array:
    """Of each node's record, where level 0 has this `spacing`."""
    return np.rint(np.log2(records["spacing"] / spacing)).astype(int)


def on_nodes(records: Array, lattice: NestedLattice) -> tuple[Array, Array]:
    """The record of each of this rank's nodes, and which of them have none. Collective."""
    team, count = lattice.team, len(lattice.keys)
    numbers = lattice.numbers(lattice.serials(level_of(records, lattice.spacing), records["key"]))
    records, numbers = records[numbers >= 0], numbers[numbers >= 0]
    owners = np.searchsorted(np.cumsum(team.allgather(count)), numbers, side="right")
    places = team.send(owners, numbers) - team.offset(count)
    found, missing = np.zeros(count, records.dtype), np.ones(count, bool)
    found[places], missing[places] = team.send(owners, records), False
    return found, missing


def of_stars(records: Array, rows: Array, team: Team) -> tuple[Array, Array]:
    """Likewise for the stars of these catalogue `rows`. The rank row mod size is sent both. Collective."""
    held = team.send(records["row"] % team.size, records)
    held = np.concatenate([np.zeros(1, records.dtype), held])
    held["row"][0] = -1  # the answer for a star with no record

    def find(asked: Array) -> Array:
        places = np.zeros(1 + max(held["row"].max(), asked.max(initial=0)) // team.size, np.int32)
        places[held["row"][1:] // team.size] = np.arange(1, len(held))
        return held.take(places[asked // team.size])

    found = team.ask(rows % team.size, rows, find)
    return found, found["row"] != rows
