"""Join the parts into the map, one block at a time."""

import json
import math
import operator
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from typing import Any, Self

import h5py
import numpy as np

from dustmpi.catalog import Catalog
from dustmpi.domain.blend import Blend, Disagreement
from dustmpi.domain.cone import recorded_cores
from dustmpi.domain.regions import Region, index_into, narrowed, overlap, pieces, selected, shape_of
from dustmpi.domain.targets import Checks, Levels, Target, Targets
from dustmpi.errors import DustError
from dustmpi.maps import trust
from dustmpi.maps.hdf5 import is_intact, new_hdf5
from dustmpi.maps.layout import INFORMED_BELOW
from dustmpi.maps.writer import MapWriter
from dustmpi.run.parts import Part
from dustmpi.run.record import write_stars
from dustmpi.run.subdomain import Fields
from dustmpi.run.total_error import total_errors
from dustmpi.run.workspace import Workspace
from dustmpi.runtime import Shared, Team, progress
from dustmpi.units import Array

_BLOCK_VALUES = 2**22  # numbers in memory at a time


def stitch_parts(
    workspace: Workspace, *, overwrite: bool, team: Team, catalog: Shared[Catalog] | None
) -> None:
    """Write the map, or say which parts are missing. Collective: all ranks blend, and rank 0 writes.

    The stars come from the skeleton if it has them, and otherwise from the `catalog`.
    """
    work = team.on_root(lambda: _Work.open(workspace, needs_stars=catalog is None))
    statistics = _Statistics()
    output = new_hdf5(workspace.output, overwrite=overwrite, template=workspace.skeleton)
    with team.open_on_root(output) as file:
        if catalog is not None and not work.has_stars:
            write_stars(file, catalog)
        for group, region, fields in team.funnel(work.blended(team, statistics)):
            MapWriter(file).write(group, region, fields)
        statistics = sum(team.allgather(statistics), _Statistics())
        if file is not None:
            _describe(file, work.parts, statistics)


