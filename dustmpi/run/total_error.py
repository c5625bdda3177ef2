"""How far a finished map is from the exact posterior: its checks against exact solves around them.

Those solves have no cells, no subdomains and no iteration. Unless one holds every star, they merge distant
stars, and so err a little themselves. A second solve with half as many shows how much, and that is taken off.
"""

from typing import Any

import h5py
import numpy as np

from dustmpi.gaussian.reference import Reference, stars_near
from dustmpi.planning.job import Job
from dustmpi.runtime import progress
from dustmpi.runtime.ranks import Team
from dustmpi.units import MAG_PER_ATTENUATION

_UNITS = np.array([[1.0], [MAG_PER_ATTENUATION]])  # of the density and the extinction, as the map has them
_MEDIAN_OF_UNIT_NORMAL = 0.6745  # of its absolute value
_LEAST_SHARE = 0.25  # of the squared difference, that is put down to the map whatever the reference's error


def reference_values(job: Job, team: Team) -> dict[str, Any]:
    """What the checks should hold, as plain values. Each is a pair: density, extinction. Collective."""
    checks, prior = job.checks, job.model.prior
    if not checks.clusters:
        return {}
    xyz = checks.xyz[: checks.clusters[-1].stop]
    mean, std, rougher = values = np.zeros((3, 2, len(xyz)))
    with progress.stage("reference solves"):
        near = stars_near(prior.kernel, job.stars, xyz[[cluster.start for cluster in checks.clusters]])
        if mine := checks.clusters[team.rank :: team.size]:
            reference = Reference(prior.kernel, near)
        for cluster in mine:
            local = reference.around(xyz[cluster], checks.budget)
            mean[:, cluster] = rougher[:, cluster] = local.mean
            std[:, cluster] = np.sqrt(local.variance)
            if checks.budget < len(job.stars):
                rougher[:, cluster] = reference.around(xyz[cluster], checks.budget // 2).mean
        team.sleeping_barrier()
    mean, std, rougher = team.sum(values)
    prior_mean = np.array([prior.mean_function.density(xyz), prior.mean_function.attenuation(xyz)])
    # Halving its stars about doubles a reference's squared error. A median ignores the few that it ruins.
    own_error = np.median(np.abs(rougher - mean) / std, axis=1) / _MEDIAN_OF_UNIT_NORMAL
    return {
        "mean": (_UNITS * (prior_mean + mean)).tolist(),
        "std": (_UNITS * std).tolist(),
        "own_error": own_error.tolist(),
    }


def total_errors(reference: dict[str, Any], file: h5py.File) -> dict[str, float]:
    """The root attributes, in σ. A plan that approximates nothing has no reference, and no error."""
    errors = np.zeros(2)
    if reference:
        expected = np.array(reference["mean"])
        found = np.array([file["checks"][name][: expected.shape[1]] for name in ("mean", "extinction")])
        squared = np.mean(((found - expected) / reference["std"]) ** 2, axis=1)
        errors = np.sqrt(np.maximum(squared - np.square(reference["own_error"]), _LEAST_SHARE * squared))
    return {"total_error": float(errors[0]), "total_error_extinction": float(errors[1])}
