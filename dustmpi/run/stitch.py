"""Join the parts into the map, one block at a time. Needs nothing but the workspace."""

import json
import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from dustmpi.domain.blend import Blend, Disagreement
from dustmpi.domain.core import Core, Cut
from dustmpi.domain.targets import Region, overlap, pieces, relative, shape_of
from dustmpi.errors import DustError
from dustmpi.maps.hdf5 import is_intact, new_hdf5
from dustmpi.maps.layout import INFORMED_BELOW
from dustmpi.maps.writer import MapWriter
from dustmpi.run.workspace import Workspace
from dustmpi.runtime import progress
from dustmpi.units import Array

log = logging.getLogger(__name__)

_BLOCK_VALUES = 2**22


@dataclass(frozen=True)
class _Part:
    path: Path
    core: Core
    index: Array  # of its points, ascending
    voxels: Region
    facts: dict[str, Any]

    def read(self, group: str, region: Region) -> dict[str, Array]:
        with h5py.File(self.path, "r", locking=False) as file:
            return {name: values[(..., *region)] for name, values in file[group].items()}


def stitch_parts(workspace: Workspace, *, overwrite: bool) -> None:
    """Write the map, or say which parts are missing."""
    if not workspace.skeleton.exists() or not is_intact(workspace.skeleton):
        raise DustError(
            f"{workspace.folder} holds no sound plan of a map. Run 'dustmpi solve' with "
            f"-o {workspace.output}: it keeps any finished parts."
        )
    with new_hdf5(workspace.output, overwrite=overwrite, template=workspace.skeleton) as file:
        parts, writer = _open_parts(workspace, file), MapWriter(file)
        prior_std, disagreement = math.sqrt(file.attrs["variance"]), Disagreement()
        total = informed = negative = 0
        for group, region, blend in _blends(file, parts):
            fields = blend.fields
            disagreement.add(blend.differences(prior_std))
            if "std" in fields:
                fields["std_ratio"] = fields["std"] / prior_std
                total += fields["std"].size
                informed += np.count_nonzero(fields["std_ratio"] < INFORMED_BELOW)
                negative += np.count_nonzero(fields["mean"] < -2 * fields["std"])
            writer.write(group, region, fields)
        lower, upper = np.swapaxes([part.core.corners() for part in parts], 0, 1)
        writer.add_cores(lower, upper, np.array([part.facts["stars"] for part in parts]))
        writer.describe(_solver_record([part.facts for part in parts], has_std=total > 0))
        if total:
            writer.describe({"informed_fraction": informed / total, "negative_fraction": negative / total})
        if disagreement.count:
            writer.describe({"overlap_rms": disagreement.rms, "overlap_max": disagreement.worst})


def _open_parts(workspace: Workspace, skeleton: h5py.File) -> list[_Part]:
    cuts = json.loads(skeleton.attrs["plan"])["cuts"]
    missing = workspace.missing(skeleton.attrs["fingerprint"], list(range(len(cuts))))
    if missing:
        names = ", ".join(workspace.part(subdomain).name for subdomain in missing[:40])
        raise DustError(
            f"{workspace.folder} lacks {len(missing)} of its {progress.counted(len(cuts), 'part')}: {names}"
            f"{', ...' if len(missing) > 40 else ''}. Run the solve or the job array again; "
            "it does only these."
        )
    parts = []
    for subdomain, its_cuts in enumerate(cuts):
        path, core = workspace.part(subdomain), Core(tuple(Cut(*cut) for cut in its_cuts))
        with h5py.File(path, "r", locking=False) as file:
            voxels = tuple(slice(*map(int, axis)) for axis in file.attrs["voxels"])
            parts.append(_Part(path, core, file["index"][:], voxels, json.loads(file.attrs["facts"])))
    return parts


def _blends(file: h5py.File, parts: list[_Part]) -> Iterator[tuple[str, Region, Blend]]:
    scale_length = file.attrs["scale_length"]
    most = _BLOCK_VALUES // (8 + 2 * json.loads(file.attrs["settings"])["samples"])
    if "points" in file:
        for block in pieces((slice(0, len(file["points/xyz"])),), most):
            xyz, blend = file["points/xyz"][block], Blend(shape_of(block))
            for part in parts:
                rows = slice(*np.searchsorted(part.index, [block[0].start, block[0].stop]))
                if len(where := part.index[rows] - block[0].start):
                    blend.add(
                        (where,), part.core.weight(xyz[where], scale_length), part.read("points", (rows,))
                    )
            yield "points", block, blend
    if "grid" in file:
        axes = [file["grid"][name][:] for name in "xyz"]
        for block in pieces(tuple(slice(0, len(axis)) for axis in axes), most):
            blend = Blend(shape_of(block))
            for part in parts:
                if math.prod(shape_of(shared := overlap(block, part.voxels))):
                    xyz = np.stack(
                        np.meshgrid(*map(np.ndarray.__getitem__, axes, shared), indexing="ij"), axis=-1
                    )
                    fields = part.read("grid", relative(shared, part.voxels))
                    blend.add(relative(shared, block), part.core.weight(xyz, scale_length), fields)
            yield "grid", block, blend


def _solver_record(facts: list[dict[str, Any]], *, has_std: bool) -> dict[str, Any]:
    """The root attributes that say how exact the map is."""
    record: dict[str, Any] = {"log_evidence": facts[0].get("log_evidence") if len(facts) == 1 else None}
    if "spectrum" in facts[0]:
        record["spectrum"] = {"subdomains": [part["spectrum"] for part in facts]}
    if "iterations" not in facts[0]:
        return record | {"std_method": "exact, from the Cholesky factor" if has_std else None}
    record["iterations"] = max(part["iterations"][0] for part in facts)
    record["mean_error"] = max(part["mean_error"] for part in facts)
    if has_std:
        errors = np.abs(np.concatenate([part["std_errors"] for part in facts]))
        record["std_error"], record["std_error_max"] = float(np.median(errors)), float(errors.max())
        record["std_method"] = (
            "local direct solves, with distant stars merged; std_error is their median relative difference "
            f"from the iterative solver's own at {progress.counted(len(errors), 'cell')}"
        )
    return record