def _describe(file: h5py.File, parts: list[Part], statistics: "_Statistics") -> None:
    writer = MapWriter(file)
    if file.attrs["noise"] == "robust":
        writer.add_outlier_probability(_outlier_probability(parts, len(file["stars/row"])))
    if Levels.group in file:
        some = slice(None, None, 1 + len(file["stars/row"]) // trust.MOST_STARS)
        xyz, probability = file["stars/xyz"][some], file.get("stars/outlier_probability")
        is_outlier = np.zeros(len(xyz), bool) if probability is None else probability[some] > 0.5
        writer.add_trust(trust.Trust.of(xyz, is_outlier))
    lower, upper = np.swapaxes([part.core.corners() for part in parts], 0, 1)
    writer.add_cores(lower, upper, np.array([part.facts["stars"] for part in parts]))
    writer.describe(_solver_record([part.facts for part in parts], has_std=statistics.positions > 0))
    writer.describe(statistics.attributes())
    if "reference" in file.attrs:
        writer.describe(total_errors(json.loads(file.attrs.pop("reference")), file))


@dataclass(frozen=True)
class _Work:
    """What a workspace holds for the stitch."""

    attributes: dict[str, Any]  # of the skeleton
    targets: Targets
    parts: list[Part]
    has_stars: bool

    @classmethod
    def open(cls, workspace: Workspace, *, needs_stars: bool) -> Self:
        if workspace.skeleton.exists() and is_intact(workspace.skeleton):
            with h5py.File(workspace.skeleton, "r", locking=False) as file:
                parts = _open_parts(workspace, file)
                if "stars" in file or not needs_stars:
                    return cls(dict(file.attrs), Targets.read(file), parts, "stars" in file)
        raise DustError(
            f"{workspace.folder} holds no intact plan of a job array. Run 'dustmpi solve' with "
            f"-o {workspace.output}: it keeps any finished parts."
        )

    def blended(self, team: Team, statistics: "_Statistics") -> Iterator[tuple[str, Region, Fields]]:
        """The fields in this rank's blocks of each target. They are counted into the `statistics`."""
        values = 8 + 2 * json.loads(self.attributes["settings"])["samples"]
        prior_std = math.sqrt(self.attributes.get("variance", math.nan))  # for parts that lack std_ratio
        blocks = (
            (target, block)
            for target in self.targets
            for block in pieces(target.shape, _BLOCK_VALUES // (values + target.further_values))
        )
        for target, block in islice(blocks, team.rank, None, team.size):
            blend = self._blend(target, block)
            if "std" in blend.fields and "std_ratio" not in blend.fields:
                blend.fields["std_ratio"] = blend.fields["std"] / prior_std
            if target.group not in (Checks.group, Levels.group):
                statistics.add(blend, prior_std)
            yield target.group, block, blend.fields

    @cached_property
    def support(self) -> float:
        return float(json.loads(self.attributes["plan"])["support"])

    def _blend(self, target: Target, block: Region) -> Blend:
        blend = Blend(shape_of(selected(block)))
        for part in self.parts:
            region = overlap(part.selections[target.group], block)
            shared = narrowed(part.selections[target.group], region)
            if math.prod(shape_of(shared)):
                weight = part.core.weight(target.positions(shared), self.support)
                blend.add(index_into(block, shared), weight, part.read(target.group, region))
        return blend


@dataclass
class _Statistics:
    """Of the whole map, gathered a block at a time."""

    positions: int = 0  # that have a standard deviation
    informed: int = 0
    negative: int = 0
    density: Disagreement = field(default_factory=Disagreement)
    extinction: Disagreement = field(default_factory=Disagreement)

    def add(self, blend: Blend, prior_std: float) -> None:
        fields = blend.fields
        self.density.add(blend.differences("mean", fields.get("std", prior_std)))
        if "extinction_std" in fields:
            self.extinction.add(blend.differences("extinction", fields["extinction_std"]))
        if "std" in fields:
            self.positions += fields["std"].size
            self.informed += int(np.count_nonzero(fields["std_ratio"] < INFORMED_BELOW))
            self.negative += int(np.count_nonzero(fields["mean"] < -2 * fields["std"]))

    def __add__(self, other: "_Statistics") -> "_Statistics":
        return _Statistics(*map(operator.add, vars(self).values(), vars(other).values()))

    def attributes(self) -> dict[str, float]:
        attributes = {}
        if self.positions:
            attributes["informed_fraction"] = self.informed / self.positions
            attributes["negative_fraction"] = self.negative / self.positions
        for suffix, disagreement in ("", self.density), ("_extinction", self.extinction):
            if disagreement.count:
                attributes[f"overlap_rms{suffix}"] = disagreement.rms
                attributes[f"overlap_max{suffix}"] = disagreement.worst
        return attributes


def _outlier_probability(parts: list[Part], stars: int) -> Array:
    """NaN for the stars of a subdomain that holds no target, and so was not solved."""
    probability = np.full(stars, np.nan)
    for part in parts:
        indices, values = part.read_outliers()
        probability[indices] = values
    return probability


def _open_parts(workspace: Workspace, skeleton: h5py.File) -> list[Part]:
    cores = recorded_cores(json.loads(skeleton.attrs["plan"]))
    missing = workspace.missing(skeleton.attrs["fingerprint"], list(range(len(cores))))
    if missing:
        names = ", ".join(workspace.part(subdomain).name for subdomain in missing[:40])
        raise DustError(
            f"{workspace.folder} lacks {len(missing)} of its {progress.counted(len(cores), 'part')}: {names}"
            f"{', ...' if len(missing) > 40 else ''}. Run the solve or the job array again; "
            "it does only these."
        )
    return [Part.open(workspace.part(subdomain), core) for subdomain, core in enumerate(cores)]


def _solver_record(facts: list[dict[str, Any]], *, has_std: bool) -> dict[str, Any]:
    """The root attributes that say how exact the map is."""
    record: dict[str, Any] = {"log_evidence": facts[0].get("log_evidence") if len(facts) == 1 else None}
    facts = [part for part in facts if part["stars"]]  # a subdomain with no target is not solved
    if "spectrum" in facts[0]:
        record["spectrum"] = {"subdomains": [part["spectrum"] for part in facts]}
    if "iterations" not in facts[0]:
        return record | {"std_method": "exact, from the Cholesky factor" if has_std else None}
    record["iterations"] = max(part["iterations"] for part in facts)
    record["mean_error"] = max(part["mean_error"] for part in facts)
    if "std_method" in facts[0]:
        record["std_method"] = facts[0]["std_method"] if has_std else None
    elif has_std:
        errors = np.abs(np.concatenate([part["std_errors"] for part in facts]))
        record["std_error"], record["std_error_max"] = float(np.median(errors)), float(errors.max())
        record["std_method"] = (
            "local direct solves, with distant stars merged; std_error is their median relative difference "
            f"from the iterative solver's own at {progress.counted(len(errors), 'cell')}"
        )
    return record
