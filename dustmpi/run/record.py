"""The record of a run: what identifies it, and the skeleton of its map."""

import hashlib
import json
import platform
from contextlib import suppress
from dataclasses import asdict
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from dustmpi.catalog import Catalog
from dustmpi.domain.targets import Checks
from dustmpi.maps.hdf5 import new_hdf5
from dustmpi.maps.writer import MapWriter
from dustmpi.options import Options
from dustmpi.planning.job import Job
from dustmpi.units import Array
from dustmpi.version import __version__

# These cannot change a finished part, so a resumed run may alter them. The points count through their values.
_FREE_TO_CHANGE = ("max_iterations", "points", "points_column")


def describe_request(catalog: Catalog, points: Array | None, *options: Options) -> dict[str, Any]:
    """Everything that decides the map, as plain values."""
    digest = hashlib.sha256()
    arrays = (
        catalog.xyz,
        catalog.extinction,
        catalog.extinction_error,
        catalog.distance_error,
        catalog.row,
        points,
    )
    for array in arrays:
        digest.update(b"absent" if array is None else np.ascontiguousarray(array).data)
    settings = {name: value for group in options for name, value in asdict(group).items()}
    request = {"data": digest.hexdigest(), "version": __version__, **settings}
    return json.loads(
        json.dumps({name: value for name, value in request.items() if name not in _FREE_TO_CHANGE})
    )


def fingerprint(*values: Any) -> str:
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()[:16]


def job_fingerprint(request: dict[str, Any], job: Job) -> str:
    """Also covers what was derived from the request, which another installation might derive otherwise."""
    cuts = [subdomain.core.cuts for subdomain in job.plan.subdomains]
    targets = [repr(target) for target in job.targets if target is not job.targets.find(Checks)]
    return fingerprint(
        request, asdict(job.model), job.plan.choices, cuts, job.plan.padding, targets, len(job.targets)
    )


def write_skeleton(path: Path, catalog: Catalog, job: Job, attributes: dict[str, Any]) -> None:
    """A map with everything but its predictions."""
    cuts = [subdomain.core.cuts for subdomain in job.plan.subdomains]
    with new_hdf5(path, overwrite=True, sealed=True) as file:
        writer = MapWriter(file)
        writer.describe(
            {
                **job.model.record,
                **job.plan.choices,
                "plan": {
                    "reason": job.plan.reason,
                    "support": job.support,
                    "padding": job.plan.padding,
                    "errors_raised": int(job.below_noise_floor().sum()),
                    "cuts": cuts,
                },
                "catalog": catalog.provenance,
                "input_checksum": catalog.provenance.get("checksum", attributes["settings"]["data"]),
                "band": catalog.provenance.get("band"),
                "versions": _versions(),
                **attributes,
            }
        )
        writer.add_stars(catalog.row, catalog.xyz, catalog.extinction, catalog.extinction_error)
        for target in job.targets:
            target.write(writer)


def _versions() -> dict[str, str]:
    versions = {"dustmpi": __version__, "python": platform.python_version()}
    for package in ("numpy", "scipy", "numba", "astropy", "h5py", "mpi4py", "petsc4py", "slepc4py"):
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return versions
