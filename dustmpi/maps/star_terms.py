"""The systematics of the catalogue that each of a map's stars is from, as the map records them.

This is `Systematics.of` for readers of a map, who do not load the model and its compiler.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from dustmpi.units import Array

_ABSENT = {"offsets": 0.0, "relative_scales": 1.0, "error_inflations": 1.0, "floors": -math.inf}


def star_terms(attrs: Mapping[str, Any], origin: Array | None) -> list[Any]:
    """The offset, the scale, the error inflation and the floor, given those stars' `stars/origin`."""
    if "offsets" not in attrs:
        return list(_ABSENT.values())
    return [np.take(attrs[name], 0 if origin is None else origin) for name in _ABSENT]
