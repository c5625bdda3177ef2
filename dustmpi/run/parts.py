"""A part: one subdomain's predictions, before blending, in a file of its own."""

import json
import math
import time
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import h5py
import numpy as np

from dustmpi.domain.core import BLEND
from dustmpi.domain.targets import Region, pieces, relative, shape_of
from dustmpi.maps.hdf5 import new_hdf5
from dustmpi.run.subdomain import Solved, points_of
from dustmpi.runtime import progress
from dustmpi.runtime.checkpoints import Checkpoints
from dustmpi.solvers.posterior import Fields
from dustmpi.units import Array

_PIECE_VALUES = 2**22  # numbers predicted at a time, which bounds the memory
_PIECE_SECONDS = 8.0  # and their cost on each core, which bounds the wait for a stop


def write_part(
    path: Path, fingerprint: str, subdomain: int, solved: Solved, checkpoints: Checkpoints
) -> None:
    """Predict wherever the subdomain's weight is not zero. Collective; the group's root writes."""
    job, (points, grid) = solved.job, (solved.job.targets.points, solved.job.targets.grid)
    core, cost = job.plan.subdomains[subdomain].core, job.plan.subdomains[subdomain].cost
    index, _ = points_of(job, subdomain)
    voxels = grid.between(*core.corners(BLEND * job.prior.scale_length)) if grid else (slice(0, 0),) * 3
    # The pieces may not depend on the ranks, since a resumed run must find the same ones.
    most = int(
        max(min(_PIECE_VALUES / job.contents.values_per_point, _PIECE_SECONDS / cost.point_seconds), 1024)
    )

    def predicted() -> Iterator[tuple[str, Region, Fields]]:
        if points is not None:
            for piece in pieces((slice(0, len(index)),), most):
                yield "points", piece, _predict(solved, points[index[piece]], "points", piece, checkpoints)
        if grid is not None:
            for piece in pieces(voxels, most):
                fields = _predict(solved, grid.positions(piece), "grid", piece, checkpoints)
                yield "grid", relative(piece, voxels), fields

    shapes = {"points": index.shape, "grid": shape_of(voxels)}
    with ExitStack() as stack, progress.stage("predict", len(index) + math.prod(shapes["grid"])):
        file = (
            stack.enter_context(new_hdf5(path, overwrite=True, sealed=True))
            if checkpoints.team.is_root
            else None
        )
        for group, region, fields in predicted():
            if file is not None:
                _store(file, group, shapes[group], region, fields)
        if file is not None:
            file["index"] = index
            file.attrs["fingerprint"], file.attrs["facts"] = fingerprint, json.dumps(solved.facts)
            file.attrs["voxels"] = [(axis.start, axis.stop) for axis in voxels]


def _predict(solved: Solved, xyz: Array, group: str, piece: Region, checkpoints: Checkpoints) -> Fields:
    name, began = "-".join([group, *(f"{axis.start}_{axis.stop}" for axis in piece)]), time.monotonic()
    fields = checkpoints.load(name)
    if fields is None:
        fields = solved.predict(xyz.reshape(-1, 3))
        if checkpoints.team.any(time.monotonic() - began > checkpoints.interval / 60):
            checkpoints.save(name, fields)
    progress.advance(xyz.size // 3)
    checkpoints.offer()
    return {key: values.reshape(values.shape[:-1] + xyz.shape[:-1]) for key, values in fields.items()}


def _store(file: h5py.File, group: str, shape: tuple[int, ...], region: Region, fields: Fields) -> None:
    for name, values in fields.items():
        samples = values.shape[: values.ndim - len(shape)]
        if f"{group}/{name}" not in file:
            chunks = (1,) * len(samples) + tuple(min(n, 2**14 if group == "points" else 16) for n in shape)
            file.create_dataset(f"{group}/{name}", samples + shape, np.float64, chunks=chunks)
        file[group][name][(..., *region)] = values
