"""How far a finished map is from the exact posterior: its checks against exact solves around them.

Those solves may err a little themselves, by their `own_error`, which is taken off.

That is found by solving each again with half as many stars. The estimate is rough below about 0.1 σ, and in a
pencil beam below 0.2 σ. It leaves out the interpolation between voxels, which a query reports.
"""

from typing import Any

import h5py
import numpy as np

_LEAST_SHARE = 0.25  # of the squared difference, that is put down to the map whatever the reference's error


def total_errors(reference: dict[str, Any], file: h5py.File) -> dict[str, float]:
    """The root attributes, in σ. A plan that approximates nothing has no reference, and no error."""
    errors = np.zeros(2)
    if reference:
        expected = np.array(reference["mean"])
        found = np.array([file["checks"][name][: expected.shape[1]] for name in ("mean", "extinction")])
        squared = np.mean(((found - expected) / reference["std"]) ** 2, axis=1)
        errors = np.sqrt(np.maximum(squared - np.square(reference["own_error"]), _LEAST_SHARE * squared))
    return {"total_error": float(errors[0]), "total_error_extinction": float(errors[1])}
