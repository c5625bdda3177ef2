"""What the steps of a positive solve have found so far, and how that is saved and handed on."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dustmpi.lattice.stencil import NodeFinder
from dustmpi.positive.linearised import LinearisedSystem
from dustmpi.runtime.checkpoints import OWN_ROWS
from dustmpi.units import Array

_OF_NODES = "log_density", "variance", "leverage", "node_weights", "sampled_density"
_OF_STARS = "outlier_probability", "outlier_change", "uncertainty", "weights", "sample_weights"


@dataclass
class State:
    """Of J nodes, and of this rank's N stars."""

    log_density: Array  # s, (J,): the ln of the mean density
    variance: Array  # v, (J,): of ln ρ at the points around each node
    leverage: Array  # (J,): the data's share in what is known of each node
    weights: Array  # K⁻¹y of the last step, (N, 1)
    node_weights: Array  # w, (J, 1), from those: the mean of ln ρ is the prior's plus C w
    sample_weights: Array  # K⁻¹y for the samples, (N, ERROR_BLOCKS, BLOCK)
    sampled_density: Array  # (J, 1): the d for which those and the leverage hold
    outlier_probability: Array  # (N,)
    outlier_change: Array  # (N,): the last change of that
    uncertainty: Array  # (N,): the variance of a prediction made without the star, over its noise

    def saved(self) -> dict[str, Array]:
        """For a checkpoint, in which each rank saves a record for each of its stars."""
        columns = {name: getattr(self, name) for name in _OF_STARS}
        layout = [(name, column.dtype, column.shape[1:]) for name, column in columns.items()]
        records = np.empty(len(self.weights), layout)
        for name, column in columns.items():
            records[name] = column
        return {OWN_ROWS: records} | {name: getattr(self, name) for name in _OF_NODES}

    @classmethod
    def restored(cls, saved: dict[str, Array]) -> Self:
        of_stars = {name: saved[OWN_ROWS][name].copy() for name in _OF_STARS}
        return cls(**of_stars, **{name: saved[name] for name in _OF_NODES})


@dataclass
class Start(State):
    """A fit's state, with all its stars on every rank. A solve on other stars and nodes can start from it."""

    nodes: Array
    rows: Array  # of the stars in the catalogue

    @classmethod
    def gathered(cls, state: State, system: LinearisedSystem) -> Self:
        """Collective."""
        join = system.team.concatenate
        whole = replace(state, **{name: join(getattr(state, name)) for name in _OF_STARS})
        return cls(**vars(whole), nodes=system.nodes, rows=join(system.stars.own.row))

    def has_all(self, system: LinearisedSystem) -> bool:
        """Whether it knows every star of the system. Collective."""
        return not system.team.any(not np.isin(system.stars.own.row, self.rows).all())

    def has_just(self, system: LinearisedSystem) -> bool:
        """And no other. Collective."""
        return len(system.stars) == len(self.rows) and self.has_all(system)

    def copy_into(self, state: State, system: LinearisedSystem) -> None:
        """Whatever applies to the system's nodes and stars. Collective."""
        known = (nodes := NodeFinder(self.nodes)(system.nodes)) >= 0
        state.log_density[known] = self.log_density[nodes[known]]
        state.variance[known] = self.variance[nodes[known]]
        seen = (stars := NodeFinder(self.rows)(system.stars.own.row)) >= 0
        state.outlier_probability[seen] = self.outlier_probability[stars[seen]]
        state.outlier_change[seen] = self.outlier_change[stars[seen]]
        state.uncertainty[seen] = self.uncertainty[stars[seen]]
        if self.has_just(system):  # weights balance each other, so a part of them is of no use
            state.leverage[known] = self.leverage[nodes[known]]
            state.sampled_density[known] = self.sampled_density[nodes[known]]
            state.weights = self.weights[stars]
            state.sample_weights = self.sample_weights[stars]
