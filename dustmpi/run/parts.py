"""A part: one subdomain's predictions, before blending, in a file of its own.

For each target it has a group of fields, over the selection whose indices are in `selection/GROUP/AXIS`.
"""

import json
import math
import time
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import h5py
import numpy as np

from dustmpi.domain.core import Core
from dustmpi.domain.regions import Region, Selection, narrowed, pieces, shape_of
from dustmpi.domain.targets import Target
from dustmpi.maps.hdf5 import new_hdf5
from dustmpi.planning import Job, Subdomain
from dustmpi.planning.cost import PIECE_SECONDS
from dustmpi.planning.schedule import Assignment
from dustmpi.run.subdomain import Fields, Posterior, Solve, solved
from dustmpi.runtime import Checkpoints, Team, progress
from dustmpi.units import Array

_PIECE_VALUES = 2**22  # numbers predicted at a time, which bounds the memory
_SMALLEST_PIECE = 1024  # positions
_CHUNK_VALUES = 2**12  # in a chunk of an HDF5 dataset


@dataclass(frozen=True)
class Part:
    """A finished part, for reading."""

    path: Path
    core: Core
    selections: dict[str, Selection]  # by the target's group
    facts: dict[str, Any]

    @classmethod
    def open(cls, path: Path, core: Core) -> Self:
        with h5py.File(path, "r", locking=False) as file:
            selections = {
                group: tuple(indices[:] for indices in axes.values())
                for group, axes in file["selection"].items()
            }
            return cls(path, core, selections, json.loads(file.attrs["facts"]))

    def read(self, group: str, region: Region) -> Fields:
        with h5py.File(self.path, "r", locking=False) as file:
            return {name: values[(..., *region)] for name, values in file[group].items()}

    def read_outliers(self) -> tuple[Array, Array]:
        """The indices of the stars in its core, and the probability that each is an outlier."""
        with h5py.File(self.path, "r", locking=False) as file:
            if "stars" not in file:
                return np.empty(0, int), np.empty(0)
            return file["stars/index"][:], file["stars/outlier_probability"][:]


def write_part(
    solve: Solve, path: Path, fingerprint: str, job: Job, assignment: Assignment, checkpoints: Checkpoints
) -> None:
    """Solve a subdomain, and predict wherever its weight is not zero. Collective; the group's root writes."""
    subdomain = job.plan.subdomains[assignment.subdomain]
    selections = {target.group: target.near(subdomain.core, job.support) for target in job.targets}
    count = sum(math.prod(shape_of(selection)) for selection in selections.values())
    with ExitStack() as stack:
        posterior = stack.enter_context(solved(solve, job, assignment, checkpoints)) if count else None
        facts = posterior.facts() if posterior else {"stars": 0}
        stack.enter_context(progress.stage("predict", count))
        team, output = checkpoints.team, new_hdf5(path, overwrite=True, sealed=True)
        file = stack.enter_context(output) if team.is_root else None
        if posterior is not None:
            for target, selection in zip(job.targets, selections.values(), strict=True):
                for piece, fields in _predictions(posterior, job, subdomain, target, selection, checkpoints):
                    if file is not None:
                        _store(file.require_group(target.group), shape_of(selection), piece, fields)
            _store_outliers(file, subdomain.core, posterior, team)
        if file is not None:
            for group, selection in selections.items():
                file.update({f"selection/{group}/{axis}": indices for axis, indices in enumerate(selection)})
            file.attrs["fingerprint"] = fingerprint
            file.attrs["facts"] = json.dumps(facts)


def _predictions(
    posterior: Posterior,
    job: Job,
    subdomain: Subdomain,
    target: Target,
    selection: Selection,
    checkpoints: Checkpoints,
) -> Iterator[tuple[Region, Fields]]:
    """The fields in each piece of the selection. A slow piece is saved, for a resumed run to find."""
    # The pieces may not depend on the ranks, since a resumed run must find the same ones.
    width = job.contents.values_per_point + target.further_values
    most = min(_PIECE_VALUES / width, PIECE_SECONDS / subdomain.cost.target_seconds)
    for piece in pieces(shape_of(selection), int(max(most, _SMALLEST_PIECE))):
        name = "-".join([target.group, *(f"{axis.start}_{axis.stop}" for axis in piece)])
        indices = narrowed(selection, piece)
        counts = subdomain.core.weight(target.positions(indices), job.support) > 0
        began = time.monotonic()
        if (fields := checkpoints.load(name)) is None:
            fields = posterior.fields_of(target, indices, counts, integrated=job.contents.integrated)
            if checkpoints.team.any(time.monotonic() - began > checkpoints.interval / 60):
                checkpoints.save(name, fields)
        progress.advance(counts.size)
        checkpoints.offer()
        whole = {
            key: np.zeros(values.shape[:-1] + counts.shape, values.dtype) for key, values in fields.items()
        }
        for key, values in fields.items():
            whole[key][..., counts] = values
        yield piece, whole


def _store(group: h5py.Group, shape: tuple[int, ...], region: Region, fields: Fields) -> None:
    side = round(_CHUNK_VALUES ** (1 / len(shape)))
    for name, values in fields.items():
        samples = values.shape[: values.ndim - len(shape)]
        if name not in group:
            chunks = (1,) * len(samples) + tuple(min(n, side) for n in shape)
            group.create_dataset(name, samples + shape, values.dtype, chunks=chunks)
        if values.any():  # a cone's selection is mostly outside it, and what is never written takes no room
            group[name][(..., *region)] = values


def _store_outliers(file: h5py.File | None, core: Core, posterior: Posterior, team: Team) -> None:
    """Those of the stars in the core, into the `file` that rank 0 has open. Collective."""
    if (probability := posterior.outlier_probability) is None:
        return
    stars = posterior.own_stars()
    inside = core.distance_to(stars.xyz) == 0
    shares = list(team.funnel(iter([(stars.select(inside).number, probability[inside])])))
    if file is not None:
        file["stars/index"], file["stars/outlier_probability"] = map(
            np.concatenate, zip(*shares, strict=True)
        )
