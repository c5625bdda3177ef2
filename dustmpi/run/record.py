"""The record of a run: what identifies it, and the skeleton of its map."""

import hashlib
import json
import platform
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict
from importlib import metadata
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from dustmpi.catalog import Catalog
from dustmpi.catalog.stars import AnyCatalog
from dustmpi.domain.targets import Checks
from dustmpi.maps.hdf5 import new_hdf5
from dustmpi.maps.writer import STAR_UNITS, MapWriter
from dustmpi.options import Options
from dustmpi.planning import Job
from dustmpi.runtime import ALONE, Shared, fingerprint
from dustmpi.units import Array
from dustmpi.version import __version__

# These cannot change a finished part, so a resumed run may alter them. The points count through their values.
_FREE_TO_CHANGE = ("max_iterations", "points", "points_column")
_HASHED_AT_ONCE = 2**14  # stars
_WRITTEN_AT_ONCE = 2**18


def describe_request(catalog: AnyCatalog, points: Array | None, *options: Options) -> dict[str, Any]:
    """Everything that decides the map, as plain values. Collective, if the catalogue is shared."""
    digest = hashlib.sha256(b"".join(_digests(Shared.of(catalog, ALONE))))
    digest.update(b"absent" if points is None else np.ascontiguousarray(points).data)
    settings = {name: value for group in options for name, value in asdict(group).items()}
    request = {"data": digest.hexdigest(), "version": __version__, **settings}
    return json.loads(
        json.dumps({name: value for name, value in request.items() if name not in _FREE_TO_CHANGE})
    )


def _digests(catalog: Shared[Catalog]) -> list[bytes]:
    """One for each block of the stars. The blocks are the same for any number of ranks."""
    blocks = catalog.team.local_slice(-(-len(catalog) // _HASHED_AT_ONCE))
    first, last = (min(block * _HASHED_AT_ONCE, len(catalog)) for block in (blocks.start, blocks.stop))
    stars, digests = catalog.select(slice(first, last)), []
    columns = [stars.xyz, stars.extinction, stars.extinction_error, stars.distance_error, stars.row]
    columns += [stars.origin] * (stars.origin is not None)
    for start in range(0, len(stars), _HASHED_AT_ONCE):
        digest, block = hashlib.sha256(), slice(start, start + _HASHED_AT_ONCE)
        for column in columns:
            digest.update(b"absent" if column is None else np.ascontiguousarray(column[block]).data)
        digests.append(digest.digest())
    return [digest for share in catalog.team.allgather(digests) for digest in share]


def job_fingerprint(request: dict[str, Any], job: Job) -> str:
    """Also covers what was derived from the request, which another installation might derive otherwise."""
    cuts = [subdomain.core.record for subdomain in job.plan.subdomains]
    targets = [repr(target) for target in job.targets if target is not job.targets.find(Checks)]
    return fingerprint(
        request, asdict(job.model), job.plan.choices, cuts, job.plan.padding, targets, len(job.targets)
    )


def write_skeleton(
    path: Path, catalog: Shared[Catalog], job: Job, attributes: dict[str, Any], *, with_stars: bool
) -> None:
    """A map with everything but its predictions, and perhaps its stars. Collective."""
    with catalog.team.open_on_root(new_hdf5(path, overwrite=True, sealed=True)) as file:
        if file is not None:
            writer = MapWriter(file)
            writer.describe(_describe_job(job, catalog.own.provenance, attributes))
            for target in job.targets:
                target.write(writer)
        if with_stars:
            write_stars(file, catalog)


def write_stars(file: h5py.File | None, catalog: Shared[Catalog]) -> None:
    """Into the `file` that rank 0 has open, a run at a time. Collective."""
    stars = catalog.own
    names = [name for name in STAR_UNITS if getattr(stars, name) is not None]

    def runs() -> Iterator[tuple[int, dict[str, Array]]]:
        for start in range(0, len(stars), _WRITTEN_AT_ONCE):
            run = slice(start, start + _WRITTEN_AT_ONCE)
            yield catalog.rows.start + start, {name: getattr(stars, name)[run] for name in names}

    for first, columns in catalog.team.funnel(runs()):
        MapWriter(file).write_stars(len(catalog), first, columns)


def _describe_job(job: Job, provenance: dict[str, Any], attributes: dict[str, Any]) -> dict[str, Any]:
    return {
        **job.model.record,
        **job.plan.choices,
        **job.record,
        "plan": {
            "reason": job.plan.reason,
            "support": job.support,
            "padding": job.plan.padding,
            "errors_raised": job.raised_errors,
            "cores": type(job.plan.subdomains[0].core).__name__.lower(),
            "cuts": [subdomain.core.record for subdomain in job.plan.subdomains],
        },
        "catalog": provenance,
        "input_checksum": provenance.get("checksum", attributes["settings"]["data"]),
        "band": provenance.get("band"),
        "versions": _versions(),
        **attributes,
    }


def _versions() -> dict[str, str]:
    versions = {"dustmpi": __version__, "python": platform.python_version()}
    for package in ("numpy", "scipy", "numba", "astropy", "h5py", "mpi4py", "petsc4py", "slepc4py"):
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return versions
